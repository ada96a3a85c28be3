use crate::level::Level;
use crate::{Class, EventId, MessageHandlingError, Severity, params};
use csf_core::{Fault, Timestamp};
use std::fmt::Display;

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
}

impl Event {
    /// The most bytes in an event.
    pub const LARGEST: usize = 256 << 10;
    /// The most parameters in an event.
    pub const MOST_PARAMS: usize = 256;
    /// What the id, time, code and levels count for.
    const FIXED_SIZE: usize = 48;

    /// An event with a message code, which picks its template and its routes.
    pub fn new(code: u32, severity: impl Into<Severity>, class: impl Into<Class>) -> Self {
        let (event_type, source, params) = Default::default();
        let (severity, class) = (severity.into(), class.into());
        Self {
            code,
            severity,
            class,
            event_type,
            source,
            params,
            param_count: 0,
            time: None,
            id: None,
        }
    }

    /// The base message that reports a CSF error, with its parameters.
    pub fn from_error(
        error: &impl Fault,
        severity: impl Into<Severity>,
        class: impl Into<Class>,
    ) -> Self {
        let params = error.message_params();
        let params = params
            .iter()
            .map(|param| csf_core::internal::text::cut(param, 16 << 10));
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

    /// The rule or operation that raised it.
    pub fn event_type(self, event_type: impl Into<String>) -> Self {
        Self {
            event_type: event_type.into(),
            ..self
        }
    }

    /// The path of the project that raised it.
    pub fn source(self, source: impl Into<String>) -> Self {
        Self {
            source: source.into(),
            ..self
        }
    }

    /// When it happened, if not at the time of raising.
    pub fn time(self, time: Timestamp) -> Self {
        Self {
            time: Some(time),
            ..self
        }
    }

    /// Its id, in place of a new one. A repeated id makes no second row in a table with `event_id`.
    pub fn id(self, id: EventId) -> Self {
        Self {
            id: Some(id),
            ..self
        }
    }

    pub(crate) fn check_limits(&self) -> Result<(), MessageHandlingError> {
        let name = |level: &Level| {
            if let Level::Name(name) = level {
                name.len()
            } else {
                0
            }
        };
        let texts = self.event_type.len() + self.source.len() + self.params.len();
        let size = Self::FIXED_SIZE + texts + name(&self.severity.0) + name(&self.class.0);
        let problem = match self.param_count {
            count if count > Self::MOST_PARAMS => {
                format!("the event has {count} parameters; the limit is 256")
            }
            _ if size > Self::LARGEST => {
                format!("the event has {size} bytes; the limit is 256 KiB, so shorten it")
            }
            _ => return Ok(()),
        };
        Err(MessageHandlingError::invalid(problem))
    }
}
