use super::handler::Admission;
use super::{MessageHandler, Outcome};
use crate::{Event, MessageHandlingError, json_scan};
use csf_core::Timestamp;
use csf_queue::internal::FrameWriter;

/// Events that are raised together. None is accepted until [`commit`](Self::commit) has succeeded.
#[derive(Debug)]
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    handler: MessageHandler,
    full_frames: Vec<FrameWriter>,
    open_frame: FrameWriter,
    /// The last event that was read from JSON. The next one reuses its memory.
    reusable_event: Option<Event>,
}

impl Batch {
    pub(super) fn new(handler: MessageHandler) -> Self {
        Self {
            handler,
            full_frames: Vec::new(),
            open_frame: FrameWriter::preallocated(),
            reusable_event: None,
        }
    }

    /// Adds the event if it passes the gate. This does no I/O.
    ///
    /// # Errors
    ///
    /// Fails if the event is too large or has too many parameters, or if the tables lack the name
    /// of its severity or class. The batch is then unchanged.
    pub fn add(&mut self, event: &Event) -> Result<Outcome, MessageHandlingError> {
        let record = match self.handler.admit(event, Timestamp::now)? {
            Admission::Accepted(record) => record,
            Admission::Filtered(reason) => return Ok(Outcome::Filtered(reason)),
        };
        if self.open_frame.is_full() {
            self.full_frames.push(self.open_frame.take());
        }
        self.open_frame.push(|out| record.encode(out));
        Ok(Outcome::Accepted(record.id))
    }

    /// Does the same as [`Event::from_json`] followed by [`add`](Self::add), but faster.
    ///
    /// # Errors
    ///
    /// Fails if the JSON is not a valid event, or for the same reasons as [`add`](Self::add).
    pub fn add_json(&mut self, json: &[u8]) -> Result<Outcome, MessageHandlingError> {
        let reusable_event = self.reusable_event.take();
        let mut event = reusable_event.unwrap_or_else(|| Event::new(0, 0, 0));
        if json.len() > Event::MAX_BYTES || json_scan::scan(json, &mut event).is_none() {
            event = Event::from_json(json)?;
        }
        let outcome = self.add(&event);
        self.reusable_event = Some(event);
        outcome
    }

    /// Starts sending the events at once, and returns a future that waits until they are durable.
    ///
    /// A caller can build the next batch before it awaits the future. Batches are queued in the
    /// order of these calls.
    ///
    /// # Errors
    ///
    /// Fails if the handler is closed, if 64 MiB of events are waiting already, or if the queue
    /// cannot store the events. Some of the events may have been queued all the same.
    pub fn commit(
        mut self,
    ) -> impl Future<Output = Result<(), MessageHandlingError>> + Send + 'static {
        if self.open_frame.count() > 0 {
            self.full_frames.push(self.open_frame);
        }
        let receipt = if self.full_frames.is_empty() {
            None
        } else {
            Some(self.handler.send_buffer.push_frames(self.full_frames))
        };
        async move {
            match receipt {
                Some(receipt) => receipt?.wait().await,
                None => Ok(()),
            }
        }
    }
}
