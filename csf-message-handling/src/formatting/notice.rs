use crate::{EventId, params};
use csf_core::text::push_one_line;
use csf_core::{Origin, Timestamp};
use serde::{Deserialize, Serialize};

/// A formatted event, as a transport gets it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Notice<'a>(pub(super) Fields<'a>);

/// The order of the fields is the format: new ones go at the end.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Fields<'a> {
    pub(super) origin: Origin,
    pub(super) id: EventId,
    pub(super) time: Timestamp,
    pub(super) routed_at: Timestamp,
    pub(super) round: u32,
    pub(super) code: u32,
    pub(super) severity_code: u32,
    pub(super) class_code: u32,
    pub(super) severity: &'a str,
    pub(super) class: &'a str,
    pub(super) event_type: &'a str,
    pub(super) source: &'a str,
    pub(super) params: &'a str,
    pub(super) text: &'a str,
}

impl<'a> Notice<'a> {
    /// The event's id. It is the same on every attempt.
    pub fn id(&self) -> EventId {
        self.0.id
    }

    /// When the event happened.
    pub fn time(&self) -> Timestamp {
        self.0.time
    }

    /// Its message code.
    pub fn code(&self) -> u32 {
        self.0.code
    }

    /// The name of its severity.
    pub fn severity(&self) -> &'a str {
        self.0.severity
    }

    /// The number of its severity.
    pub fn severity_code(&self) -> u32 {
        self.0.severity_code
    }

    /// The name of its class.
    pub fn class(&self) -> &'a str {
        self.0.class
    }

    /// The rule or operation that raised it; empty if it did not say.
    pub fn event_type(&self) -> &'a str {
        self.0.event_type
    }

    /// The project that raised it; empty if it did not say.
    pub fn source(&self) -> &'a str {
        self.0.source
    }

    /// Its parameters, as they were spelled.
    pub fn params(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        params::unpack(self.0.params).map(|param| param.spelling)
    }

    /// Its filled template. It is what users wrote, and may hold any character.
    pub fn text(&self) -> &'a str {
        self.0.text
    }

    /// Appends it as one line of a text log, with no line break.
    pub fn write_line(&self, out: &mut String) {
        let word = |out: &mut String, word: &str| {
            out.push(' ');
            push_one_line(out, if word.is_empty() { "-" } else { word });
        };
        self.0.time.write_to(out);
        word(out, self.0.severity);
        word(out, self.0.class);
        let mut digits = itoa::Buffer::new();
        let code = digits.format(self.0.code);
        out.push_str(&" 0000"[..5 - code.len().min(4)]);
        out.push_str(code);
        out.push(' ');
        self.0.id.write_to(out);
        word(out, self.0.source);
        word(out, self.0.event_type);
        out.push_str(": ");
        push_one_line(out, self.0.text);
    }

    /// Appends it as one JSON object, with no line break.
    pub fn write_json(&self, out: &mut String) {
        out.push_str(r#"{"id":""#);
        self.0.id.write_to(out);
        out.push_str(r#"","time":""#);
        self.0.time.write_to(out);
        out.push_str(r#"","code":"#);
        out.push_str(itoa::Buffer::new().format(self.0.code));
        push_string(out, r#","severity":"#, self.0.severity);
        push_string(out, r#","class":"#, self.0.class);
        push_string(out, r#","event_type":"#, self.0.event_type);
        push_string(out, r#","source":"#, self.0.source);
        out.push_str(r#","params":["#);
        for (index, param) in params::unpack(self.0.params).enumerate() {
            let comma = if index > 0 { "," } else { "" };
            if param.is_json_literal() {
                out.extend([comma, param.spelling])
            } else {
                push_string(out, comma, param.spelling)
            }
        }
        push_string(out, r#"],"text":"#, self.0.text);
        out.push('}');
    }
}

/// For the notifier. It may change in any version.
#[doc(hidden)]
impl<'a> Notice<'a> {
    pub fn decode(record: &'a [u8]) -> Option<Self> {
        postcard::from_bytes(record).ok().map(Self)
    }

    /// A notice that no application raised, for trying a destination.
    pub fn test(text: &'a str) -> Self {
        let now = Timestamp::now();
        Self(Fields {
            origin: Origin { producer: crate::id::random(), serial: 0 },
            id: EventId::at(now),
            time: now,
            routed_at: now,
            round: 0,
            code: 0,
            severity_code: 0,
            class_code: 0,
            severity: "Test",
            class: "CSF",
            event_type: "test",
            source: "csf",
            params: "",
            text,
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        crate::record::encode(&self.0, out);
    }

    pub fn origin(&self) -> Origin {
        self.0.origin
    }

    /// When it entered its lane. Giving up counts from here.
    pub fn routed_at(&self) -> Timestamp {
        self.0.routed_at
    }

    /// How often it has been sent round again. Ids include it, or the broker would drop a replay as a repeat.
    pub fn round(&self) -> u32 {
        self.0.round
    }

    pub fn next_round(self) -> Self {
        Self(Fields { round: self.0.round.wrapping_add(1), ..self.0 })
    }
}

fn push_string(out: &mut String, before: &str, text: &str) {
    out.push_str(before);
    if text.bytes().fold(true, |plain, byte| plain & (byte >= b' ') & (byte != b'"') & (byte != b'\\')) {
        out.extend(["\"", text, "\""]);
    } else {
        out.push_str(&serde_json::to_string(text).unwrap_or_default());
    }
}
