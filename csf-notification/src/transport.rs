//! What a transport is. It makes one attempt and says how that went; it never retries.

use csf_clients::internal::{SendError, SendErrorKind};
use csf_message_handling::{Lane, Notice};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

/// A way of telling someone of one event at a time.
///
/// After a crash an attempt can be repeated, with the same event id. A panic makes a dead letter of
/// that one delivery.
pub trait Transport: Send + Sync + 'static {
    /// Makes one attempt, and gives the other side's reply for the trace.
    fn deliver(
        &self,
        attempt: &Attempt<'_>,
    ) -> impl Future<Output = Result<String, Failure>> + Send;

    /// Who stands behind a `notif_destination`. Each gets a delivery of its own, retried on its
    /// own.
    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        Ok(vec![destination.to_owned()])
    }

    /// Tries to reach a destination without sending anything, for `csf check --connect`.
    fn probe(&self, _destination: &str) -> impl Future<Output = Result<(), Failure>> + Send {
        async { Ok(()) }
    }

    /// How many attempts one lane makes at the same time.
    fn concurrency(&self) -> usize {
        4
    }

    /// When an attempt is cancelled, and its destination counts as unreachable.
    fn timeout(&self) -> Duration {
        Duration::from_secs(60)
    }
}

/// One event for one recipient.
#[derive(Debug, Clone, Copy)]
pub struct Attempt<'a> {
    pub(crate) notice: Notice<'a>,
    pub(crate) lane: &'a Lane,
    pub(crate) destination: &'a str,
    pub(crate) recipient: &'a str,
}

impl<'a> Attempt<'a> {
    /// The event.
    pub fn notice(&self) -> &Notice<'a> {
        &self.notice
    }

    /// The transport and distribution that it was routed to.
    pub fn lane(&self) -> &'a Lane {
        self.lane
    }

    /// The lane's `notif_destination`.
    pub fn destination(&self) -> &'a str {
        self.destination
    }

    /// One of the destination's [recipients](Transport::recipients).
    pub fn recipient(&self) -> &'a str {
        self.recipient
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FailureKind {
    Temporary,
    Unreachable,
    Permanent,
    /// Permanent, and the fault of some event in a batch; the others may be fine.
    BadEvent,
    /// Some event in a batch may be at fault, or the destination may be down. Only other events can
    /// tell which.
    Unexplained,
    /// As `Unexplained`, and a smaller batch may work.
    TooSlow,
}

/// Why an attempt failed, and whether another can help. Keep secrets out of its words.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub(crate) kind: FailureKind,
    pub(crate) message: String,
    pub(crate) wait: Duration,
}

impl Failure {
    pub(crate) fn new(kind: FailureKind, message: impl std::fmt::Display) -> Self {
        Self {
            kind,
            message: csf_core::internal::text::cut(&message.to_string(), 2000).into(),
            wait: Duration::ZERO,
        }
    }

    /// This delivery may work later, and others may work now.
    pub fn temporary(message: impl std::fmt::Display) -> Self {
        Self::new(FailureKind::Temporary, message)
    }

    /// Another name for [`temporary`](Self::temporary).
    pub fn passing(message: impl std::fmt::Display) -> Self {
        Self::temporary(message)
    }

    /// Nothing will get through now. The lane pauses, and probes with one delivery at a time.
    pub fn unreachable(message: impl std::fmt::Display) -> Self {
        Self::new(FailureKind::Unreachable, message)
    }

    /// This delivery will never work as it is. It becomes a dead letter.
    pub fn permanent(message: impl std::fmt::Display) -> Self {
        Self::new(FailureKind::Permanent, message)
    }

    /// The other side has asked for this much time before the next attempt. It gets an hour at
    /// most.
    #[must_use]
    pub fn retry_after(self, wait: Duration) -> Self {
        Self {
            wait: wait.min(Duration::from_secs(3600)),
            ..self
        }
    }

    pub(crate) fn bad_event(message: impl std::fmt::Display) -> Self {
        Self::new(FailureKind::BadEvent, message)
    }

    /// Whether trying again is useless.
    pub fn is_permanent(&self) -> bool {
        matches!(self.kind, FailureKind::Permanent | FailureKind::BadEvent)
    }

    pub(crate) fn panicked(panic: Box<dyn std::any::Any + Send>) -> Self {
        let message = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or_else(|| panic.downcast_ref().copied());
        Self::bad_event(format_args!(
            "the transport panicked: {}",
            message.unwrap_or("no message")
        ))
    }
}

impl From<SendError> for Failure {
    fn from(error: SendError) -> Self {
        match error.kind() {
            SendErrorKind::Temporary => Self::temporary(error),
            SendErrorKind::Unreachable => Self::unreachable(error),
            SendErrorKind::Permanent => Self::permanent(error),
        }
    }
}

/// A [`Transport`] behind a pointer, guarded against panics and hangs.
pub(crate) trait Guarded: Send + Sync {
    fn deliver<'a>(&'a self, attempt: &'a Attempt<'a>) -> BoxFuture<'a, Result<String, Failure>>;
    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure>;
    fn probe<'a>(&'a self, destination: &'a str) -> BoxFuture<'a, Result<(), Failure>>;
    fn concurrency(&self) -> usize;
}

pub(crate) async fn catching<T>(
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    AssertUnwindSafe(work)
        .catch_unwind()
        .await
        .unwrap_or_else(|panic| Err(Failure::panicked(panic)))
}

pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let late = |_| {
        Err(Failure::unreachable(format_args!(
            "no answer within {limit:?}"
        )))
    };
    tokio::time::timeout(limit, work).await.unwrap_or_else(late)
}

impl<T: Transport> Guarded for T {
    fn deliver<'a>(&'a self, attempt: &'a Attempt<'a>) -> BoxFuture<'a, Result<String, Failure>> {
        Box::pin(catching(async {
            within(self.timeout(), Transport::deliver(self, attempt)).await
        }))
    }

    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        match std::panic::catch_unwind(AssertUnwindSafe(|| {
            Transport::recipients(self, destination)
        })) {
            Ok(Ok(nobody)) if nobody.is_empty() => Err(Failure::permanent(format_args!(
                "{destination} has no recipients"
            ))),
            outcome => outcome.unwrap_or_else(|panic| Err(Failure::panicked(panic))),
        }
    }

    fn probe<'a>(&'a self, destination: &'a str) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(catching(async {
            within(self.timeout(), Transport::probe(self, destination)).await
        }))
    }

    fn concurrency(&self) -> usize {
        Transport::concurrency(self).clamp(1, 256)
    }
}
