//! The open windows of one lane, as plain data. The order of the fields is the format: new ones go
//! at the end.

use crate::lane_state::Seen;
use csf_core::Timestamp;
use csf_core::internal::text::truncate;
use csf_core::internal::{FrameId, Origin};
use csf_message_handling::internal::{DigestExt, EventIdExt, NoticeExt, RESOLVED_PREFIX, encode};
use csf_message_handling::{Digest, EventId, Lane, Notice};
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

/// The share of a slot that windows may fill. With no room for another window, events go out
/// singly.
const PERCENT_FOR_WINDOWS: usize = 58;
const WINDOW_BYTES: usize = 72;
const MAX_SAMPLES: usize = 5;
const MAX_SAMPLE_BYTES: usize = 160;
/// A backlog's windows are over by the time they open, so a digest also waits until no more members
/// come.
const QUIET_PERIOD: Duration = Duration::from_secs(1);
/// How long a window is kept after its last member, so that one that is late does not count as a
/// new first.
const KEEP_AFTER_LAST_MEMBER: Duration = Duration::from_secs(60);
/// How long the notifier that closed a digest has for queueing it, before another does.
const TAKEOVER_DELAY: Duration = Duration::from_secs(9);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Windows {
    /// The windows by the hash of their events' key, and the time at which their first event was
    /// routed. The events' own times are not used, since a sender's clock may be wrong.
    open: BTreeMap<(u64, Timestamp), Window>,
    /// Digests whose members and id are fixed, and that may not be on the lane's queue yet.
    closed: Vec<Closed>,
    sent_singly: Seen,
    counted: Seen,
    /// The number of the highest severity in each open window.
    #[serde(deserialize_with = "or_default")]
    worst: BTreeMap<(u64, Timestamp), u32>,
}

/// Reads a last field that an earlier version did not write.
fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    Ok(T::deserialize(deserializer).unwrap_or_default())
}

