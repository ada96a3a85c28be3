use super::DeadLetter;
use super::letter::Content;
use crate::NotificationError;
use crate::addressed::frame_of;
use crate::inspect::read_catalogue;
use crate::queues::Layout;
use csf_core::{Settings, Timestamp};
use csf_data_access::Datasources;
use csf_message_handling::internal::{Catalogue, NoticeExt};
use csf_message_handling::{EventId, Notice};
use csf_queue::{Limits, Message, Queue, QueueError};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Which dead letters are meant. The default is all; each field that is set narrows it.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct DeadFilter {
    /// One letter's [number](DeadLetter::id).
    pub id: Option<u64>,
    /// Those with a higher number than this.
    pub after: Option<u64>,
    /// Those of one event.
    pub event_id: Option<EventId>,
    /// Those with one message code.
    pub code: Option<u32>,
    /// Those of one transport (`EM`) or lane (`EM/OPS`), in any letter case.
    pub lane: Option<String>,
    /// Those that died at or after this time.
    pub since: Option<Timestamp>,
    /// Those that died before this time.
    pub until: Option<Timestamp>,
}

impl DeadFilter {
    fn matches(&self, letter: &DeadLetter) -> bool {
        let in_lane = |wanted: &String| {
            let is = |name: &str| csf_core::internal::text::same_name(name, wanted);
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
    layout: Layout,
}

/// What a replay has done.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct ReplayReport {
    /// The letters that it sent again.
    pub replayed: u64,
    /// Those that it had to leave, since they hold only a part of a message.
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
        let (after, left) = match filter.id {
            Some(id) => (id.saturating_sub(1), 1),
            None => (filter.after.unwrap_or(0), queue.backlog().await?.depth),
        };
        Ok(Self {
            queue: queue.clone(),
            filter: filter.clone(),
            after,
            left,
        })
    }

    /// Up to 500 more letters; `None` at the end.
    pub async fn next_page(&mut self) -> Result<Option<Vec<DeadLetter>>, NotificationError> {
        let mut page = Vec::new();
        while page.is_empty() && self.left > 0 {
            page = self.read(500).await?;
        }
        Ok(Some(page).filter(|page| !page.is_empty()))
    }

    /// Those of the next `count` that match.
    async fn read(&mut self, count: usize) -> Result<Vec<DeadLetter>, QueueError> {
        let queued = self
            .queue
            .browse(
                self.after,
                Limits::up_to(self.left.min(count as u64) as usize).bytes(1 << 20),
            )
            .await?;
        (self.after, self.left) = queued.last().map_or((self.after, 0), |last| {
            (
                last.sequence(),
                self.left.saturating_sub(queued.len() as u64),
            )
        });
        Ok(queued
            .iter()
            .map(DeadLetter::decode)
            .filter(|letter| self.filter.matches(letter))
            .collect())
    }
}

/// What the other CSF crates need of [`DeadLetterScan`] beyond its public API.
pub trait DeadLetterScanExt {
    /// Up to `count` letters, or those that it finds in time; and, unless that was all, the number
    /// to go on after.
    fn first(
        self,
        count: usize,
        patience: Duration,
    ) -> impl Future<Output = Result<(Vec<DeadLetter>, Option<u64>), NotificationError>> + Send;
}

impl DeadLetterScanExt for DeadLetterScan {
    async fn first(
        mut self,
        count: usize,
        patience: Duration,
    ) -> Result<(Vec<DeadLetter>, Option<u64>), NotificationError> {
        let (started, mut letters) = (Instant::now(), Vec::new());
        loop {
            letters.extend(self.read(count + 1).await?);
            if letters.len() > count {
                letters.truncate(count);
                let last = letters.last().map(DeadLetter::id);
                return Ok((letters, last));
            } else if self.left == 0 || started.elapsed() > patience {
                return Ok((letters, (self.left > 0).then_some(self.after)));
            }
        }
    }
}

impl DeadLetters {
    /// It connects when it is first used.
    pub fn new(settings: &Settings) -> Result<Self, NotificationError> {
        Ok(Self {
            settings: settings.clone(),
            layout: Layout::new(settings)?,
        })
    }

    /// The letters that match, as they were when the scan started.
    pub async fn scan(&self, filter: &DeadFilter) -> Result<DeadLetterScan, NotificationError> {
        Ok(DeadLetterScan::start(&self.layout.dead, filter).await?)
    }

    /// Sends the letters that match again, each only to what failed, with today's template and
    /// destination.
    pub async fn replay(&self, filter: &DeadFilter) -> Result<ReplayReport, NotificationError> {
        let catalogue = read_catalogue(&self.settings, &Datasources::new(&self.settings)).await?;
        let (mut scan, mut replayed, mut left) = (self.scan(filter).await?, 0, 0);
        while let Some(page) = scan.next_page().await? {
            let (mut outgoing, mut ids) = (BTreeMap::<String, Vec<Message>>::new(), Vec::new());
            for letter in &page {
                match self.revive(letter, &catalogue)? {
                    Some((queue, message)) => {
                        outgoing
                            .entry(queue.name().into())
                            .or_default()
                            .push(message);
                        ids.push(letter.id());
                    }
                    None => left += 1,
                }
            }
            for (queue, messages) in outgoing {
                self.layout.named(&queue)?.send_all(messages).await?;
            }
            self.layout.dead.remove(&ids).await?;
            replayed += ids.len() as u64;
        }
        Ok(ReplayReport { replayed, left })
    }

    fn revive(
        &self,
        letter: &DeadLetter,
        catalogue: &Catalogue,
    ) -> Result<Option<(Queue, Message)>, QueueError> {
        if let Content::Bytes(queue) = &letter.header.content {
            return Ok(Some((
                self.layout.named(queue)?,
                Message::new(letter.content.as_slice()),
            )));
        }
        let (Some(lane), Some(old), mut record) = (letter.lane(), letter.notice(), Vec::new())
        else {
            return Ok(None);
        };
        catalogue.refresh(old, &mut record);
        let (lane, Some(notice)) = (catalogue.resolve(lane), Notice::decode(&record)) else {
            return Ok(None);
        };
        if let Some(address) = &letter.header.address {
            return Ok(Some((
                self.layout.addressed(&lane)?,
                address.message(&lane, &notice),
            )));
        }
        Ok(Some((self.layout.frames(&lane)?, frame_of(&lane, &notice))))
    }

    /// Deletes the letters that match, and gives their number.
    pub async fn purge(&self, filter: &DeadFilter) -> Result<u64, NotificationError> {
        let (mut scan, mut purged) = (self.scan(filter).await?, 0);
        while let Some(page) = scan.next_page().await? {
            self.layout
                .dead
                .remove(&page.iter().map(DeadLetter::id).collect::<Vec<_>>())
                .await?;
            purged += page.len() as u64;
        }
        Ok(purged)
    }
}
