//! `EM` and `PG`: one mail for each member of a group.

mod compose;

pub(crate) use compose::Style;

use crate::directory::Directory;
use crate::{Attempt, Failure, Transport};
use csf_clients::internal::{Mailbox, Smtp};
use csf_data_access::internal::Watched;
use std::sync::Arc;
use std::time::Duration;

pub(super) struct MailTransport {
    smtp: Arc<Smtp>,
    directory: Watched<Directory>,
    style: Style,
}

impl MailTransport {
    pub(super) fn new(smtp: Arc<Smtp>, directory: Watched<Directory>, style: Style) -> Self {
        Self {
            smtp,
            directory,
            style,
        }
    }
}

impl Transport for MailTransport {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        let directory = self.directory.get();
        let (group, members) = directory.group(attempt.destination())?;
        let member = members
            .iter()
            .find(|member| member.address.eq_ignore_ascii_case(attempt.recipient()));
        let to = member
            .cloned()
            .unwrap_or_else(|| Mailbox::new(attempt.recipient(), ""));
        Ok(self
            .smtp
            .send(&compose::compose(attempt, group, to, self.style))
            .await?)
    }

    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        Ok(self
            .directory
            .get()
            .group(destination)?
            .1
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