#[derive(Debug, Serialize, Deserialize)]
struct Window {
    /// The end of the window, by the clock of the notifier that routed its first event.
    end: Timestamp,
    /// The end of the window by our own clock, which may be behind that one.
    due: Timestamp,
    touched: Timestamp,
    held: Option<Held>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Held {
    id: EventId,
    count: u64,
    first: Timestamp,
    last: Timestamp,
    /// The most severe member, without its text.
    member: Vec<u8>,
    samples: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Closed {
    pub(crate) id: EventId,
    /// When a notifier last undertook to queue the digest.
    taken_at: Timestamp,
    /// The digest, encoded.
    pub(crate) notice: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Decision {
    Send,
    HoldIn(EventId),
    /// The event was counted in a digest before it came again.
    AlreadyCounted,
}

fn key(notice: &Notice<'_>) -> u64 {
    match notice.own_key() {
        // No code is as large as this seed.
        Some(key) => xxh3_64_with_seed(key.as_bytes(), u64::MAX),
        None => xxh3_64_with_seed(notice.source().as_bytes(), notice.code().into()),
    }
}

impl Held {
    fn new(lane: &Lane, notice: &Notice<'_>) -> Self {
        let mut seed = Vec::new();
        encode(&(lane, notice.origin()), &mut seed);
        let time = notice.time();
        let id = EventId::derived(time, xxh3_128(&seed));
        Self {
            id,
            count: 0,
            first: time,
            last: time,
            member: Vec::new(),
            samples: Vec::new(),
        }
    }

    fn bytes(&self) -> usize {
        WINDOW_BYTES
            + self.member.len()
            + self
                .samples
                .iter()
                .map(|sample| sample.len() + 3)
                .sum::<usize>()
    }

    fn add(&mut self, notice: &Notice<'_>, has_room: bool) {
        self.count += 1;
        self.first = self.first.min(notice.time());
        self.last = self.last.max(notice.time());
        let member = Notice::decode(&self.member);
        let was_resolved = member.is_some_and(|member| member.is_resolved());
        if member.is_none_or(|member| member.severity_code() < notice.severity_code()) {
            self.member.clear();
            notice.encode_without_text(&mut self.member);
            if was_resolved {
                self.mark_resolved();
            }
        }
        let text = truncate(notice.text(), MAX_SAMPLE_BYTES);
        if has_room
            && self.samples.len() < MAX_SAMPLES
            && !self.samples.iter().any(|sample| *sample == text)
        {
            self.samples.push(text.into());
        }
    }

    fn mark_resolved(&mut self) {
        let old = std::mem::take(&mut self.member);
        if let Some(member) = Notice::decode(&old) {
            member.marked_resolved().encode(&mut self.member);
        }
    }

    fn close(self, now: Timestamp) -> Option<Closed> {
        let member = Notice::decode(&self.member)?;
        let prefix = if member.is_resolved() {
            RESOLVED_PREFIX
        } else {
            ""
        };
        let Self {
            id,
            count,
            first,
            last,
            ..
        } = self;
        let text = format!(
            "{prefix}{count} more, such as: {} (from {first} to {last})",
            self.samples.join(" | ")
        );
        let origin = FrameId::from_hash(u128::from_be_bytes(*id.as_bytes()));
        let mut notice = Vec::new();
        member
            .into_digest(Digest::new(count, first, last), id, origin, &text)
            .encode(&mut notice);
        Some(Closed {
            id,
            taken_at: now,
            notice,
        })
    }
}

impl Windows {
    fn bytes(&self) -> usize {
        let open = self
            .open
            .values()
            .map(|window| WINDOW_BYTES + window.held.as_ref().map_or(0, Held::bytes));
        open.chain(
            self.closed
                .iter()
                .map(|closed| WINDOW_BYTES + closed.notice.len()),
        )
        .sum()
    }

    /// Decides once for each event, so an event that comes again gets the same decision. With no
    /// `length`, no window opens.
    pub(crate) fn decide(
        &mut self,
        lane: &Lane,
        notices: &[Notice<'_>],
        length: Option<Duration>,
        now: Timestamp,
        capacity: usize,
    ) -> Vec<Decision> {
        let origins: BTreeSet<Origin> = notices.iter().map(Notice::origin).collect();
        let mut sent = self.sent_singly.among(&origins);
        let mut counted = self.counted.among(&origins);
        self.open.retain(|_, window| {
            window.held.is_some() || now < window.due.max(window.touched) + KEEP_AFTER_LAST_MEMBER
        });
        self.worst.retain(|at, _| self.open.contains_key(at));
        let mut room = (capacity * PERCENT_FOR_WINDOWS / 100) as isize - self.bytes() as isize;
        let mut decisions = Vec::new();
        for notice in notices {
            let origin = notice.origin();
            decisions.push(match length {
                _ if notice.digest().is_some()
                    || notice.replays() > 0
                    || sent.contains(&origin) =>
                {
                    Decision::Send
                }
                _ if counted.contains(&origin) => Decision::AlreadyCounted,
                None => Decision::Send,
                Some(length) => {
                    let decision = self.place(lane, notice, length, now, &mut room);
                    if decision == Decision::Send {
                        self.sent_singly.add(origin);
                        sent.insert(origin);
                    } else {
                        self.counted.add(origin);
                        counted.insert(origin);
                    }
                    decision
                }
            });
        }
        self.sent_singly.forget_oldest(capacity);
        self.counted.forget_oldest(capacity);
        decisions
    }

    fn place(
        &mut self,
        lane: &Lane,
        notice: &Notice<'_>,
        length: Duration,
        now: Timestamp,
        room: &mut isize,
    ) -> Decision {
        let key = key(notice);
        let time = notice.routed_at();
        let has_room = *room > 0;
        let begun = self
            .open
            .range((key, Timestamp::from_micros(i64::MIN))..=(key, time))
            .next_back();
        // With several notifiers, a later event may have opened the window.
        let overtaken = || self.open.range((key, time)..(key, time + length)).next();
        let found = begun
            .filter(|(_, window)| time < window.end)
            .or_else(overtaken)
            .map(|(at, _)| *at);
        if notice.is_resolved() {
            found.into_iter().for_each(|at| self.resolve(at, now));
            return Decision::Send;
        }
        let severity = notice.severity_code();
        let Some((at, window)) = found.and_then(|at| Some((at, self.open.get_mut(&at)?))) else {
            if has_room {
                *room -= WINDOW_BYTES as isize;
                self.worst.insert((key, time), severity);
                self.open.insert(
                    (key, time),
                    Window {
                        end: time + length,
                        due: time.min(now) + length,
                        touched: now,
                        held: None,
                    },
                );
            }
            return Decision::Send;
        };
        let worst = self.worst.entry(at).or_default();
        if severity > *worst {
            *worst = severity;
            return Decision::Send;
        }
        if window.held.is_none() && !has_room {
            return Decision::Send;
        }
        *room += window.held.as_ref().map_or(0, Held::bytes) as isize;
        let held = window.held.get_or_insert_with(|| Held::new(lane, notice));
        held.add(notice, has_room);
        *room -= held.bytes() as isize;
        window.touched = now;
        Decision::HoldIn(held.id)
    }

    /// Makes each digest due whose window is over by the times of its own events, so that a run
    /// that works off old events need not wait. Returns true if there was one.
    pub(crate) fn end_backdated(&mut self, now: Timestamp) -> bool {
        let mut has_changed = false;
        for ((_, start), window) in &mut self.open {
            let length = window.end.as_micros() - start.as_micros();
            let is_over =
                |held: &Held| held.first.as_micros().saturating_add(length) <= now.as_micros();
            if window.due > now && window.held.as_ref().is_some_and(is_over) {
                window.due = now;
                has_changed = true;
            }
        }
        has_changed
    }

    /// Ends a window whose problem is over, so that the problem's return is told at once. The
    /// digest follows the resolving event, so it must not read like a new problem.
    fn resolve(&mut self, at: (u64, Timestamp), now: Timestamp) {
        let Some(mut window) = self.open.remove(&at) else {
            return;
        };
        if let Some(held) = &mut window.held {
            held.mark_resolved();
            window.due = window.due.min(now);
            // Under this hash, no further event finds the window.
            let (_, start) = at;
            self.open
                .insert((xxh3_64_with_seed(held.id.as_bytes(), 0), start), window);
        }
    }

    /// Returns when the next digest is ready to close, or `None` if no event is held.
    pub(crate) fn next_due(&self) -> Option<Timestamp> {
        let holding = self.open.values().filter(|window| window.held.is_some());
        holding
            .map(Window::ready_at)
            .chain(
                self.closed
                    .iter()
                    .map(|closed| closed.taken_at + TAKEOVER_DELAY),
            )
            .min()
    }

    /// Closes the digests that were ready by `ready_by`, and gives their notices with those that a
    /// dead notifier left.
    pub(crate) fn close(&mut self, ready_by: Timestamp, now: Timestamp) -> Vec<Closed> {
        let mut taken: Vec<_> = self
            .closed
            .extract_if(.., |closed| closed.taken_at + TAKEOVER_DELAY <= now)
            .collect();
        taken.iter_mut().for_each(|closed| closed.taken_at = now);
        let ready = self
            .open
            .values_mut()
            .filter(|window| window.ready_at() <= ready_by);
        taken.extend(ready.filter_map(|window| window.held.take()?.close(now)));
        self.closed.extend_from_slice(&taken);
        taken
    }

    pub(crate) fn forget_closed(&mut self, is_queued: impl Fn(EventId) -> bool) {
        self.closed.retain(|closed| !is_queued(closed.id));
    }

    /// Returns until when an event like this one would be held.
    pub(crate) fn holding_until(&self, notice: &Notice<'_>) -> Option<Timestamp> {
        let key = key(notice);
        let time = notice.routed_at();
        let (at, window) = self
            .open
            .range((key, Timestamp::from_micros(i64::MIN))..=(key, time))
            .next_back()?;
        let is_worse = self
            .worst
            .get(at)
            .is_none_or(|worst| notice.severity_code() > *worst);
        (time < window.end && !is_worse).then_some(window.end)
    }

    /// Returns true if the digest with this id has not been queued yet.
    pub(crate) fn has_digest(&self, id: EventId) -> bool {
        let held = self
            .open
            .values()
            .filter_map(|window| Some(window.held.as_ref()?.id));
        held.chain(self.closed.iter().map(|closed| closed.id))
            .any(|known| known == id)
    }
}

impl Window {
    fn ready_at(&self) -> Timestamp {
        self.due.max(self.touched + QUIET_PERIOD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use csf_message_handling::{Event, SampleNotice};

    const MINUTE: Option<Duration> = Some(Duration::from_secs(60));

    fn at(second: i64) -> Timestamp {
        Timestamp::from_micros(second * 1_000_000)
    }

    fn decide(windows: &mut Windows, events: &[(u64, Event)], now: i64) -> Vec<Decision> {
        let notices: Vec<_> = events
            .iter()
            .map(|(serial, event)| Notice::sample(event, *serial, "text"))
            .collect();
        windows.decide(
            &Lane::new("EM", "A"),
            &notices,
            MINUTE,
            at(now),
            crate::lane_state::MAX_SLOT_BYTES,
        )
    }

    fn event(second: i64, source: &str) -> Event {
        Event::new(1, 4, 3).time(at(second)).source(source)
    }

    fn close(windows: &mut Windows, now: i64) -> Vec<(u64, Timestamp, Timestamp)> {
        let digest = |closed: &Closed| Notice::decode(&closed.notice).unwrap().digest().unwrap();
        windows
            .close(at(now), at(now))
            .iter()
            .map(digest)
            .map(|digest| (digest.count, digest.first, digest.last))
            .collect()
    }

    #[test]
    fn windows_depend_on_the_time_of_routing_and_on_code_and_source() {
        let mut windows = Windows::default();
        let times = [
            (10, "a"),
            (11, "a"),
            (11, "b"),
            (69, "a"),
            (9, "a"),
            (70, "a"),
            (71, "a"),
        ];
        let events: Vec<_> = (0..)
            .zip(times.map(|(second, source)| event(second, source)))
            .collect();
        let is_sent: Vec<_> = decide(&mut windows, &events, 75)
            .iter()
            .map(|decision| *decision == Decision::Send)
            .collect();
        assert_eq!(is_sent, [true, false, true, false, false, true, false]);
        assert_eq!(close(&mut windows, 75), [], "members may still be coming");
        assert_eq!(close(&mut windows, 76), [(3, at(9), at(69))]);
        assert_eq!(
            close(&mut windows, 77),
            [],
            "its closer has time to queue it"
        );
        assert_eq!(
            close(&mut windows, 130),
            [(3, at(9), at(69)), (1, at(71), at(71))]
        );
        windows.forget_closed(|_| true);
        assert_eq!(windows.next_due(), None);
    }

    #[test]
    fn events_are_grouped_by_their_key_and_a_resolving_event_ends_the_window() {
        let events = [
            event(0, "a").key("disk"),
            event(1, "b").key("disk"),
            event(2, "a").key("network"),
            event(3, "a").key("disk").resolved(),
            event(4, "a").key("disk").resolved(),
            event(5, "a").key("disk"),
        ];
        let mut windows = Windows::default();
        let decisions = decide(&mut windows, &Vec::from_iter((0..).zip(events)), 5);
        let is_sent: Vec<_> = decisions
            .iter()
            .map(|decision| *decision == Decision::Send)
            .collect();
        assert_eq!(is_sent, [true, false, true, true, true, true]);
        let closed = windows.close(at(6), at(6));
        assert_eq!(closed.len(), 1);
        let digest = Notice::decode(&closed[0].notice).unwrap();
        assert_eq!(digest.key(), "disk");
        assert!(digest.is_resolved());
        assert!(
            digest.text().starts_with("Resolved: 1 more"),
            "{}",
            digest.text()
        );
    }

    #[test]
    fn an_event_that_is_worse_than_all_before_it_goes_out_at_once() {
        let samples = [2, 1, 2, 3, 3, 2, 4, 4]
            .map(|severity| SampleNotice::new(&Event::new(1, severity, 3), ""));
        let mut windows = Windows::default();
        let is_sent = |sample: &SampleNotice| {
            let notice = sample.notice();
            windows.place(
                &Lane::new("EM", "A"),
                &notice,
                Duration::from_secs(600),
                notice.time(),
                &mut 10_000,
            ) == Decision::Send
        };
        assert_eq!(
            samples.each_ref().map(is_sent),
            [true, false, false, true, false, false, true, false]
        );
    }

    #[test]
    fn windows_that_an_earlier_version_stored_can_be_read() {
        let mut windows = Windows::default();
        decide(&mut windows, &[(0, event(0, "a")), (1, event(1, "a"))], 1);
        let Windows {
            open,
            closed,
            sent_singly,
            counted,
            ..
        } = windows;
        let stored = postcard::to_stdvec(&(open, closed, sent_singly, counted)).unwrap();
        assert_eq!(
            close(&mut postcard::from_bytes(&stored).unwrap(), 60),
            [(1, at(1), at(1))]
        );
    }

    #[test]
    fn an_event_that_comes_again_is_not_counted_again_even_after_its_window() {
        let mut windows = Windows::default();
        let events = Vec::from_iter((0..3).map(|serial| (serial, event(0, "a"))));
        assert_eq!(
            decide(&mut windows, &[&events[..], &events].concat(), 0)[3..],
            [
                Decision::Send,
                Decision::AlreadyCounted,
                Decision::AlreadyCounted
            ]
        );
        assert_eq!(close(&mut windows, 60), [(2, at(0), at(0))]);
        for now in [61, 1000] {
            assert_eq!(
                decide(&mut windows, &events, now),
                [
                    Decision::Send,
                    Decision::AlreadyCounted,
                    Decision::AlreadyCounted
                ]
            );
        }
    }

    #[test]
    fn with_no_room_events_go_out_and_the_counts_still_add_up() {
        let mut windows = Windows::default();
        let long = "x".repeat(500);
        let events: Vec<_> = (0..30_000)
            .map(|serial| (serial, event(0, &format!("{}{long}", serial / 3))))
            .collect();
        let singles = decide(&mut windows, &events, 0)
            .iter()
            .filter(|decision| **decision == Decision::Send)
            .count() as u64;
        let digests = close(&mut windows, 60);
        assert!(digests.len() > 1000, "{} digests", digests.len());
        let stored_bytes = postcard::to_stdvec(&windows).unwrap().len();
        assert!(stored_bytes < csf_queue::internal::MAX_BODY_BYTES);
        assert_eq!(
            singles + digests.iter().map(|(count, ..)| count).sum::<u64>(),
            30_000
        );
    }
}
