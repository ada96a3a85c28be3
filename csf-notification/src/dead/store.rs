//! Listing, replaying and purging dead letters.

use super::DeadLetter;
use super::letter::Content;
use crate::addressed::frame_of;
use crate::catalogue::read_catalogue;
use crate::error::NotificationError;
use crate::queues::QueueSet;
use csf_core::internal::text::same_name;
use csf_core::{Settings, Timestamp};
use csf_data_access::Datasources;
use csf_message_handling::internal::{Catalogue, NoticeExt};
use csf_message_handling::{EventId, Notice};
use csf_queue::{Limits, Message, Queue, QueueError};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const LETTERS_PER_PAGE: usize = 500;

/// Selects dead letters. The default selects all, and each field that is set narrows the selection.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct DeadFilter {
    /// Only the letter with this [number](DeadLetter::id).
    pub id: Option<u64>,
    /// Only letters with a higher number than this.
    pub after: Option<u64>,
    /// Only letters of one event.
    pub event_id: Option<EventId>,
    /// Only letters with one message code.
    pub code: Option<u32>,
    /// Only letters of one transport (`EM`) or lane (`EM/OPS`), in any letter case.
    pub lane: Option<String>,
    /// Only letters that died at or after this time.
    pub since: Option<Timestamp>,
    /// Only letters that died before this time.
    pub until: Option<Timestamp>,
}

impl DeadFilter {
    fn matches(&self, letter: &DeadLetter) -> bool {
        let in_lane = |wanted: &String| {
            let is = |name: &str| same_name(name, wanted);
            letter
                .lane()
                .is_some_and(|lane| is(lane.transport()) || is(&lane.to_string()))
        };
        self.id.is_none_or(|id| letter.id() == id)
            && self.event_id.is_none_or(|id| letter.event_id() == Some(id))
            && self.code.is_none_or(|code| letter.code() == Some(code))
            && self.lane.as_ref().is_none_or(in_lane)
            && self.since.is_none_or(|since| letter.time() >= since)
            && self.until.is_none_or(|until| letter.time() < until)
    }
}

/// The dead letters of an installation.
#[derive(Debug, Clone)]
pub struct DeadLetters {
    settings: Settings,
    queues: QueueSet,
}

/// What a replay has done.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct ReplayReport {
    /// How many letters were sent again.
    pub replayed: u64,
    /// How many letters had to stay, since each holds only a part of a message.
    pub left: u64,
}

/// Dead letters, oldest first, a page at a time.
#[derive(Debug)]
pub struct DeadLetterScan {
    queue: Queue,
    filter: DeadFilter,
    after: u64,
    /// Counts down from the depth at the start, so that a replay never meets the letters that it
    /// has caused.
    left: u64,
}

impl DeadLetterScan {
    pub(crate) async fn start(queue: &Queue, filter: &DeadFilter) -> Result<Self, QueueError> {
        let mut scan = Self {
            queue: queue.clone(),
            filter: filter.clone(),
            after: filter.after.unwrap_or(0),
            left: 1,
        };
        match filter.id {
            Some(id) => scan.after = id.saturating_sub(1),
            None => scan.left = queue.backlog().await?.depth,
        }
        Ok(scan)
    }

    /// Returns up to 500 more letters, or `None` at the end.
    ///
    /// # Errors
    ///
    /// Fails if the queue of dead letters cannot be reached.
    pub async fn next_page(&mut self) -> Result<Option<Vec<DeadLetter>>, NotificationError> {
        while self.left > 0 {
            let page = self.read(LETTERS_PER_PAGE).await?;
            if !page.is_empty() {
                return Ok(Some(page));
            }
        }
        Ok(None)
    }

    /// Reads the next `count` letters, and returns those that match the filter.
    async fn read(&mut self, count: usize) -> Result<Vec<DeadLetter>, QueueError> {
        let limits = Limits::up_to(self.left.min(count as u64) as usize).bytes(1 << 20);
        let messages = self.queue.browse(self.after, limits).await?;
        match messages.last() {
            Some(last) => {
                self.after = last.sequence();
                self.left = self.left.saturating_sub(messages.len() as u64);
            }
            None => self.left = 0,
        }
        let letters = messages.iter().map(DeadLetter::decode);
        Ok(letters
            .filter(|letter| self.filter.matches(letter))
            .collect())
    }
}

/// What the other CSF crates need of [`DeadLetterScan`] beyond its public API.
pub trait DeadLetterScanExt {
    /// Returns up to `count` letters, or as many as it finds within `time_limit`.
    ///
    /// # Errors
    ///
    /// Fails if the queue of dead letters cannot be reached.
    fn first(
        self,
        count: usize,
        time_limit: Duration,
    ) -> impl Future<Output = Result<DeadLetterPage, NotificationError>> + Send;
}

