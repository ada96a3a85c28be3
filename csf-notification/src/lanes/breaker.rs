//! The circuit breaker of a lane that delivers to one recipient at a time.
//!
//! ```text
//!            unreachable, or every recipient keeps failing
//!   closed ───────────────────────────────────────────────▶ open: one probe at a time
//!     ▲                                                       │
//!     └───────────────────── any answer ──────────────────────┘
//! ```
//!
//! Each recipient also has a breaker of its own, and the destination's server can ask for a pause.
//! Everything here is a pure function from a state, an input and the time to a new state.

use super::outage::Outage;
use super::retry::RetryContext;
use crate::failure::{Failure, FailureKind};
use csf_core::Timestamp;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

/// A recipient who has failed this many different deliveries in a row is only probed from then on.
const FAILURES_FOR_OUTAGE: usize = 8;
const PAUSE_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// What the breaker needs to know of one delivery.
#[derive(Debug, Clone, Copy)]
pub(super) struct Candidate<'a> {
    /// Tells this delivery from the lane's others.
    pub(super) sequence: u64,
    pub(super) recipient: &'a str,
    /// How many recipients the event has in this lane.
    pub(super) group_size: usize,
    pub(super) routed_at: Timestamp,
}

/// How busy the lane is.
#[derive(Debug, Clone, Copy)]
pub(super) struct Load {
    pub(super) running: usize,
    pub(super) max_running: usize,
}

/// Increases each time a failure opens the breaker or extends the outage. A failure from an earlier
/// epoch does neither, so attempts that fail together count only once.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Epoch(u64);

/// What to do with the next delivery.
#[derive(Debug, PartialEq)]
pub(super) enum Action {
    /// Make an attempt, and pass its result to [`Breaker::record`] with this epoch.
    Attempt(Epoch),
    /// Keep the delivery at the front, and ask again later.
    Wait,
    /// Put the delivery back on the queue with no attempt, and go on with the others.
    Postpone,
    /// Make a dead letter with no further attempt. The text is the last error.
    GiveUp(String),
}

/// The destination's server has asked for a pause, which lasts even if another attempt succeeds.
#[derive(Debug)]
struct Pause {
    until: Timestamp,
    error: String,
}

/// The failures of one recipient since its last success.
#[derive(Debug, Default)]
struct RecipientFailures {
    sequences: HashSet<u64>,
    outage: Option<Outage>,
}

#[derive(Debug, Default)]
pub(super) struct Breaker {
    outage: Option<Outage>,
    pause: Option<Pause>,
    epoch: Epoch,
    by_recipient: HashMap<String, RecipientFailures>,
}

impl Breaker {
    /// Decides what to do with the next delivery.
    pub(super) fn admit(
        mut self,
        delivery: Candidate<'_>,
        load: Load,
        now: RetryContext,
    ) -> (Self, Action) {
        self.pause.take_if(|pause| pause.until <= now.time);
        let action = if let Some(pause) = &self.pause {
            if now.is_past_deadline(delivery.routed_at) {
                Action::GiveUp(pause.error.clone())
            } else {
                Action::Wait
            }
        } else if let Some(outage) = &self.outage {
            if outage.has_outlasted(delivery.routed_at, now) {
                Action::GiveUp(outage.last_error.clone())
            } else if load.running == 0 && outage.is_probe_due(delivery.routed_at, now) {
                Action::Attempt(self.epoch)
            } else {
                Action::Wait
            }
        } else if load.running < load.max_running {
            self.admit_to_recipient(delivery, now)
        } else {
            Action::Wait
        };
        (self, action)
    }

    /// One full mailbox must neither pause the rest of its group nor use up the lane's attempts.
    fn admit_to_recipient(&mut self, delivery: Candidate<'_>, now: RetryContext) -> Action {
        let Some(RecipientFailures {
            outage: Some(outage),
            ..
        }) = self.by_recipient.get_mut(delivery.recipient)
        else {
            return Action::Attempt(self.epoch);
        };
        if outage.is_probe_due(delivery.routed_at, now) {
            // The probe is recorded as failed before it runs, so that this recipient's other
            // deliveries are postponed. A success clears the outage.
            *outage = Outage::after_failure(Some(outage.clone()), outage.last_error.clone(), now);
            Action::Attempt(self.epoch)
        } else if outage.has_outlasted(delivery.routed_at, now) {
            Action::GiveUp(outage.last_error.clone())
        } else {
            Action::Postpone
        }
    }

