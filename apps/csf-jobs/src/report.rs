//! What a job says of one of its runs. On the queue, a report is this struct as JSON.

use crate::JobError;
use csf_core::Timestamp;
use csf_message_handling::EventId;
use serde::{Deserialize, Serialize};

/// How much of the end of a run's output is kept.
pub const MAX_OUTPUT_BYTES: usize = 4096;
const MAX_NAME_BYTES: usize = 100;

/// What has happened to a run.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// The run has started.
    Start,
    /// The run has started, is still going, and will say so again in a minute.
    Alive,
    /// The run has ended well.
    Success,
    /// The run has ended badly.
    Failure,
    /// The run did not start, since the one before it was still going.
    Skipped,
    /// This is only a text to keep.
    Log,
}

/// One report. A field that is added later must have a default.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Report {
    /// Tells a report that is delivered twice from two reports.
    pub id: EventId,
    /// The job's name.
    pub job: String,
    /// What has happened.
    pub kind: Kind,
    /// Pairs a start with its end. Without it, an end belongs to the latest start that has none.
    pub run: Option<EventId>,
    /// The sender's time. It is set only in a spool, since the queue's clock is more reliable.
    pub spooled_at: Option<Timestamp>,
    /// The time since the run's start, if the sender knows it.
    pub elapsed_ms: Option<u64>,
    /// The machine that runs the job.
    #[serde(default)]
    pub host: String,
    /// Why the run failed, such as `exit status 3`.
    #[serde(default)]
    pub detail: String,
    /// The end of the run's output.
    #[serde(default)]
    pub output: String,
    /// The job's settings, as the flags of `csf run` give them.
    #[serde(default)]
    pub settings: Vec<(String, String)>,
}

impl Report {
    /// Makes a report with a new id and no details.
    pub fn new(job: &str, kind: Kind) -> Self {
        Self {
            id: EventId::generate(),
            job: job.trim().into(),
            kind,
            run: None,
            spooled_at: None,
            elapsed_ms: None,
            host: String::new(),
            detail: String::new(),
            output: String::new(),
            settings: Vec::new(),
        }
    }

    /// Keeps the end of a run's output, as text.
    pub fn set_output(&mut self, bytes: &[u8]) {
        let end = &bytes[bytes.len().saturating_sub(MAX_OUTPUT_BYTES)..];
        // The cut may have gone through a character.
        let rest_of_character = end.iter().take(3).take_while(|byte| *byte & 0xc0 == 0x80);
        let text = plain_text(&String::from_utf8_lossy(&end[rest_of_character.count()..]));
        let start = text.ceil_char_boundary(text.len().saturating_sub(MAX_OUTPUT_BYTES));
        self.output = text[start..].trim_end().into();
    }
}

/// Drops a terminal's colours and other control characters. Postgres could not store a NUL.
pub(crate) fn plain_text(text: &str) -> String {
    let mut plain = String::new();
    let mut letters = text.chars().peekable();
    while let Some(letter) = letters.next() {
        match letter {
            '\x1b' if letters.next_if_eq(&'[').is_some() => {
                letters.find(|letter| !(' '..='?').contains(letter));
            }
            '\r' if letters.peek() == Some(&'\n') => {}
            '\r' | '\n' => plain.push('\n'),
            _ if letter.is_control() && letter != '\t' => plain.push(char::REPLACEMENT_CHARACTER),
            _ => plain.push(letter),
        }
    }
    plain
}

/// Checks the name of a job.
///
/// # Errors
///
/// Fails unless the name has 1 to 100 bytes and no control character.
pub fn check_name(name: &str) -> Result<(), JobError> {
    if (1..=MAX_NAME_BYTES).contains(&name.trim().len()) && !name.contains(char::is_control) {
        return Ok(());
    }
    Err(JobError::invalid(format!(
        "a job's name has 1 to {MAX_NAME_BYTES} bytes and no control character"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(output: &[u8]) -> String {
        let mut report = Report::new("a", Kind::Failure);
        report.set_output(output);
        report.output
    }

    #[test]
    fn the_end_of_the_output_is_kept_as_plain_text() {
        assert_eq!(
            kept(b"\x1b[1;31mno\x1b[0m\r\n1%\r2%\0\xff\n"),
            "no\n1%\n2%\u{fffd}\u{fffd}"
        );
        assert_eq!(kept("€".repeat(2000).as_bytes()), "€".repeat(1365));
        assert!(kept(&[0xff; 9000]).len() <= MAX_OUTPUT_BYTES);
    }
}
