//! Telling `fallback_mail` of dead letters, at most once a minute for each destination.
//!
//! It sends directly and only logs a failure. Nothing here is queued or raised, so it cannot loop.

use super::DeadLetter;
use crate::error_log::ErrorLog;
use csf_clients::internal::{Body, Mail, Mailbox, Smtp};
use csf_core::internal::lock;
use csf_core::internal::text::{cut, one_line};
use csf_core::settings::FallbackMail;
use csf_core::{SettingsError, Timestamp};
use csf_message_handling::{EventId, Lane};
use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

const QUIET: Duration = Duration::from_secs(60);

/// What has happened at one destination since it was last reported.
struct News {
    count: u64,
    first: String,
    not_before: Instant,
}

pub(crate) struct Fallback {
    settings: Option<FallbackMail>,
    by_destination: Mutex<HashMap<String, News>>,
    wake: Notify,
}

impl Fallback {
    pub(crate) fn new(settings: Option<&FallbackMail>) -> Result<Self, SettingsError> {
        for address in settings
            .into_iter()
            .flat_map(|mail| mail.to.iter().chain([&mail.from]))
        {
            let invalid = |error: csf_clients::internal::SendError| {
                SettingsError::invalid("notification.fallback_mail", error.to_string())
            };
            Mailbox::new(address, "").validate().map_err(invalid)?;
        }
        Ok(Self {
            settings: settings.cloned(),
            by_destination: Mutex::default(),
            wake: Notify::new(),
        })
    }

    pub(super) fn tell(&self, letter: &DeadLetter) {
        if self.settings.is_none() {
            return;
        }
        let lane = || {
            letter
                .lane()
                .map_or("the formatter".into(), Lane::to_string)
        };
        let mut all = lock(&self.by_destination);
        let fresh = || News {
            count: 0,
            first: String::new(),
            not_before: Instant::now(),
        };
        let news = all
            .entry(letter.destination().map_or_else(lane, String::from))
            .or_insert_with(fresh);
        if news.count == 0 {
            let mut event = String::new();
            letter
                .notice()
                .inspect(|notice| notice.write_line(&mut event));
            let (place, error) = (one_line(&letter.place()), one_line(letter.error()));
            news.first = format!(
                "Where: {place}\nError: {error}\nEvent: {}",
                cut(&event, 2000)
            );
            self.wake.notify_one();
        }
        news.count += 1;
    }

    /// The news that may be told now, and when to look again.
    fn take_due(&self, now: Instant) -> (Vec<(String, u64, String)>, Option<Instant>) {
        let (mut all, mut due) = (lock(&self.by_destination), Vec::new());
        all.retain(|_, news| news.count > 0 || news.not_before > now);
        for (destination, news) in all.iter_mut().filter(|(_, news)| news.not_before <= now) {
            due.push((
                destination.clone(),
                std::mem::take(&mut news.count),
                std::mem::take(&mut news.first),
            ));
            news.not_before = now + QUIET;
        }
        (
            due,
            all.values()
                .filter(|news| news.count > 0)
                .map(|news| news.not_before)
                .min(),
        )
    }

    /// Once `finish` is cancelled, it sends what is due and ends.
    pub(crate) async fn run(&self, smtp: &Smtp, errors: &ErrorLog, finish: &CancellationToken) {
        let Some(settings) = &self.settings else {
            return;
        };
        loop {
            let is_last = finish.is_cancelled();
            let (due, next) = self.take_due(Instant::now());
            for (destination, count, first) in due {
                for to in &settings.to {
                    if let Err(failure) = smtp
                        .send(&mail(settings, to, &destination, count, &first))
                        .await
                    {
                        errors
                            .write(format!("cannot send the fallback mail to {to}: {failure}"))
                            .await;
                    }
                }
            }
            tokio::select! {
                () = finish.cancelled() => if is_last { return },
                () = self.wake.notified() => {}
                () = tokio::time::sleep_until(next.unwrap_or_else(|| Instant::now() + QUIET)) => {}
            }
        }
    }
}

fn mail(settings: &FallbackMail, to: &str, destination: &str, count: u64, first: &str) -> Mail {
    let what = format!(
        "{count} new dead letter{} for {}",
        if count == 1 { "" } else { "s" },
        one_line(destination)
    );
    Mail {
        from: Mailbox::new(&settings.from, ""),
        to: Mailbox::new(to, ""),
        subject: if settings.subject.is_empty() {
            what.clone()
        } else {
            format!("{}: {what}", settings.subject)
        },
        body: Body::Text(format!(
            "{what}. The first:\n\n{first}\n\n`csf dead list` shows them, and `csf dead replay` sends them again.\n"
        )),
        id: EventId::generate().to_string(),
        date: Timestamp::now(),
        headers: Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use csf_message_handling::Notice;
    use csf_message_handling::internal::NoticeExt;

    #[test]
    fn each_destination_is_reported_once_a_minute_with_its_count() {
        let mut settings = FallbackMail::default();
        (settings.from, settings.to) = (
            "csf@example.com".into(),
            vec!["Ops <ops@example.com>".into()],
        );
        let fallback = Fallback::new(Some(&settings)).unwrap();
        let die = |at| {
            fallback.tell(&DeadLetter::failed(
                &Lane::new("EM", "A"),
                Some(at),
                None,
                &Notice::test("x"),
                "550",
                1,
            ))
        };
        let counts = |now| {
            fallback
                .take_due(now)
                .0
                .into_iter()
                .map(|(at, count, _)| (at, count))
                .collect::<Vec<_>>()
        };
        die("TEAM");
        let start = Instant::now();
        assert_eq!(counts(start), [("TEAM".into(), 1)]);
        ["TEAM", "TEAM", "OTHER"].into_iter().for_each(die);
        assert_eq!(counts(start + QUIET / 2), [("OTHER".into(), 1)]);
        assert_eq!(counts(start + QUIET), [("TEAM".into(), 2)]);
        assert_eq!(counts(start + QUIET * 3), []);
    }
}
