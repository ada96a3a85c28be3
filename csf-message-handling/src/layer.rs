//! A `tracing` layer that emits an event for each log call with a `code`.

use crate::labels::is_valid_name;
use crate::{Class, Event, MessageHandler, MessageHandlingError, Severity};
use csf_core::internal::text::{flag, truncate, whole_number};
use std::fmt::Debug;
use tracing::field::{Field, Visit};
use tracing::{Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

/// CSF's crates, and the crates that they use to raise events. Their log calls are ignored, because
/// raising an event for one could cause another log call, without end.
const IGNORED_CRATES: &[&str] = &[
    "csf_core",
    "csf_data_access",
    "csf_queue",
    "csf_message_handling",
    "csf_notification",
    "csf_codedecode",
    "csf_parameterization",
    "csf_gateway",
    "csf_helpdesk",
    "csf_web",
    "csf_site",
    "async_nats",
    "sqlx",
    "sqlx_core",
    "sqlx_postgres",
    "sqlx_sqlite",
    "rustls",
    "notify",
];

/// The maximum size of all field values together, so that a long value cannot make the event too
/// large to be accepted.
const MAX_FIELDS_BYTES: usize = 200 << 10;

/// The size to which the name of a severity or a class is cut.
const MAX_LEVEL_NAME_BYTES: usize = 200;

/// Raises a CSF event for each `tracing` event whose field `code` is a whole number. This type
/// needs the Cargo feature `tracing`.
///
/// | Part of the event | Comes from |
/// |---|---|
/// | severity | the field `severity`, or else Critical for `error!`, Warning for `warn!`, Information for `info!`, or Trace |
/// | class | the field `class`, or else the layer's |
/// | source | the field `source`, or else the target, which is the calling module |
/// | event type | the field `event_type` |
/// | labels | the fields whose names start with `label.`, such as `label.host` |
/// | key, resolved | the fields `csf.key` and `csf.resolved` |
/// | parameters | the other fields in their order, and then the message |
///
/// The layer [emits](MessageHandler::emit) the events, so close the handler before the program
/// ends.
///
/// ```no_run
/// # fn example(handler: csf_message_handling::MessageHandler) {
/// use csf_message_handling::EventLayer;
/// use tracing_subscriber::prelude::*;
///
/// tracing_subscriber::registry().with(EventLayer::new(handler).class("INTERFACES")).init();
/// tracing::error!(code = 4, kind = "timeout", step = "load", from = "orders");
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct EventLayer {
    handler: MessageHandler,
    class: Class,
}

impl EventLayer {
    /// Creates a layer whose default class is COMMONSERVICES. A new installation logs every
    /// severity of that class.
    pub fn new(handler: MessageHandler) -> Self {
        Self {
            handler,
            class: Class::COMMONSERVICES,
        }
    }

    /// Sets the class for log calls that have no `class` field.
    #[must_use]
    pub fn class(self, class: impl Into<Class>) -> Self {
        Self {
            class: class.into(),
            ..self
        }
    }
}

/// Passes the name and the text of each wanted field to a callback. Other fields are not formatted.
struct FieldVisitor<F> {
    is_wanted: fn(&str) -> bool,
    on_field: F,
}

impl<F: FnMut(&'static str, &str)> Visit for FieldVisitor<F> {
    fn record_str(&mut self, field: &Field, value: &str) {
        if (self.is_wanted)(field.name()) {
            (self.on_field)(field.name(), value);
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        if (self.is_wanted)(field.name()) {
            (self.on_field)(field.name(), &format!("{value:?}"));
        }
    }

    fn record_error(&mut self, field: &Field, value: &(dyn std::error::Error + 'static)) {
        self.record_debug(field, &format_args!("{}", csf_core::describe(value)));
    }
}

/// Returns true for the fields that decide whether a log call becomes an event.
fn is_gate_field(name: &str) -> bool {
    matches!(name, "code" | "severity" | "class")
}

fn is_from_ignored_crate(target: &str) -> bool {
    let crate_name = target.split("::").next().unwrap_or_default();
    IGNORED_CRATES.contains(&crate_name)
}

fn severity_of(level: Level) -> Severity {
    match level {
        Level::ERROR => Severity::CRITICAL,
        Level::WARN => Severity::WARNING,
        Level::INFO => Severity::INFORMATION,
        _ => Severity::TRACE,
    }
}

impl<S: Subscriber> Layer<S> for EventLayer {
    fn on_event(&self, log_call: &tracing::Event<'_>, _: Context<'_, S>) {
        let metadata = log_call.metadata();
        if metadata.fields().field("code").is_none() || is_from_ignored_crate(metadata.target()) {
            return;
        }
        let default_severity = severity_of(*metadata.level());
        let mut code = None;
        let mut severity = default_severity.clone();
        let mut class = self.class.clone();
        log_call.record(&mut FieldVisitor {
            is_wanted: is_gate_field,
            on_field: |name, value: &str| match name {
                "code" => code = whole_number(value),
                "severity" => severity = truncate(value, MAX_LEVEL_NAME_BYTES).as_ref().into(),
                _ => class = truncate(value, MAX_LEVEL_NAME_BYTES).as_ref().into(),
            },
        });
        let Some(code) = code else {
            return;
        };
        if !self.handler.enabled(&severity, &class) {
            return;
        }
        // A log call cannot report an error. So if the tables lack a name, the event is tried again
        // with the defaults instead of being lost.
        let candidates = [
            (&severity, &class),
            (&default_severity, &class),
            (&severity, &self.class),
            (&default_severity, &self.class),
            (&default_severity, &Class::COMMONSERVICES),
        ];
        for (severity, class) in candidates {
            let event = with_fields(Event::new(code, severity, class), log_call);
            let result = self.handler.emit(event);
            if !matches!(result, Err(MessageHandlingError::UnknownName { .. })) {
                return;
            }
        }
    }
}

/// Adds the fields of `log_call` to `event`, apart from those that the gate uses.
fn with_fields(event: Event, log_call: &tracing::Event<'_>) -> Event {
    let mut source = log_call.metadata().target().to_owned();
    let mut event_type = String::new();
    let mut params = Vec::new();
    let mut message = None;
    let mut labels = Vec::new();
    let mut key = String::new();
    let mut is_resolved = false;
    let mut bytes_left = MAX_FIELDS_BYTES;
    log_call.record(&mut FieldVisitor {
        is_wanted: |name| !is_gate_field(name),
        on_field: |name, value: &str| {
            // One value gets at most half of what is left, so that later fields still fit.
            let value = truncate(value, bytes_left / 2).into_owned();
            bytes_left -= value.len();
            match name {
                "source" => source = value,
                "event_type" => event_type = value,
                "message" => message = Some(value),
                "csf.key" => key = truncate(&value, Event::MAX_KEY_BYTES).into(),
                "csf.resolved" => is_resolved = flag(&value) == Some(true),
                _ => match name.strip_prefix("label.") {
                    Some(label) if is_valid_name(label) => labels.push((label, value)),
                    _ => params.push(value),
                },
            }
        },
    });
    // The last parameter is kept free for the message.
    params.truncate(Event::MAX_PARAMS - 1);
    labels.truncate(Event::MAX_LABELS);
    let mut event = event
        .source(source)
        .event_type(event_type)
        .params(params)
        .labels(labels)
        .key(key);
    event.is_resolved = is_resolved;
    match message {
        Some(message) => event.param(message),
        None => event,
    }
}
