use super::Batch;
use super::gate_source::{EnabledCache, GateSource};
use super::send_buffer::SendBuffer;
use super::sink::Sink;
use crate::gate::{Gate, Verdict};
use crate::level::{Level, LevelRef};
use crate::record::EventRecord;
use crate::{Class, Event, EventId, FilterReason, MessageHandlingError, Severity};
use csf_core::{Settings, Timestamp};
use csf_data_access::Datasources;
use csf_data_access::internal::{Watched, report_to_log};
use std::sync::Arc;

/// What became of a valid event.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Outcome {
    /// The event passed the gate, and has this id.
    Accepted(EventId),
    /// The operators do not want the event logged.
    Filtered(FilterReason),
}

impl Outcome {
    /// Returns the event's id if it was accepted.
    pub fn id(&self) -> Option<EventId> {
        match self {
            Self::Accepted(id) => Some(*id),
            Self::Filtered(_) => None,
        }
    }
}

/// The result of applying the gate to a valid event.
pub(super) enum Admission<'a> {
    /// The event goes to the queue as this record.
    Accepted(EventRecord<'a>),
    Filtered(FilterReason),
}

/// The handle through which an application raises events. Clones share one connection.
///
/// Its background work runs on the Tokio runtime that it was made on.
#[derive(Debug, Clone)]
pub struct MessageHandler {
    enabled_cache: Arc<EnabledCache>,
    gate: Watched<Gate>,
    pub(super) send_buffer: Arc<SendBuffer>,
    pub(super) settings: Arc<Settings>,
}

impl MessageHandler {
    /// Starts a handler. This returns within seconds even while the database or NATS is down.
    ///
    /// # Errors
    ///
    /// Fails if the settings are wrong, for example if they name an unknown datasource or NATS
    /// refuses their credentials. Also fails if the embedded queue cannot be opened.
    pub async fn connect(settings: &Settings) -> Result<Self, MessageHandlingError> {
        let datasource = Datasources::new(settings).get(&settings.message_handling.datasource)?;
        let enabled_cache = Arc::new(EnabledCache::new());
        let source = GateSource::new(settings, datasource, enabled_cache.clone());
        let gate = Watched::start(source, settings.message_handling.refresh, report_to_log());
        let (gate, sink) = tokio::join!(gate, Sink::connect(settings));
        Ok(Self {
            enabled_cache,
            gate,
            send_buffer: Arc::new(SendBuffer::start(sink?)),
            settings: Arc::new(settings.clone()),
        })
    }

    /// Returns true if an event of this severity and class would pass the gate now. If both are
    /// given as numbers, the check is one load from memory.
    ///
    /// An unknown name counts as enabled, so that raising the event reports the name.
    #[inline]
    pub fn enabled(&self, severity: impl Into<Severity>, class: impl Into<Class>) -> bool {
        let severity = severity.into();
        let class = class.into();
        if let Level::Code(severity) = &severity.0
            && let Level::Code(class) = &class.0
            && let Some(is_enabled) = self.enabled_cache.get(*severity, *class)
        {
            return is_enabled;
        }
        self.enabled_uncached(severity, class)
    }

    #[cold]
    fn enabled_uncached(&self, severity: Severity, class: Class) -> bool {
        let gate = self.gate.peek();
        let verdict = gate.decide(severity.0.borrowed(), class.0.borrowed());
        !matches!(verdict, Ok(Verdict::Filtered(_)))
    }

    /// Raises an event, and returns once it is on disk or acknowledged by JetStream. From then on
    /// it is never lost. Calls that overlap share one commit.
    ///
    /// After an error, or if this call is cancelled, the event may have been queued all the same.
    /// Give it an [id](Event::id) if you mean to raise it again.
    ///
    /// # Errors
    ///
    /// - [`InvalidEvent`](MessageHandlingError::InvalidEvent) if the event is too large or has too
    ///   many parameters.
    /// - [`UnknownName`](MessageHandlingError::UnknownName) if the tables lack the name of its
    ///   severity or class.
    /// - [`Overflow`](MessageHandlingError::Overflow) if 64 MiB of events are waiting already.
    /// - [`Closed`](MessageHandlingError::Closed) if the handler is closed.
    /// - [`Queue`](MessageHandlingError::Queue) if the queue or the spool cannot store the event.
    pub async fn raise(&self, event: Event) -> Result<Outcome, MessageHandlingError> {
        match self.admit(&event, Timestamp::now)? {
            Admission::Accepted(record) => {
                let receipt = self.send_buffer.push_awaited(&record)?;
                receipt.wait().await?;
                Ok(Outcome::Accepted(record.id))
            }
            Admission::Filtered(reason) => Ok(Outcome::Filtered(reason)),
        }
    }

