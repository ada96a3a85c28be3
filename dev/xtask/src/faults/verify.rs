//! Checks that every accepted event has reached each of its destinations, or is a dead letter.

use super::events::{self, MAIL_GROUP_MEMBERS};
use super::jobs::{Jobs, is_of_job};
use super::ledger::Ledger;
use csf_testkit::{Mail, Site};
use serde_json::Value;
use std::collections::HashSet;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

const MAX_EXAMPLES: usize = 8;

/// The result of one run of the harness.
#[derive(Default)]
pub(super) struct Report {
    accepted: u64,
    job_events: usize,
    expected_deliveries: u64,
    dead_letters: u64,
    /// Duplicate mails, which the guarantee allows.
    resent_mails: u64,
    pub(super) lost: u64,
    /// Duplicates in files and tables, which the guarantee forbids.
    duplicated: u64,
    partly_written: u64,
    /// Descriptions of the first few violations.
    pub(super) examples: Vec<String>,
}

impl Report {
    pub(super) fn is_success(&self) -> bool {
        let violations = self.lost + self.duplicated + self.partly_written;
        self.accepted > 0 && violations == 0
    }

    fn add_example(&mut self, example: std::fmt::Arguments<'_>) {
        if self.examples.len() < MAX_EXAMPLES {
            self.examples.push(example.to_string());
        }
    }
}

impl std::fmt::Display for Report {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} events accepted, ", self.accepted)?;
        write!(f, "{} failures and misses of jobs, ", self.job_events)?;
        write!(f, "{} deliveries expected, ", self.expected_deliveries)?;
        write!(f, "{} lost, ", self.lost)?;
        write!(f, "{} duplicated, ", self.duplicated)?;
        write!(f, "{} partly written; ", self.partly_written)?;
        write!(f, "{} dead letters, ", self.dead_letters)?;
        write!(f, "{} mails sent again", self.resent_mails)
    }
}

/// An event as a destination has it. Each constructor returns `None` for input that it cannot
/// parse.
#[derive(Debug)]
struct Delivered {
    id: String,
    text: String,
}

impl Delivered {
    fn new(id: &str, text: &str) -> Self {
        Self {
            id: id.into(),
            text: text.into(),
        }
    }

    fn from_text_line(line: &str) -> Option<Self> {
        let id = line.split(' ').nth(4)?;
        let (_, text) = line.strip_suffix('\n')?.split_once(": ")?;
        Some(Self::new(id, text))
    }

    fn from_json_line(line: &str) -> Option<Self> {
        let event: Value = serde_json::from_str(line.strip_suffix('\n')?).ok()?;
        Some(Self::new(event["id"].as_str()?, event["text"].as_str()?))
    }

    fn from_row(row: &str) -> Option<Self> {
        let (id, text) = row.split_once('|')?;
        Some(Self::new(id, text))
    }

    fn from_mail(mail: &Mail) -> Option<Self> {
        let id = mail.header("X-CSF-Event-Id")?;
        let (_, body) = mail.data.split_once("\r\n\r\n")?;
        Some(Self::new(id, body.lines().next()?))
    }
}

/// A destination, and what it should have received.
struct Destination<'a> {
    /// The destination or recipient, as a dead letter names it.
    name: &'a str,
    /// Returns true if the event with this number is routed here.
    expects: fn(u64) -> bool,
    allows_duplicates: bool,
}

/// Compares the files, the table and the mails with the ledger.
pub(super) fn verify(ledger: &Ledger, jobs: &Jobs, site: &Site, mails: &[Mail]) -> Report {
    let mut verifier = Verifier::new(ledger, site.dead_letters());

    for name in ["logs/mh.log", "logs/mh-audit.log", "logs/all.jsonl"] {
        let file = Destination {
            name,
            expects: |_| true,
            allows_duplicates: false,
        };
        let parse = if name.ends_with(".jsonl") {
            Delivered::from_json_line
        } else {
            Delivered::from_text_line
        };
        let path = site.path(name);
        verifier.check_with_jobs(&file, jobs, log_lines(&path).map(|line| parse(&line)));
    }

    let table = Destination {
        name: "ARCH_NOTIF_DB",
        expects: events::is_critical,
        allows_duplicates: false,
    };
    let rows = site.sql("SELECT event_id, message FROM arch_data;");
    verifier.check_with_jobs(
        &table,
        jobs,
        rows.iter().map(|row| Delivered::from_row(row)),
    );

    for member in MAIL_GROUP_MEMBERS {
        let address = format!("{member}@example.com");
        let mailbox = Destination {
            name: &address,
            expects: events::is_mailed,
            allows_duplicates: true,
        };
        let received = mails
            .iter()
            .filter(|mail| mail.recipients == [address.as_str()]);
        verifier.check(&mailbox, received.map(Delivered::from_mail));
    }
    verifier.report
}

struct Verifier<'a> {
    ledger: &'a Ledger,
    dead_letters: Vec<Value>,
    report: Report,
}

impl<'a> Verifier<'a> {
    fn new(ledger: &'a Ledger, dead_letters: Vec<Value>) -> Self {
        let report = Report {
            accepted: ledger.accepted_count(),
            ..Report::default()
        };
        Self {
            ledger,
            dead_letters,
            report,
        }
    }

