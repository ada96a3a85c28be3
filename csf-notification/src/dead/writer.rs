//! Storing dead letters. A dead letter is stored in its queue first. The files, the trace, the
//! metrics and the alert mail are updated afterwards.

use super::{AlertMail, DeadLetter, FallbackLanes};
use crate::control::{Control, Stopped};
use crate::error_log::LogEntry;
use crate::monitor::Monitor;
use crate::open_files::OpenFiles;
use crate::trace::{Outcome, TraceEntry, Tracer};
use csf_core::internal::text::{push_one_line, truncate};
use csf_data_access::internal::Lines;
use csf_message_handling::Lane;
use csf_message_handling::internal::LaneExt;
use csf_queue::{Queue, QueueError};
use std::path::PathBuf;
use std::sync::Arc;

const LETTERS_PER_SEND: usize = 1000;

pub(crate) struct DeadLetterWriter {
    pub(crate) queue: Queue,
    pub(crate) files: Arc<OpenFiles>,
    pub(crate) backup_file: PathBuf,
    pub(crate) default_log: PathBuf,
    pub(crate) alert_mail: Arc<AlertMail>,
    pub(crate) fallback_lanes: FallbackLanes,
    pub(crate) control: Control,
    pub(crate) tracer: Tracer,
    pub(crate) monitor: Monitor,
}

impl DeadLetterWriter {
    /// Returns once the dead letters are durable and their events are on their fallback lanes. The
    /// caller may then acknowledge the deliveries.
    pub(crate) async fn write(&self, dead_letters: Vec<DeadLetter>) -> Result<(), Stopped> {
        for chunk in dead_letters.chunks(LETTERS_PER_SEND) {
            self.control
                .retry_until_stopped("cannot store dead letters", || self.store(chunk))
                .await?;
            self.report(chunk).await;
            // The future is large, and every lane's task would carry it if it were not boxed.
            Box::pin(self.fallback_lanes.forward(chunk)).await?;
        }
        Ok(())
    }

    async fn store(&self, dead_letters: &[DeadLetter]) -> Result<(), QueueError> {
        let messages = dead_letters.iter().map(DeadLetter::message).collect();
        match self.queue.send_all(messages).await {
            Err(QueueError::TooLarge { limit, .. }) => {
                let parts = dead_letters
                    .iter()
                    .flat_map(|letter| letter.messages_within(limit));
                self.queue.send_all(parts.collect()).await
            }
            result => result,
        }
    }

    /// A failure here is only logged. The dead letters are already stored, and a failing disk may
    /// be what caused them.
    async fn report(&self, dead_letters: &[DeadLetter]) {
        let mut json_lines = Lines::default();
        let mut text_lines = Lines::default();
        let mut log_entries = Vec::new();
        for letter in dead_letters {
            let json = serde_json::to_string(letter).unwrap_or_default();
            json_lines.push(letter.key, |out| out.push_str(&json));
            text_lines.push(letter.key, |out| write_line(letter, out));
            log_entries.push(log_entry(letter));
            self.count_and_trace(letter);
            self.alert_mail.add(letter);
        }
        for (path, lines) in [
            (&self.backup_file, json_lines),
            (&self.default_log, text_lines),
        ] {
            if let Err(failure) = self.files.append(path, lines).await {
                log_entries.push(LogEntry::new("cannot copy dead letters to a file", failure));
            }
        }
        self.control.errors.write_all(log_entries).await;
    }

    fn count_and_trace(&self, letter: &DeadLetter) {
        let lane = letter.lane().cloned().unwrap_or_else(Lane::unrouted);
        let error = letter.error();
        self.monitor
            .count_failure(&lane, error, |counts| counts.dead += 1);
        let entry = TraceEntry::new(&lane, Outcome::Dead { error })
            .sent_to(letter.destination(), letter.recipient())
            .at_attempt(letter.attempts());
        self.tracer.record(letter.event_id(), entry);
    }
}

fn log_entry(letter: &DeadLetter) -> LogEntry {
    let mut entry =
        LogEntry::new("a delivery is a dead letter", letter.error()).at_attempt(letter.attempts());
    entry.lane = letter.lane().map(Lane::to_string);
    entry.recipient = letter
        .recipient()
        .or(letter.destination())
        .map(String::from);
    entry.event_id = letter.event_id();
    entry
}

/// Appends the letter's line for the default log.
fn write_line(letter: &DeadLetter, out: &mut String) {
    if let Some(notice) = letter.notice() {
        return notice.write_line(out);
    }
    let subject = match letter.event_id() {
        Some(id) => format!("event {id}"),
        None => "a message".into(),
    };
    let content = String::from_utf8_lossy(&letter.content);
    let line = format!(
        "{} {subject} is a dead letter in {}: {}: {}",
        letter.time(),
        letter.place(),
        letter.error(),
        truncate(&content, 1000)
    );
    push_one_line(out, &line);
}