    /// Takes the result of an attempt that began in `epoch`. `failure` is `None` for a success.
    pub(super) fn record(
        mut self,
        delivery: Candidate<'_>,
        epoch: Epoch,
        failure: Option<&Failure>,
        now: RetryContext,
    ) -> Self {
        // A permanent failure shows as well as a success does that the server is up.
        let Some(failure) = failure.filter(|failure| !failure.is_permanent()) else {
            self.outage = None;
            self.by_recipient.remove(delivery.recipient);
            return self;
        };
        let is_unreachable = failure.kind == FailureKind::Unreachable;
        if !is_unreachable {
            self.count_temporary_failure(delivery, failure, now);
        }
        if epoch == self.epoch {
            let earlier = self.outage.take();
            if is_unreachable || self.is_whole_group_failing(delivery) {
                self.outage = Some(Outage::after_failure(earlier, failure.message.clone(), now));
                self.epoch.0 += 1;
            }
        }
        let until = now.time + failure.wait;
        let is_later = self.pause.as_ref().is_none_or(|pause| pause.until < until);
        if is_unreachable && !failure.wait.is_zero() && is_later {
            self.pause = Some(Pause {
                until,
                error: failure.message.clone(),
            });
        }
        self
    }

    /// Returns how long a lane that was told to [`Wait`](Action::Wait) should sleep if it has no
    /// attempt to wait for.
    pub(super) fn check_again_in(&self, now: RetryContext) -> Duration {
        match (&self.outage, &self.pause) {
            (Some(outage), None) => outage.check_again_in(now),
            _ => PAUSE_CHECK_INTERVAL,
        }
    }

    fn count_temporary_failure(
        &mut self,
        delivery: Candidate<'_>,
        failure: &Failure,
        now: RetryContext,
    ) {
        let failures = self
            .by_recipient
            .entry(delivery.recipient.into())
            .or_default();
        if failures.outage.is_some() {
            return;
        }
        failures.sequences.insert(delivery.sequence);
        if failures.sequences.len() == FAILURES_FOR_OUTAGE {
            failures.outage = Some(Outage::after_failure(None, failure.message.clone(), now));
        }
    }

