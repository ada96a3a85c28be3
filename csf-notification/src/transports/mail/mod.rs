//! `EM` and `PG`: one mail, or one short page, for each member of a group.

mod compose;
#[cfg(test)]
mod tests;

use super::registry::BuiltIn;
use crate::directory::Directory;
use crate::failure::Failure;
use crate::pace::{Pace, SendLimits};
use crate::transport::{Attempt, Transport, WithLimits};
use compose::{Composer, Style};
use csf_clients::internal::{Mailbox, Smtp};
use csf_data_access::internal::Watched;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(super) const BUILT_IN: BuiltIn = BuiltIn {
    register: |dependencies, transports| {
        let settings = &dependencies.settings.notification;
        // Mails and pages go to the same server.
        let pace = Arc::<Mutex<Pace>>::default();
        let with_style = |style| WithLimits {
            transport: MailTransport {
                smtp: dependencies.smtp.clone(),
                directory: dependencies.directory.clone(),
                composer: Composer {
                    style,
                    http: dependencies.settings.http.clone(),
                },
                pace: pace.clone(),
            },
            limits: MailTransport::limits,
        };
        let max_chars = settings.pager_length as usize;
        transports.add(&settings.transport_codes.mail, with_style(Style::Mail));
        transports.add(
            &settings.transport_codes.pager,
            with_style(Style::Page { max_chars }),
        );
        Ok(())
    },
    #[cfg(test)]
    fixture: tests::fixture,
};

struct MailTransport {
    smtp: Arc<Smtp>,
    directory: Watched<Directory>,
    composer: Composer,
    pace: Arc<Mutex<Pace>>,
}

impl MailTransport {
    fn limits(&self, _: &str) -> SendLimits {
        SendLimits {
            concurrency: self.smtp.connections(),
            interval: self.smtp.interval(),
            shared_pace: Some(self.pace.clone()),
        }
    }
}

impl Transport for MailTransport {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        let directory = self.directory.get();
        let group = directory.group(attempt.destination())?;
        let is_recipient =
            |member: &&Mailbox| member.address.eq_ignore_ascii_case(attempt.recipient());
        let to = match group.members.iter().find(is_recipient) {
            Some(member) => member.clone(),
            None => Mailbox::new(attempt.recipient(), ""),
        };
        let from = group
            .info
            .from
            .clone()
            .unwrap_or_else(|| self.smtp.default_sender());
        let mail = self
            .composer
            .compose(attempt, &group.info.subject, from, to);
        Ok(self.smtp.send(&mail).await?)
    }

    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        let directory = self.directory.get();
        let members = directory.group(destination)?.members;
        Ok(members
            .iter()
            .map(|member| member.address.clone())
            .collect())
    }

    async fn probe(&self, _: &str) -> Result<(), Failure> {
        Ok(self.smtp.probe().await?)
    }

    fn timeout(&self) -> Duration {
        self.smtp.max_send_time()
    }
}
