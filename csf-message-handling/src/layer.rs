//! A `tracing` layer that emits an event for each log call with a `code`.

use crate::{Class, Event, MessageHandler, MessageHandlingError, Severity};
use csf_core::internal::text::{cut, whole_number};
use std::fmt::Debug;
use tracing::field::{Field, Visit};
use tracing::{Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

/// Our crates, and those that they raise events with. A log line of theirs must not cause another.
const OURS: &[&str] = &[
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
    "async_nats",
    "sqlx",
    "sqlx_core",
    "sqlx_postgres",
    "sqlx_sqlite",
    "rustls",
    "notify",
];

/// What all parameters together may take, so that a long value cannot cost the whole event.
const ROOM: usize = 200 << 10;

/// Makes an event of each `tracing` event that has a whole number as its `code`. It needs the
/// feature `tracing`.
///
/// | The event's | Is |
/// |---|---|
/// | severity | the field `severity`, or else Critical for `error!`, Warning for `warn!`, Information for `info!`, or Trace |
/// | class | the field `class`, or else the layer's |
/// | source | the field `source`, or else the target, which is the calling module |
/// | event type | the field `event_type` |
/// | parameters | the other fields in their order, and then the message |
///
/// It [emits](MessageHandler::emit) them, so close the handler before the program ends.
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
    /// A layer whose class is COMMONSERVICES, of which a new installation logs every severity.
    pub fn new(handler: MessageHandler) -> Self {
        Self {
            handler,
            class: Class::COMMONSERVICES,
        }
    }

    /// The class of the events that name none.
    #[must_use]
    pub fn class(self, class: impl Into<Class>) -> Self {
        Self {
            class: class.into(),
            ..self
        }
    }
}

/// Gives each field as text, but formats only those that it is asked for.
struct Fields<F>(fn(&str) -> bool, F);

impl<F: FnMut(&'static str, &str)> Visit for Fields<F> {
    fn record_str(&mut self, field: &Field, value: &str) {
        if self.0(field.name()) {
            self.1(field.name(), value);
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        if self.0(field.name()) {
            self.1(field.name(), &format!("{value:?}"));
        }
    }

    fn record_error(&mut self, field: &Field, value: &(dyn std::error::Error + 'static)) {
        self.record_debug(field, &format_args!("{}", csf_core::describe(value)));
    }
}

fn decides_gate(field: &str) -> bool {
    matches!(field, "code" | "severity" | "class")
}

impl<S: Subscriber> Layer<S> for EventLayer {
    fn on_event(&self, logged: &tracing::Event<'_>, _: Context<'_, S>) {
        let about = logged.metadata();
        if about.fields().field("code").is_none()
            || about
                .target()
                .split("::")
                .next()
                .is_some_and(|name| OURS.contains(&name))
        {
            return;
        }
        let by_level = match *about.level() {
            Level::ERROR => Severity::CRITICAL,
            Level::WARN => Severity::WARNING,
            Level::INFO => Severity::INFORMATION,
            _ => Severity::TRACE,
        };
        let (mut code, mut severity, mut class) = (None, by_level.clone(), self.class.clone());
        logged.record(&mut Fields(decides_gate, |name, value: &str| match name {
            "code" => code = whole_number(value),
            "severity" => severity = cut(value, 200).as_ref().into(),
            _ => class = cut(value, 200).as_ref().into(),
        }));
        let Some(code) = code.filter(|_| self.handler.enabled(&severity, &class)) else {
            return;
        };
        // A log call cannot fail, so a name that the tables lack must not cost the event.
        for (severity, class) in [
            (&severity, &class),
            (&by_level, &class),
            (&severity, &self.class),
            (&by_level, &self.class),
            (&by_level, &Class::COMMONSERVICES),
        ] {
            let emitted = self
                .handler
                .emit(filled(Event::new(code, severity, class), logged));
            if !matches!(emitted, Err(MessageHandlingError::UnknownName { .. })) {
                return;
            }
        }
    }
}

fn filled(event: Event, logged: &tracing::Event<'_>) -> Event {
    let (mut source, mut event_type) = (logged.metadata().target().to_owned(), String::new());
    let (mut params, mut message, mut room) = (Vec::new(), None, ROOM);
    logged.record(&mut Fields(
        |name| !decides_gate(name),
        |name, value: &str| {
            let value = cut(value, room / 2).into_owned();
            room -= value.len();
            match name {
                "source" => source = value,
                "event_type" => event_type = value,
                "message" => message = Some(value),
                _ => params.push(value),
            }
        },
    ));
    params.truncate(Event::MOST_PARAMS - 1);
    event
        .source(source)
        .event_type(event_type)
        .params(params.into_iter().chain(message))
}
