//! Telling `notification.fallback_mail` of dead letters, at most once a minute for each
//! destination.
//!
//! The mail is sent directly, and a failure is only logged. Nothing here is queued or raised, so a
//! broken mail server cannot cause a loop.

use super::DeadLetter;
use crate::error_log::{ErrorLog, LogEntry};
use csf_clients::internal::{Body, Mail, Mailbox, Smtp};
use csf_core::internal::lock;
use csf_core::internal::text::{one_line, truncate};
use csf_core::settings::FallbackMail;
use csf_core::{SettingsError, Timestamp};
use csf_message_handling::EventId;
use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

const MIN_INTERVAL: Duration = Duration::from_secs(60);

/// The dead letters of one destination since it was last reported.
struct Pending {
    count: u64,
    /// A description of the first of them.
    first: String,
    not_before: Instant,
}

/// What one mail says.
struct Report {
    destination: String,
    count: u64,
    first: String,
}

pub(crate) struct AlertMail {
    settings: Option<FallbackMail>,
    by_destination: Mutex<HashMap<String, Pending>>,
    added: Notify,
}

impl AlertMail {
    pub(crate) fn new(settings: Option<&FallbackMail>) -> Result<Self, SettingsError> {
        if let Some(settings) = settings {
            for mailbox in recipients(settings).chain([Mailbox::new(&settings.from, "")]) {
                if let Err(error) = mailbox.validate() {
                    return Err(SettingsError::invalid(
                        "notification.fallback_mail",
                        error.to_string(),
                    ));
                }
            }
        }
        Ok(Self {
            settings: settings.cloned(),
            by_destination: Mutex::default(),
            added: Notify::new(),
        })
    }

    /// Counts a dead letter for its destination's next mail.
    pub(super) fn add(&self, letter: &DeadLetter) {
        if self.settings.is_none() {
            return;
        }
        let destination = letter
            .destination()
            .map_or_else(|| letter.lane_name(), String::from);
        let mut by_destination = lock(&self.by_destination);
        let pending = by_destination
            .entry(destination)
            .or_insert_with(|| Pending {
                count: 0,
                first: String::new(),
                not_before: Instant::now(),
            });
        if pending.count == 0 {
            pending.first = describe_letter(letter);
            self.added.notify_one();
        }
        pending.count += 1;
    }

    fn take_due(&self, now: Instant) -> Vec<Report> {
        let mut by_destination = lock(&self.by_destination);
        by_destination.retain(|_, pending| pending.count > 0 || pending.not_before > now);
        let mut reports = Vec::new();
        for (destination, pending) in by_destination.iter_mut() {
            if pending.not_before <= now {
                reports.push(Report {
                    destination: destination.clone(),
                    count: std::mem::take(&mut pending.count),
                    first: std::mem::take(&mut pending.first),
                });
                pending.not_before = now + MIN_INTERVAL;
            }
        }
        reports
    }

    fn next_due(&self) -> Instant {
        let by_destination = lock(&self.by_destination);
        let waiting = by_destination.values().filter(|pending| pending.count > 0);
        let next = waiting.map(|pending| pending.not_before).min();
        next.unwrap_or_else(|| Instant::now() + MIN_INTERVAL)
    }

    /// Runs until `stop` is cancelled, and then sends what is due.
    pub(crate) async fn run(&self, smtp: &Smtp, errors: &ErrorLog, stop: &CancellationToken) {
        let Some(settings) = &self.settings else {
            return;
        };
        loop {
            let is_last_pass = stop.is_cancelled();
            for report in self.take_due(Instant::now()) {
                for to in recipients(settings) {
                    if let Err(error) = smtp.send(&compose(settings, &to, &report)).await {
                        let mut entry = LogEntry::new("cannot send the fallback mail", error);
                        entry.recipient = Some(to.address);
                        errors.write(entry).await;
                    }
                }
            }
            if is_last_pass {
                return;
            }
            tokio::select! {
                () = stop.cancelled() => {}
                () = self.added.notified() => {}
                () = tokio::time::sleep_until(self.next_due()) => {}
            }
        }
    }
}

fn recipients(settings: &FallbackMail) -> impl Iterator<Item = Mailbox> {
    settings.to.iter().flat_map(|cell| Mailbox::list(cell, ""))
}

fn describe_letter(letter: &DeadLetter) -> String {
    let mut event = String::new();
    if let Some(notice) = letter.notice() {
        notice.write_line(&mut event);
    }
    let place = one_line(&letter.place());
    let error = one_line(letter.error());
    format!(
        "Where: {place}\nError: {error}\nEvent: {}",
        truncate(&event, 2000)
    )
}

fn compose(settings: &FallbackMail, to: &Mailbox, report: &Report) -> Mail {
    let Report {
        destination,
        count,
        first,
    } = report;
    let plural = if *count == 1 { "" } else { "s" };
    let summary = format!(
        "{count} new dead letter{plural} for {}",
        one_line(destination)
    );
    let text = format!(
        "{summary}. The first:\n\n{first}\n\n\
         `csf dead list` shows them, and `csf dead replay` sends them again.\n"
    );
    Mail {
        from: Mailbox::new(&settings.from, ""),
        to: to.clone(),
        subject: match settings.subject.as_str() {
            "" => summary,
            prefix => format!("{prefix}: {summary}"),
        },
        body: Body::Text(text),
        id: EventId::generate().to_string(),
        date: Timestamp::now(),
        headers: Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use csf_message_handling::internal::NoticeExt;
    use csf_message_handling::{Lane, Notice};

    #[test]
    fn each_destination_is_reported_once_a_minute_with_its_count() {
        let mut settings = FallbackMail::default();
        settings.from = "csf@example.com".into();
        settings.to = vec!["Ops <ops@example.com>".into()];
        let alerts = AlertMail::new(Some(&settings)).unwrap();
        let lane = Lane::new("EM", "A");
        let add = |destination| {
            let notice = Notice::for_test_delivery("x");
            alerts.add(&DeadLetter::failed(
                &lane,
                Some(destination),
                None,
                &notice,
                "550",
                1,
            ));
        };
        let due = |now| -> Vec<String> {
            let summary = |report: &Report| format!("{} for {}", report.count, report.destination);
            alerts.take_due(now).iter().map(summary).collect()
        };
        add("TEAM");
        let start = Instant::now();
        assert_eq!(due(start), ["1 for TEAM"]);
        add("TEAM");
        add("TEAM");
        add("OTHER");
        assert_eq!(due(start + MIN_INTERVAL / 2), ["1 for OTHER"]);
        assert_eq!(due(start + MIN_INTERVAL), ["2 for TEAM"]);
        assert_eq!(due(start + MIN_INTERVAL * 3), [""; 0]);
    }
}