impl DeadLetterScanExt for DeadLetterScan {
    async fn first(
        mut self,
        count: usize,
        time_limit: Duration,
    ) -> Result<DeadLetterPage, NotificationError> {
        let started = Instant::now();
        let mut letters = Vec::new();
        loop {
            letters.extend(self.read(count + 1).await?);
            if letters.len() > count {
                letters.truncate(count);
                let resume_after = letters.last().map(DeadLetter::id);
                return Ok(DeadLetterPage {
                    letters,
                    resume_after,
                });
            }
            if self.left == 0 || started.elapsed() > time_limit {
                let resume_after = (self.left > 0).then_some(self.after);
                return Ok(DeadLetterPage {
                    letters,
                    resume_after,
                });
            }
        }
    }
}

/// The first letters of a scan.
#[derive(Debug)]
pub struct DeadLetterPage {
    /// The letters that match, oldest first.
    pub letters: Vec<DeadLetter>,
    /// The id after which a further scan should start, if letters may be left.
    pub resume_after: Option<u64>,
}

/// A dead letter as it goes back on its way.
struct Replay {
    queue: Queue,
    message: Message,
}

impl DeadLetters {
    /// Makes a handle, which connects when it is first used.
    ///
    /// # Errors
    ///
    /// Fails if the settings give a queue an invalid name.
    pub fn new(settings: &Settings) -> Result<Self, NotificationError> {
        Ok(Self {
            settings: settings.clone(),
            queues: QueueSet::new(settings)?,
        })
    }

    /// Starts to read the letters that match. Letters that die after this call are left out.
    ///
    /// # Errors
    ///
    /// Fails if the queue of dead letters cannot be reached.
    pub async fn scan(&self, filter: &DeadFilter) -> Result<DeadLetterScan, NotificationError> {
        Ok(DeadLetterScan::start(&self.queues.dead_letters, filter).await?)
    }

    /// Sends the letters that match again. Each goes only to the lane and the recipient that
    /// failed, with the current template and destination.
    ///
    /// # Errors
    ///
    /// Fails if the routing tables cannot be read, or if a queue is unreachable or full. The
    /// letters that were not replayed stay.
    pub async fn replay(&self, filter: &DeadFilter) -> Result<ReplayReport, NotificationError> {
        let catalogue = read_catalogue(&self.settings, &Datasources::new(&self.settings)).await?;
        let mut scan = self.scan(filter).await?;
        let mut report = ReplayReport {
            replayed: 0,
            left: 0,
        };
        while let Some(page) = scan.next_page().await? {
            let mut by_queue = BTreeMap::<String, Vec<Message>>::new();
            let mut ids = Vec::new();
            for letter in &page {
                let Some(Replay { queue, message }) = self.prepare_replay(letter, &catalogue)?
                else {
                    report.left += 1;
                    continue;
                };
                by_queue
                    .entry(queue.name().into())
                    .or_default()
                    .push(message);
                ids.push(letter.id());
            }
            for (queue, messages) in by_queue {
                self.queues.named(&queue)?.send_all(messages).await?;
            }
            self.queues.dead_letters.remove(&ids).await?;
            report.replayed += ids.len() as u64;
        }
        Ok(report)
    }

    /// Returns `None` for a letter that holds only a part of a message.
    fn prepare_replay(
        &self,
        letter: &DeadLetter,
        catalogue: &Catalogue,
    ) -> Result<Option<Replay>, QueueError> {
        if let Content::Bytes(queue) = &letter.header.content {
            return Ok(Some(Replay {
                queue: self.queues.named(queue)?,
                message: Message::new(letter.content.as_slice()),
            }));
        }
        let Some((lane, old_notice)) = letter.lane().zip(letter.notice()) else {
            return Ok(None);
        };
        let mut record = Vec::new();
        catalogue.encode_replay(old_notice, &mut record);
        let Some(notice) = Notice::decode(&record) else {
            return Ok(None);
        };
        let lane = catalogue.resolve(lane);
        Ok(Some(match &letter.header.address {
            Some(address) => Replay {
                queue: self.queues.addressed(&lane)?,
                message: address.message(&lane, &notice),
            },
            None => Replay {
                queue: self.queues.frames(&lane)?,
                message: frame_of(&lane, &notice),
            },
        }))
    }

    /// Deletes the letters that match, and returns their number.
    ///
    /// # Errors
    ///
    /// Fails if the queue of dead letters cannot be reached.
    pub async fn purge(&self, filter: &DeadFilter) -> Result<u64, NotificationError> {
        let mut scan = self.scan(filter).await?;
        let mut purged = 0;
        while let Some(page) = scan.next_page().await? {
            let ids: Vec<_> = page.iter().map(DeadLetter::id).collect();
            self.queues.dead_letters.remove(&ids).await?;
            purged += ids.len() as u64;
        }
        Ok(purged)
    }
}
