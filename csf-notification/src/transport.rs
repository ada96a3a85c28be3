//! What a transport is. A transport makes one attempt and says how that went. It never retries.

use crate::failure::{Failure, catch_panic, within};
use crate::pace::SendLimits;
use csf_message_handling::{Lane, Notice};
use futures_util::future::BoxFuture;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

const MAX_CONCURRENCY: usize = 256;

/// A way of telling someone of one event at a time.
///
/// After a crash an attempt can be repeated, with the same event id. A panic makes a dead letter of
/// that one delivery.
pub trait Transport: Send + Sync + 'static {
    /// Makes one attempt, and returns the receiver's reply for the trace.
    ///
    /// # Errors
    ///
    /// The kind of [`Failure`] tells the lane whether to retry, to pause, or to make a dead letter.
    fn deliver(
        &self,
        attempt: &Attempt<'_>,
    ) -> impl Future<Output = Result<String, Failure>> + Send;

    /// Returns the recipients behind a `notif_destination`. Each recipient gets a delivery of its
    /// own, which is retried on its own.
    ///
    /// # Errors
    ///
    /// A permanent failure, such as an unknown destination, makes dead letters of the lane's
    /// events.
    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        Ok(vec![destination.to_owned()])
    }

    /// Tries to reach a destination without sending anything, for `csf check --connect`.
    ///
    /// # Errors
    ///
    /// Any failure becomes a finding of the check.
    fn probe(&self, _destination: &str) -> impl Future<Output = Result<(), Failure>> + Send {
        async { Ok(()) }
    }

    /// Returns how many attempts one lane makes at the same time.
    fn concurrency(&self) -> usize {
        4
    }

    /// Returns the time limit for one attempt. After it, the destination is treated as unreachable.
    fn timeout(&self) -> Duration {
        Duration::from_secs(60)
    }
}

/// One attempt to deliver a notice to one recipient.
#[derive(Debug, Clone, Copy)]
pub struct Attempt<'a> {
    notice: Notice<'a>,
    lane: &'a Lane,
    destination: &'a str,
    recipient: &'a str,
}

impl<'a> Attempt<'a> {
    /// Makes an attempt as the notifier would, so that a transport can be tested on its own.
    pub fn new(
        notice: Notice<'a>,
        lane: &'a Lane,
        destination: &'a str,
        recipient: &'a str,
    ) -> Self {
        Self {
            notice,
            lane,
            destination,
            recipient,
        }
    }

    /// Returns the formatted event.
    pub fn notice(&self) -> &Notice<'a> {
        &self.notice
    }

    /// Returns the transport and the distribution that the event was routed to.
    pub fn lane(&self) -> &'a Lane {
        self.lane
    }

    /// Returns the lane's `notif_destination`.
    pub fn destination(&self) -> &'a str {
        self.destination
    }

    /// Returns one of the destination's [recipients](Transport::recipients).
    pub fn recipient(&self) -> &'a str {
        self.recipient
    }
}

/// A [`Transport`] as a trait object. Its calls catch panics and keep to the time limit.
pub(crate) trait DynTransport: Send + Sync {
    fn deliver<'a>(&'a self, attempt: &'a Attempt<'a>) -> BoxFuture<'a, Result<String, Failure>>;
    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure>;
    fn probe<'a>(&'a self, destination: &'a str) -> BoxFuture<'a, Result<(), Failure>>;
    fn limits(&self, destination: &str) -> SendLimits;
}

impl<T: Transport> DynTransport for T {
    fn deliver<'a>(&'a self, attempt: &'a Attempt<'a>) -> BoxFuture<'a, Result<String, Failure>> {
        let deliver = async { within(self.timeout(), Transport::deliver(self, attempt)).await };
        Box::pin(catch_panic(deliver))
    }

    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        let look_up = AssertUnwindSafe(|| Transport::recipients(self, destination));
        let recipients = std::panic::catch_unwind(look_up).map_err(Failure::from_panic)??;
        if recipients.is_empty() {
            return Err(Failure::permanent(format_args!(
                "{destination} has no recipients"
            )));
        }
        Ok(recipients)
    }

    fn probe<'a>(&'a self, destination: &'a str) -> BoxFuture<'a, Result<(), Failure>> {
        let probe = async { within(self.timeout(), Transport::probe(self, destination)).await };
        Box::pin(catch_panic(probe))
    }

    fn limits(&self, _: &str) -> SendLimits {
        SendLimits {
            concurrency: self.concurrency().clamp(1, MAX_CONCURRENCY),
            interval: Duration::ZERO,
            shared_pace: None,
        }
    }
}

/// A built-in transport whose limits come from the settings of each destination.
pub(crate) struct WithLimits<T> {
    pub(crate) transport: T,
    pub(crate) limits: fn(&T, &str) -> SendLimits,
}

impl<T: Transport> DynTransport for WithLimits<T> {
    fn deliver<'a>(&'a self, attempt: &'a Attempt<'a>) -> BoxFuture<'a, Result<String, Failure>> {
        DynTransport::deliver(&self.transport, attempt)
    }

    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        DynTransport::recipients(&self.transport, destination)
    }

    fn probe<'a>(&'a self, destination: &'a str) -> BoxFuture<'a, Result<(), Failure>> {
        DynTransport::probe(&self.transport, destination)
    }

    fn limits(&self, destination: &str) -> SendLimits {
        (self.limits)(&self.transport, destination)
    }
}

/// A transport that takes many events at once. Its file or table is its own record of success.
pub(crate) trait BulkTransport: Send + Sync {
    /// Delivers all of the notices or none.
    fn deliver<'a>(
        &'a self,
        destination: &'a str,
        notices: &'a [Notice<'a>],
    ) -> BoxFuture<'a, Result<(), Failure>>;

    /// Checks that the steering tables have all that the destination needs. It does no I/O.
    fn look_up(&self, destination: &str) -> Result<(), Failure>;

    /// Names the file or table behind the destination, for people.
    fn describe(&self, destination: &str) -> Result<String, Failure>;

    /// Checks that the destination could be written to, and leaves nothing behind.
    fn probe<'a>(&'a self, destination: &'a str) -> BoxFuture<'a, Result<(), Failure>>;

    /// Returns true if every destination drops an event that it has already.
    fn drops_repeats(&self) -> bool;
}