    fn is_whole_group_failing(&self, delivery: Candidate<'_>) -> bool {
        let is_down = |failures: &&RecipientFailures| failures.outage.is_some();
        self.by_recipient
            .get(delivery.recipient)
            .filter(is_down)
            .is_some()
            && self.by_recipient.values().filter(is_down).count() >= delivery.group_size
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lanes::retry::tests::{at, time};

    /// One thing that happens to a lane whose group is `a` and `b`. All deliveries were routed at
    /// 0.
    #[derive(Debug, Clone, Copy)]
    enum Step {
        /// An attempt for this recipient, begun in this epoch, ends at this second.
        Ends(&'static str, u64, u64, Ending),
        /// At this second and with this many attempts running, the breaker answers so.
        Answers(&'static str, u64, usize, Answer),
    }

    #[derive(Debug, Clone, Copy)]
    enum Ending {
        Delivered,
        Refused,
        /// This many different deliveries fail temporarily.
        Busy(u64),
        Unreachable,
        /// The server asks for a pause of this many seconds.
        Throttled(u64),
    }

    #[derive(Debug, Clone, Copy, PartialEq)]
    enum Answer {
        Attempt,
        Wait,
        Postpone,
        GiveUp,
    }

    use Answer::{Attempt, GiveUp, Postpone, Wait};
    use Ending::{Busy, Delivered, Refused, Throttled, Unreachable};
    use Step::{Answers, Ends};

    fn delivery(recipient: &str, sequence: u64) -> Candidate<'_> {
        Candidate {
            sequence,
            recipient,
            group_size: 2,
            routed_at: time(0),
        }
    }

    fn end(
        mut breaker: Breaker,
        recipient: &str,
        epoch: Epoch,
        now: RetryContext,
        ending: Ending,
    ) -> Breaker {
        let failure = match ending {
            Delivered => None,
            Refused => Some(Failure::permanent("550")),
            Busy(_) => Some(Failure::temporary("451")),
            Unreachable => Some(Failure::unreachable("down")),
            Throttled(seconds) => {
                Some(Failure::unreachable("429").retry_after(Duration::from_secs(seconds)))
            }
        };
        let count = if let Busy(count) = ending { count } else { 1 };
        for sequence in 0..count {
            breaker = breaker.record(delivery(recipient, sequence), epoch, failure.as_ref(), now);
        }
        breaker
    }

    #[track_caller]
    fn check(steps: &[Step]) {
        let mut breaker = Breaker::default();
        for step in steps {
            match *step {
                Ends(recipient, epoch, second, ending) => {
                    breaker = end(breaker, recipient, Epoch(epoch), at(second), ending);
                }
                Answers(recipient, second, running, expected) => {
                    let load = Load {
                        running,
                        max_running: 4,
                    };
                    let (next, action) = breaker.admit(delivery(recipient, 99), load, at(second));
                    breaker = next;
                    let answer = match action {
                        Action::Attempt(_) => Attempt,
                        Action::Wait => Wait,
                        Action::Postpone => Postpone,
                        Action::GiveUp(_) => GiveUp,
                    };
                    assert_eq!(answer, expected, "at {step:?}");
                }
            }
        }
    }

    #[test]
    fn a_healthy_lane_runs_attempts_up_to_its_limit_however_old_they_are() {
        check(&[
            Answers("a", 0, 3, Attempt),
            Answers("a", 0, 4, Wait),
            Answers("a", 9000, 0, Attempt),
        ]);
    }

    #[test]
    fn an_unreachable_destination_gets_one_probe_at_a_time_with_growing_delays() {
        check(&[
            Ends("a", 0, 0, Unreachable),
            Answers("b", 1, 0, Wait),
            Answers("b", 2, 1, Wait),
            Answers("b", 2, 0, Attempt),
            Ends("b", 1, 2, Unreachable),
            Answers("a", 5, 0, Wait),
            Answers("a", 6, 0, Attempt),
        ]);
    }

    #[test]
    fn attempts_that_fail_together_count_once() {
        check(&[
            Ends("a", 0, 0, Unreachable),
            Ends("b", 0, 0, Unreachable),
            Answers("a", 2, 0, Attempt),
        ]);
    }

    #[test]
    fn any_answer_ends_an_outage() {
        for ending in [Delivered, Refused, Busy(1)] {
            check(&[
                Ends("a", 0, 0, Unreachable),
                Ends("a", 1, 2, ending),
                Answers("b", 2, 3, Attempt),
            ]);
        }
    }

    #[test]
    fn a_backlog_is_given_up_only_after_a_probe_has_failed_past_its_deadline() {
        check(&[
            Ends("a", 0, 599, Unreachable),
            Answers("a", 601, 0, Attempt),
            Ends("a", 1, 601, Unreachable),
            Answers("b", 601, 0, GiveUp),
        ]);
    }

    #[test]
    fn a_pause_holds_until_its_end_or_the_deadline() {
        check(&[
            Ends("a", 0, 0, Throttled(30)),
            Ends("b", 0, 1, Throttled(5)),
            Ends("b", 0, 1, Delivered),
            Answers("a", 29, 0, Wait),
            Answers("a", 30, 0, Attempt),
            Ends("a", 1, 30, Throttled(3600)),
            Answers("a", 600, 0, GiveUp),
        ]);
    }

    #[test]
    fn a_recipient_that_keeps_failing_is_probed_while_the_others_go_on() {
        check(&[
            Ends("a", 0, 0, Busy(7)),
            Answers("a", 0, 0, Attempt),
            Ends("a", 0, 0, Busy(8)),
            Answers("a", 1, 0, Postpone),
            Answers("b", 1, 3, Attempt),
            Answers("a", 2, 0, Attempt),
            Answers("a", 2, 1, Postpone),
            Answers("a", 600, 0, Attempt),
            Answers("a", 600, 1, GiveUp),
            Ends("a", 0, 600, Delivered),
            Answers("a", 600, 0, Attempt),
        ]);
    }

    #[test]
    fn a_whole_group_that_keeps_failing_is_an_outage() {
        check(&[
            Ends("a", 0, 0, Busy(8)),
            Ends("b", 0, 0, Busy(8)),
            Answers("a", 1, 0, Wait),
        ]);
    }
}
