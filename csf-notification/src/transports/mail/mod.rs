//! `EM` and `PG`: one mail, or one short page, for each member of a group.

mod compose;
#[cfg(test)]
mod tests;

use super::registry::BuiltIn;
use crate::directory::Directory;
use crate::failure::Failure;
use crate::transport::{Attempt, Transport};
use compose::{Composer, Style};
use csf_clients::internal::{Mailbox, Smtp};
use csf_data_access::internal::Watched;
use std::sync::Arc;
use std::time::Duration;

pub(super) const BUILT_IN: BuiltIn = BuiltIn {
    register: |dependencies, transports| {
        let settings = &dependencies.settings.notification;
        let with_style = |style| MailTransport {
            smtp: dependencies.smtp.clone(),
            directory: dependencies.directory.clone(),
            composer: Composer {
                style,
                default_sender: dependencies.smtp.default_sender().clone(),
                http: dependencies.settings.http.clone(),
            },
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
        let mail = self.composer.compose(attempt, group.info, to);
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

    fn concurrency(&self) -> usize {
        self.smtp.connections()
    }

    fn timeout(&self) -> Duration {
        self.smtp.max_send_time()
    }
}
