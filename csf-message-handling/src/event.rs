use crate::extras::Extras;
use crate::labels::{LabelSet, MAX_LABELS};
use crate::{Class, EventId, MessageHandlingError, Severity, params};
use csf_core::internal::text::truncate;
use csf_core::{Fault, Timestamp};
use std::fmt::Display;

/// The size to which each parameter of an error is cut, so that the event stays within its limit.
const MAX_ERROR_PARAM_BYTES: usize = 16 << 10;

/// The message code of a plain message, whose template is its single parameter.
pub(crate) const TEXT_CODE: u32 = 13;

/// Something that happened, as an application raises it.
#[derive(Debug, Clone, PartialEq)]
#[must_use = "an event does nothing until it is raised"]
pub struct Event {
    pub(crate) code: u32,
    pub(crate) severity: Severity,
    pub(crate) class: Class,
    pub(crate) event_type: String,
    pub(crate) source: String,
    pub(crate) params: String,
    pub(crate) param_count: usize,
    pub(crate) time: Option<Timestamp>,
    pub(crate) id: Option<EventId>,
    pub(crate) labels: LabelSet,
    pub(crate) key: String,
    pub(crate) is_resolved: bool,
    pub(crate) since: Option<Timestamp>,
}

impl Event {
    /// The maximum size of an event in bytes.
    pub const MAX_BYTES: usize = 256 << 10;
    /// Another name for [`MAX_BYTES`](Self::MAX_BYTES).
    pub const LARGEST: usize = Self::MAX_BYTES;
    /// The maximum number of parameters in an event.
    pub const MAX_PARAMS: usize = 256;
    /// Another name for [`MAX_PARAMS`](Self::MAX_PARAMS).
    pub const MOST_PARAMS: usize = Self::MAX_PARAMS;
    /// The maximum number of labels of an event.
    pub const MAX_LABELS: usize = MAX_LABELS;
    /// The maximum size of an event's key in bytes.
    pub const MAX_KEY_BYTES: usize = 1000;
    /// What the id, time, code, severity and class add to the size of an event.
    const FIXED_BYTES: usize = 48;

    /// Creates an event. The message code selects its template and its routes.
    pub fn new(code: u32, severity: impl Into<Severity>, class: impl Into<Class>) -> Self {
        Self {
            code,
            severity: severity.into(),
            class: class.into(),
            event_type: String::new(),
            source: String::new(),
            params: String::new(),
            param_count: 0,
            time: None,
            id: None,
            labels: LabelSet::default(),
            key: String::new(),
            is_resolved: false,
            since: None,
        }
    }

    /// Creates a plain message, which needs no template. Its message code is 13.
    pub fn text(
        text: impl Display,
        severity: impl Into<Severity>,
        class: impl Into<Class>,
    ) -> Self {
        Self::new(TEXT_CODE, severity, class).param(text)
    }

    /// Creates the event that reports a CSF error, with the error's message code and parameters.
    pub fn from_error(
        error: &impl Fault,
        severity: impl Into<Severity>,
        class: impl Into<Class>,
    ) -> Self {
        let params = error.message_params();
        let params = params
            .iter()
            .map(|param| truncate(param, MAX_ERROR_PARAM_BYTES));
        Self::new(error.message_code(), severity, class).params(params)
    }

    /// Adds a parameter for the template.
    pub fn param(mut self, value: impl Display) -> Self {
        if self.param_count == 0 {
            self.params.reserve(128);
        }
        params::push_display(&mut self.params, value);
        self.param_count += 1;
        self
    }

    /// Adds several parameters.
    pub fn params(self, values: impl IntoIterator<Item = impl Display>) -> Self {
        values.into_iter().fold(self, Self::param)
    }

    /// Sets the name of the rule or operation that raised the event.
    pub fn event_type(self, event_type: impl Into<String>) -> Self {
        Self {
            event_type: event_type.into(),
            ..self
        }
    }

