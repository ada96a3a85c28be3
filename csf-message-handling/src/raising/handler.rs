use super::Batch;
use super::gate_source::{GateSource, Switches};
use super::outbox::Outbox;
use super::sink::Sink;
use crate::gate::{Gate, Verdict};
use crate::level::{Level, LevelRef};
use crate::record::EventRecord;
use crate::{Class, Event, EventId, FilterReason, MessageHandlingError, Severity};
use csf_core::{Settings, Timestamp};
use csf_data_access::Datasources;
use csf_data_access::internal::{Watched, report_to_log};
use std::sync::Arc;

/// What became of an event that could be used.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Outcome {
    /// It passed the gate, under this id.
    Accepted(EventId),
    /// The operators do not want it logged.
    Filtered(FilterReason),
}

impl Outcome {
    /// The event's id, if it was accepted.
    pub fn id(&self) -> Option<EventId> {
        if let Self::Accepted(id) = self {
            Some(*id)
        } else {
            None
        }
    }
}

/// The handle through which an application raises events. Clones share one connection.
///
/// Its background work runs on the Tokio runtime that it was made on.
#[derive(Debug, Clone)]
pub struct MessageHandler {
    switches: Arc<Switches>,
    gate: Watched<Gate>,
    pub(super) outbox: Arc<Outbox>,
    pub(super) settings: Arc<Settings>,
}

impl MessageHandler {
    /// Starts a handler. It starts within seconds even while the database or NATS is down; it fails
    /// only for wrong settings, or an embedded queue that cannot be opened.
    pub async fn connect(settings: &Settings) -> Result<Self, MessageHandlingError> {
        let datasource = Datasources::new(settings).get(&settings.message_handling.datasource)?;
        let switches = Arc::new(Switches::new());
        let source = GateSource::new(settings, datasource, switches.clone());
        let gate = Watched::start(source, settings.message_handling.refresh, report_to_log());
        let (gate, sink) = tokio::join!(gate, Sink::connect(settings));
        Ok(Self {
            switches,
            gate,
            outbox: Arc::new(Outbox::start(sink?)),
            settings: settings.clone().into(),
        })
    }

    /// Whether such an event would pass the gate now. For numbers it is one load from memory.
    ///
    /// An unknown name counts as enabled, so that raising the event reports it.
    #[inline]
    pub fn enabled(&self, severity: impl Into<Severity>, class: impl Into<Class>) -> bool {
        let (severity, class) = (severity.into(), class.into());
        if let (Level::Code(severity), Level::Code(class)) = (&severity.0, &class.0)
            && let Some(is_enabled) = self.switches.get(*severity, *class)
        {
            return is_enabled;
        }
        self.enabled_by_snapshot(severity, class)
    }

    #[cold]
    fn enabled_by_snapshot(&self, severity: Severity, class: Class) -> bool {
        !matches!(
            self.gate
                .peek()
                .decide(severity.0.borrowed(), class.0.borrowed()),
            Ok(Verdict::Filtered { .. })
        )
    }

    /// Returns once the event is on disk or acknowledged by JetStream; from then on it is never
    /// lost.
    ///
    /// Calls that overlap share one commit. After an error, or if this is cancelled, the event may
    /// have been queued all the same; give it an [id](Event::id) if you mean to repeat it.
    pub async fn raise(&self, event: Event) -> Result<Outcome, MessageHandlingError> {
        match self.admit(&event, Timestamp::now)? {
            Ok(record) => self
                .outbox
                .push_awaited(&record)?
                .wait()
                .await
                .map(|()| Outcome::Accepted(record.id)),
            Err(reason) => Ok(Outcome::Filtered(reason)),
        }
    }

    /// Raises several events with one commit, and gives each one's outcome: a bad event does not
    /// hold back the others. The outer error is the commit's.
    pub async fn raise_all(
        &self,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<Vec<Result<Outcome, MessageHandlingError>>, MessageHandlingError> {
        let mut batch = self.batch();
        let outcomes = events.into_iter().map(|event| batch.add(&event)).collect();
        batch.commit().await.map(|()| outcomes)
    }

    /// An empty batch, for a caller that makes its events one by one.
    pub fn batch(&self) -> Batch {
        Batch::new(self.clone())
    }

    /// Hands an event over without waiting and without I/O, from any thread. It is durable once a
    /// later [`flush`](Self::flush) has succeeded; until then it is in memory, and failed commits
    /// are repeated.
    ///
    /// While 16 MiB of events are waiting, the new event is refused with
    /// [`Overflow`](MessageHandlingError::Overflow). Older ones are never dropped.
    pub fn emit(&self, event: Event) -> Result<Outcome, MessageHandlingError> {
        match self.admit(&event, Timestamp::now)? {
            Ok(record) => self
                .outbox
                .push_emitted(&record)
                .map(|()| Outcome::Accepted(record.id)),
            Err(reason) => Ok(Outcome::Filtered(reason)),
        }
    }

    /// Returns once every event emitted before it is durable. After an error they are still
    /// waiting.
    pub async fn flush(&self) -> Result<(), MessageHandlingError> {
        self.outbox.push_frames(Vec::new())?.wait().await
    }

    /// How many events [`emit`](Self::emit) has refused for want of room.
    pub fn overflowed(&self) -> u64 {
        self.outbox.overflowed()
    }

    /// Flushes and disconnects, for every clone. Call it before a program ends.
    pub async fn close(&self) -> Result<(), MessageHandlingError> {
        let flushed = self.flush().await;
        self.outbox.close().await;
        flushed
    }

    /// The event as it goes into a frame, or why it does not. A filtered event does not even read
    /// the clock.
    #[inline]
    pub(super) fn admit<'a>(
        &self,
        event: &'a Event,
        now: impl FnOnce() -> Timestamp,
    ) -> Result<Result<EventRecord<'a>, FilterReason>, MessageHandlingError> {
        event.check_limits()?;
        let gate = self.gate.peek();
        let verdict = gate.decide(event.severity.0.borrowed(), event.class.0.borrowed())?;
        if let Verdict::Filtered { severity, class } = verdict {
            return Ok(Err(FilterReason {
                gate: Arc::clone(&gate),
                severity,
                class,
            }));
        }
        let now = now();
        let mut record = EventRecord::ungated(event, now, || EventId::at(now));
        if let Verdict::Logged { severity, class } = verdict {
            (record.is_gated, record.severity, record.class) =
                (true, LevelRef::Code(severity), LevelRef::Code(class));
        }
        Ok(Ok(record))
    }
}

/// Emits an event if it is enabled, and otherwise evaluates none of its parameters.
///
/// The source is the calling module. It gives `Ok(None)` for a filtered event, and `Ok(Some(id))`
/// for any other.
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
        let (severity, class): ($crate::Severity, $crate::Class) = ($severity.into(), $class.into());
        if handler.enabled(&severity, &class) {
            let event = $crate::Event::new($code, severity, class).source(::core::module_path!())$(.param(&$param))*;
            handler.emit(event).map(|outcome| outcome.id())
        } else {
            ::core::result::Result::Ok(::core::option::Option::None)
        }
    }};
}
