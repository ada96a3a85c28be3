use super::{MessageHandler, Outcome};
use crate::record::encode;
use crate::{Event, MessageHandlingError};
use csf_core::Timestamp;
use csf_queue::internal::FrameWriter;

/// Events that are raised together. None is accepted until [`commit`](Self::commit) has succeeded.
#[derive(Debug)]
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    handler: MessageHandler,
    full: Vec<FrameWriter>,
    open: FrameWriter,
    /// The last event read from JSON, kept for its memory.
    spare: Option<Event>,
}

impl Batch {
    pub(super) fn new(handler: MessageHandler) -> Self {
        Self {
            handler,
            full: Vec::new(),
            open: FrameWriter::roomy(),
            spare: None,
        }
    }

    /// Gates an event and, if it passes, adds it. It does no I/O.
    pub fn add(&mut self, event: &Event) -> Result<Outcome, MessageHandlingError> {
        let record = match self.handler.admit(event, Timestamp::now)? {
            Ok(record) => record,
            Err(reason) => return Ok(Outcome::Filtered(reason)),
        };
        if self.open.is_full() {
            self.full.push(self.open.take());
        }
        self.open.push(|out| encode(&record, out));
        Ok(Outcome::Accepted(record.id))
    }

    /// As [`add`](Self::add) after [`Event::from_json`], and faster.
    pub fn add_json(&mut self, json: &[u8]) -> Result<Outcome, MessageHandlingError> {
        let mut event = self.spare.take().unwrap_or_else(|| Event::new(0, 0, 0));
        if json.len() > Event::LARGEST || crate::json_scan::scan(json, &mut event).is_none() {
            event = Event::from_json(json)?;
        }
        let outcome = self.add(&event);
        self.spare = Some(event);
        outcome
    }

    /// Sends the events on their way at once; the future only waits until they are durable. So a
    /// caller can build the next batch meanwhile, and batches keep the order of these calls.
    ///
    /// After an error, some of the events may have been queued all the same.
    pub fn commit(
        mut self,
    ) -> impl Future<Output = Result<(), MessageHandlingError>> + Send + 'static {
        self.full
            .extend((self.open.count() > 0).then_some(self.open));
        let receipt = (!self.full.is_empty()).then(|| self.handler.outbox.push_frames(self.full));
        async move {
            match receipt {
                Some(receipt) => receipt?.wait().await,
                None => Ok(()),
            }
        }
    }
}