    /// Sets the path of the project that raised the event.
    pub fn source(self, source: impl Into<String>) -> Self {
        Self {
            source: source.into(),
            ..self
        }
    }

    /// Sets when the event happened. The default is the time at which it is raised.
    pub fn time(self, time: Timestamp) -> Self {
        Self {
            time: Some(time),
            ..self
        }
    }

    /// Sets the event's id instead of generating one. If an id is raised twice, a destination table
    /// with an `event_id` column still gets only one row.
    pub fn id(self, id: EventId) -> Self {
        Self {
            id: Some(id),
            ..self
        }
    }

    /// Adds a label, such as `host` or `env`, or replaces the label of that name. Routes and
    /// silences can match labels.
    ///
    /// ```
    /// use csf_message_handling::{Event, SampleNotice, Severity};
    ///
    /// let event = Event::text("The disk is full", Severity::CRITICAL, "database")
    ///     .label("host", "db1")
    ///     .key("disk/db1");
    /// let sample = SampleNotice::new(&event, "The disk is full");
    /// assert_eq!(sample.notice().labels().get("host"), Some("db1"));
    /// ```
    pub fn label(mut self, name: impl AsRef<str>, value: impl Display) -> Self {
        self.labels.set(name.as_ref(), &value.to_string());
        self
    }

    /// Adds several labels.
    pub fn labels(self, labels: impl IntoIterator<Item = (impl AsRef<str>, impl Display)>) -> Self {
        let add = |event: Self, (name, value)| event.label(name, value);
        labels.into_iter().fold(self, add)
    }

    /// Names the problem that the event is about. The default is the code with the source. Digests
    /// group events by their key.
    pub fn key(self, key: impl Into<String>) -> Self {
        Self {
            key: key.into(),
            ..self
        }
    }

    /// Says that the problem is over. Repeat the problem's code, severity, class, source, labels
    /// and key, so that this event takes the same routes.
    pub fn resolved(self) -> Self {
        Self {
            is_resolved: true,
            ..self
        }
    }

    /// Sets when the problem began. The time windows of routes use this time for a
    /// [resolving](Self::resolved) event, so that those who heard of the problem hear of its end.
    pub fn since(self, since: Timestamp) -> Self {
        Self {
            since: Some(since),
            ..self
        }
    }

    #[inline]
    pub(crate) fn extras(&self) -> Extras<'_> {
        Extras {
            labels: self.labels.borrowed().packed,
            key: &self.key,
            is_resolved: self.is_resolved,
            since: self.since,
        }
    }

    pub(crate) fn check_limits(&self) -> Result<(), MessageHandlingError> {
        let count = self.param_count;
        if count > Self::MAX_PARAMS {
            let problem = format!("the event has {count} parameters; the limit is 256");
            return Err(MessageHandlingError::invalid(problem));
        }
        let count = self.labels.count();
        if count > Self::MAX_LABELS {
            let problem = format!("the event has {count} labels; the limit is 64");
            return Err(MessageHandlingError::invalid(problem));
        }
        if self.labels.has_bad_name() {
            let problem = "the name of a label must have 1 to 200 bytes";
            return Err(MessageHandlingError::invalid(problem));
        }
        if self.key.len() > Self::MAX_KEY_BYTES {
            let problem = format!("the key has {} bytes; the limit is 1,000", self.key.len());
            return Err(MessageHandlingError::invalid(problem));
        }
        let size = self.size_in_bytes();
        if size > Self::MAX_BYTES {
            let problem =
                format!("the event has {size} bytes; the limit is 256 KiB, so shorten it");
            return Err(MessageHandlingError::invalid(problem));
        }
        Ok(())
    }

    #[inline]
    fn size_in_bytes(&self) -> usize {
        let texts = self.event_type.len() + self.source.len() + self.params.len();
        let names = self.severity.0.name_bytes() + self.class.0.name_bytes();
        let extras = self.labels.borrowed().packed.len() + self.key.len();
        Self::FIXED_BYTES + texts + names + extras
    }
}