    /// Does the same as [`check`](Self::check) for a destination that also gets the events of jobs.
    fn check_with_jobs(
        &mut self,
        destination: &Destination<'_>,
        jobs: &Jobs,
        entries: impl Iterator<Item = Option<Delivered>>,
    ) {
        let mut job_texts = Vec::new();
        let others = entries.filter(|entry| {
            let of_job = entry.as_ref().filter(|entry| is_of_job(&entry.text));
            job_texts.extend(of_job.map(|entry| entry.text.clone()));
            of_job.is_none()
        });
        self.check(destination, others);
        let letters = self
            .dead_letters
            .iter()
            .filter(|letter| letter["destination"] == destination.name);
        let dead_texts =
            Vec::from_iter(letters.filter_map(|letter| letter["event"]["text"].as_str()));
        let report = &mut self.report;
        report.job_events = jobs.expected.len();
        for start in jobs.expected.iter().chain(&jobs.possible) {
            let count = job_texts
                .iter()
                .filter(|text| text.starts_with(start))
                .count();
            match count {
                0 if dead_texts.iter().any(|text| text.starts_with(start)) => continue,
                0 if jobs.expected.contains(start) => report.lost += 1,
                0 | 1 => continue,
                _ => report.duplicated += 1,
            }
            report.add_example(format_args!(
                "{} has {start:?} {count} times",
                destination.name
            ));
        }
    }

    /// Adds one destination to the report. `entries` is everything that was found there.
    fn check(
        &mut self,
        destination: &Destination<'_>,
        entries: impl IntoIterator<Item = Option<Delivered>>,
    ) {
        let name = destination.name;
        let dead_letters = self.dead_letter_numbers(name);
        let report = &mut self.report;

        let mut is_delivered = vec![false; self.ledger.allocated_count() as usize];
        for entry in entries {
            let number = entry
                .as_ref()
                .and_then(|entry| events::number_if_intact(&entry.id, &entry.text));
            let Some(is_seen) = number.and_then(|number| is_delivered.get_mut(number as usize))
            else {
                report.partly_written += 1;
                report.add_example(format_args!("{name} has {entry:?} partly written"));
                continue;
            };
            if !*is_seen {
                *is_seen = true;
            } else if destination.allows_duplicates {
                report.resent_mails += 1;
            } else {
                report.duplicated += 1;
                report.add_example(format_args!("{name} has {entry:?} twice"));
            }
        }

        for number in self.ledger.accepted_numbers() {
            if !(destination.expects)(number) {
                continue;
            }
            report.expected_deliveries += 1;
            if is_delivered[number as usize] {
                continue;
            }
            if dead_letters.contains(&number) {
                report.dead_letters += 1;
            } else {
                report.lost += 1;
                report.add_example(format_args!("{name} lacks event {number}"));
            }
        }
    }

    /// Returns the events that have a dead letter with their whole text for this destination.
    fn dead_letter_numbers(&self, name: &str) -> HashSet<u64> {
        self.dead_letters
            .iter()
            .filter(|letter| letter["recipient"] == name || letter["destination"] == name)
            .filter_map(|letter| {
                let id = letter["event_id"].as_str()?;
                let text = letter["event"]["text"].as_str()?;
                events::number_if_intact(id, text)
            })
            .collect()
    }
}

/// Returns the lines of a log and of its rotated copies, each with its line break.
fn log_lines(log: &Path) -> impl Iterator<Item = String> {
    let name = log.file_name().unwrap().to_str().unwrap();
    let files = std::fs::read_dir(log.parent().unwrap()).unwrap().flatten();
    files
        .filter(move |file| file.file_name().to_string_lossy().starts_with(name))
        .flat_map(|file| file_lines(File::open(file.path()).unwrap()))
}

fn file_lines(file: File) -> impl Iterator<Item = String> {
    let mut reader = BufReader::new(file);
    std::iter::from_fn(move || {
        let mut line = Vec::new();
        if reader.read_until(b'\n', &mut line).unwrap() == 0 {
            return None;
        }
        Some(String::from_utf8_lossy(&line).into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn each_kind_of_violation_is_counted() {
        let mut ledger = Ledger::default();
        ledger.allocate(6);
        ledger.mark_accepted(1..5);
        let text = |number| format!("Starting {}", events::param(number));
        let intact = |number| Some(Delivered::new(&events::id(number), &text(number)));
        let truncated = Some(Delivered::new(&events::id(2), "Starting order"));
        let entries = [intact(1), intact(1), truncated, None, intact(5)];
        let dead_letter = json!({
            "event_id": events::id(3),
            "destination": "file",
            "event": {"text": text(3)},
        });
        let file = Destination {
            name: "file",
            expects: |_| true,
            allows_duplicates: false,
        };

        let mut verifier = Verifier::new(&ledger, vec![dead_letter]);
        verifier.check(&file, entries);

        let report = verifier.report;
        assert_eq!(report.expected_deliveries, 4);
        assert_eq!(report.lost, 2);
        assert_eq!(report.duplicated, 1);
        assert_eq!(report.partly_written, 2);
        assert_eq!(report.dead_letters, 1);
    }
}
