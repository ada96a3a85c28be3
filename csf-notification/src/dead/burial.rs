//! Making a dead letter known: first on its queue, which is the record, then everywhere else.

use super::{DeadLetter, Fallback};
use crate::error_log::ErrorLog;
use crate::trace::{TraceEntry, Tracer};
use crate::transports::file::OpenFiles;
use csf_core::internal::text::{cut, push_one_line};
use csf_data_access::internal::Lines;
use csf_message_handling::Lane;
use csf_message_handling::internal::LaneExt;
use csf_queue::{Queue, QueueError};
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) struct Graveyard {
    pub(crate) queue: Queue,
    pub(crate) files: Arc<OpenFiles>,
    pub(crate) backup_file: PathBuf,
    pub(crate) default_log: PathBuf,
    pub(crate) errors: ErrorLog,
    pub(crate) tracer: Tracer,
    pub(crate) fallback: Arc<Fallback>,
}

impl Graveyard {
    /// Once this has succeeded, the deliveries may be acknowledged.
    pub(crate) async fn keep(&self, letters: &[DeadLetter]) -> Result<(), QueueError> {
        match self
            .queue
            .send_all(letters.iter().map(DeadLetter::message).collect())
            .await
        {
            Err(QueueError::TooLarge { limit, .. }) => {
                self.queue
                    .send_all(
                        letters
                            .iter()
                            .flat_map(|letter| letter.messages_within(limit))
                            .collect(),
                    )
                    .await
            }
            outcome => outcome,
        }
    }

    /// A failure here is only logged: the letters are safe, and the disk may be why they died.
    pub(crate) async fn announce(&self, letters: &[DeadLetter]) {
        let (mut backup, mut log, mut errors) = (Lines::default(), Lines::default(), Vec::new());
        for letter in letters {
            let what = letter
                .event_id()
                .map_or("a message".into(), |id| format!("event {id}"));
            let error = format!(
                "{what} is a dead letter in {}: {}",
                letter.place(),
                letter.error()
            );
            backup.push(letter.key, |out| {
                *out += &serde_json::to_string(letter).unwrap_or_default()
            });
            log.push(letter.key, |out| match letter.notice() {
                Some(notice) => notice.write_line(out),
                None => {
                    let content = String::from_utf8_lossy(&letter.content);
                    push_one_line(
                        out,
                        &format!("{} {error}: {}", letter.time(), cut(&content, 1000)),
                    );
                }
            });
            if let Some(event) = letter.event_id() {
                let lane = letter.lane().cloned().unwrap_or_else(Lane::unrouted);
                let entry = TraceEntry::new(
                    &lane,
                    letter.destination(),
                    letter.recipient(),
                    letter.attempts(),
                );
                self.tracer
                    .record(event, entry.ended("dead", letter.error()));
            }
            self.fallback.tell(letter);
            errors.push(error);
        }
        for (path, lines) in [(&self.backup_file, backup), (&self.default_log, log)] {
            errors.extend(
                self.files
                    .append(path, lines)
                    .await
                    .err()
                    .map(|failure| failure.message),
            );
        }
        self.errors.write_all(errors).await;
    }
}