    /// Raises several events with one commit, and returns the outcome of each. An invalid event
    /// gets its own error in the list, and does not hold back the others.
    ///
    /// # Errors
    ///
    /// The outer error is that of the commit; see [`Batch::commit`].
    pub async fn raise_all(
        &self,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<Vec<Result<Outcome, MessageHandlingError>>, MessageHandlingError> {
        let mut batch = self.batch();
        let outcomes = events.into_iter().map(|event| batch.add(&event)).collect();
        batch.commit().await?;
        Ok(outcomes)
    }

    /// Returns an empty batch, for a caller that makes its events one by one.
    pub fn batch(&self) -> Batch {
        Batch::new(self.clone())
    }

    /// Hands an event over without waiting and without I/O, from any thread.
    ///
    /// The event is durable once a later [`flush`](Self::flush) has succeeded. Until then it is in
    /// memory, and the handler retries failed commits.
    ///
    /// # Errors
    ///
    /// While 16 MiB of events are waiting, the new event is refused with
    /// [`Overflow`](MessageHandlingError::Overflow); older events are never dropped. Like
    /// [`raise`](Self::raise), this also fails for an invalid event, an unknown name, or a closed
    /// handler.
    pub fn emit(&self, event: Event) -> Result<Outcome, MessageHandlingError> {
        match self.admit(&event, Timestamp::now)? {
            Admission::Accepted(record) => {
                self.send_buffer.push_emitted(&record)?;
                Ok(Outcome::Accepted(record.id))
            }
            Admission::Filtered(reason) => Ok(Outcome::Filtered(reason)),
        }
    }

    /// Waits until every event that was emitted before this call is durable.
    ///
    /// # Errors
    ///
    /// Fails if the handler is closed, or if the queue cannot store the events. In the second case
    /// the events stay in memory, and the handler keeps trying.
    pub async fn flush(&self) -> Result<(), MessageHandlingError> {
        self.send_buffer.push_frames(Vec::new())?.wait().await
    }

    /// Returns how many events [`emit`](Self::emit) has refused because the buffer was full.
    pub fn overflowed(&self) -> u64 {
        self.send_buffer.overflowed()
    }

    /// Flushes and disconnects the handler and all its clones. Call this before a program ends.
    ///
    /// # Errors
    ///
    /// Fails if the handler was closed already, or if the flush fails. The handler is closed all
    /// the same, so emitted events that could not be queued are lost.
    pub async fn close(&self) -> Result<(), MessageHandlingError> {
        let flushed = self.flush().await;
        self.send_buffer.close().await;
        flushed
    }

    /// Checks the event's limits and applies the gate. `now` is a function so that a filtered event
    /// does not even read the clock.
    #[inline]
    pub(super) fn admit<'a>(
        &self,
        event: &'a Event,
        now: impl FnOnce() -> Timestamp,
    ) -> Result<Admission<'a>, MessageHandlingError> {
        event.check_limits()?;
        let gate = self.gate.peek();
        let verdict = gate.decide(event.severity.0.borrowed(), event.class.0.borrowed())?;
        if let Verdict::Filtered(codes) = verdict {
            let gate = Arc::clone(&gate);
            return Ok(Admission::Filtered(FilterReason { gate, codes }));
        }
        let now = now();
        let mut record = EventRecord::ungated(event, now, || EventId::generate_at(now));
        // If the gate is undecided, the record keeps its names and the formatter applies the gate.
        if let Verdict::Accepted(codes) = verdict {
            record.has_passed_gate = true;
            record.severity = LevelRef::Code(codes.severity);
            record.class = LevelRef::Code(codes.class);
        }
        Ok(Admission::Accepted(record))
    }
}

/// Emits an event if it is enabled, and otherwise evaluates none of its parameters.
///
/// The event's source is the calling module. The macro returns `Ok(Some(id))` for an accepted
/// event, `Ok(None)` for a filtered one, and otherwise the error of [`MessageHandler::emit`].
///
/// ```no_run
/// # use csf_message_handling::{Class, MessageHandler, MessageHandlingError, Severity, emit};
/// # fn example(handler: &MessageHandler, batch: u32) -> Result<(), MessageHandlingError> {
/// emit!(handler, 1, Severity::TRACE, Class::INTERFACES, format!("batch {batch}"))?;
/// # Ok(()) }
/// ```
#[macro_export]
macro_rules! emit {
    ($handler:expr, $code:expr, $severity:expr, $class:expr $(, $param:expr)* $(,)?) => {{
        let handler: &$crate::MessageHandler = &$handler;
        let severity: $crate::Severity = $severity.into();
        let class: $crate::Class = $class.into();
        if handler.enabled(&severity, &class) {
            let event = $crate::Event::new($code, severity, class)
                .source(::core::module_path!())
                $(.param(&$param))*;
            handler.emit(event).map(|outcome| outcome.id())
        } else {
            ::core::result::Result::Ok(::core::option::Option::None)
        }
    }};
}
