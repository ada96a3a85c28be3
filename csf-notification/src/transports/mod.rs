//! The built-in transports, and which one a lane uses.

mod database;
pub(crate) mod file;
pub(crate) mod mail;
pub(crate) mod snmp;
mod webhook;

use crate::directory::{Directory, key};
use crate::transport::{Guarded, catching};
use crate::{Attempt, Failure, NotificationError, Transport};
use csf_clients::internal::Smtp;
use csf_core::Settings;
use csf_data_access::Datasources;
use csf_data_access::internal::Watched;
use csf_message_handling::internal::LaneExt;
use csf_message_handling::{Lane, Notice};
use database::DatabaseTransport;
use file::{FileTransport, OpenFiles};
use mail::{MailTransport, Style};
use std::collections::HashMap;
use std::sync::Arc;

/// An event in few words, the most useful first.
fn headline(notice: &Notice<'_>) -> String {
    let source = if notice.source().is_empty() {
        String::new()
    } else {
        format!(" ({})", notice.source())
    };
    format!(
        "{} {:04} {}{source}",
        notice.severity(),
        notice.code(),
        notice.text()
    )
}

/// A transport that takes many events at once, and whose own file or table is its record of
/// success.
#[derive(Clone)]
pub(crate) enum Bulk {
    File(Arc<FileTransport>),
    Database(Arc<DatabaseTransport>),
}

impl Bulk {
    /// Whether the tables have all that a destination needs.
    pub(crate) fn look_up(&self, destination: &str) -> Result<(), Failure> {
        if let Self::Database(databases) = self {
            databases.describe(destination).map(drop)
        } else {
            Ok(())
        }
    }

    /// All or nothing. The database's future is some 50 KB, which every lane to a file would carry
    /// if it were not boxed.
    pub(crate) async fn deliver(
        &self,
        destination: &str,
        notices: &[Notice<'_>],
    ) -> Result<(), Failure> {
        match self {
            Self::File(files) => catching(files.deliver(destination, notices)).await,
            Self::Database(databases) => {
                catching(Box::pin(databases.deliver(destination, notices))).await
            }
        }
    }
}

#[derive(Clone)]
pub(crate) enum Way {
    Bulk(Bulk),
    Addressed(Arc<dyn Guarded>),
}

impl Way {
    /// Where a destination leads, found without connecting to anything.
    pub(crate) fn resolve(&self, destination: &str) -> Result<Vec<String>, Failure> {
        match self {
            Self::Bulk(Bulk::File(files)) => {
                Ok(vec![files.path(destination)?.display().to_string()])
            }
            Self::Bulk(Bulk::Database(databases)) => Ok(vec![databases.describe(destination)?]),
            Self::Addressed(transport) => transport.recipients(destination),
        }
    }

    pub(crate) async fn probe(&self, destination: &str) -> Result<(), Failure> {
        match self {
            Self::Bulk(Bulk::File(files)) => files.probe(destination),
            Self::Bulk(Bulk::Database(databases)) => databases.probe(destination).await,
            Self::Addressed(transport) => transport.probe(destination).await,
        }
    }
}

pub(crate) type Custom = Vec<(String, Arc<dyn Guarded>)>;

pub(crate) struct Transports {
    by_letters: HashMap<String, Way>,
    default_log: Arc<FileTransport>,
    pub(crate) files: Arc<OpenFiles>,
    pub(crate) smtp: Arc<Smtp>,
}

impl Transports {
    pub(crate) fn new(
        settings: &Settings,
        datasources: &Datasources,
        directory: &Watched<Directory>,
        custom: Custom,
    ) -> Result<Self, NotificationError> {
        let (codes, files) = (
            &settings.notification.transport_codes,
            Arc::<OpenFiles>::default(),
        );
        let smtp = Arc::new(Smtp::new(&settings.smtp)?);
        let mail = |style| {
            Way::Addressed(Arc::new(MailTransport::new(
                smtp.clone(),
                directory.clone(),
                style,
            )))
        };
        let database = DatabaseTransport::new(settings, datasources.clone(), directory.clone());
        let built_in = [
            (
                &codes.file,
                Way::Bulk(Bulk::File(Arc::new(FileTransport::confined(
                    settings,
                    files.clone(),
                )))),
            ),
            (
                &codes.database,
                Way::Bulk(Bulk::Database(Arc::new(database))),
            ),
            (&codes.mail, mail(Style::Mail)),
            (
                &codes.pager,
                mail(Style::Page(settings.notification.pager_length as usize)),
            ),
            (
                &codes.webhook,
                Way::Addressed(Arc::new(webhook::WebhookTransport::new(
                    &settings.webhooks,
                )?)),
            ),
            (
                &codes.snmp,
                Way::Addressed(Arc::new(snmp::SnmpTransport::new(&settings.snmp)?)),
            ),
        ];
        let mut by_letters: HashMap<_, _> = built_in
            .into_iter()
            .map(|(letters, way)| (key(letters), way))
            .collect();
        by_letters.extend(
            custom
                .into_iter()
                .map(|(letters, transport)| (key(&letters), Way::Addressed(transport))),
        );
        Ok(Self {
            by_letters,
            default_log: Arc::new(FileTransport::unconfined(files.clone())),
            files,
            smtp,
        })
    }

    pub(crate) fn way(&self, lane: &Lane) -> Way {
        if *lane == Lane::unrouted() {
            return Way::Bulk(Bulk::File(self.default_log.clone()));
        }
        let unknown = || Way::Addressed(Arc::new(Unknown(lane.transport().into())));
        self.by_letters
            .get(lane.transport())
            .cloned()
            .unwrap_or_else(unknown)
    }
}

/// Stands in for letters that no transport has, so that their backlog becomes dead letters.
struct Unknown(String);

impl Unknown {
    fn failure(&self) -> Failure {
        Failure::permanent(format_args!(
            "this notifier has no transport {}; see notification.transport_codes",
            self.0
        ))
    }
}

impl Transport for Unknown {
    async fn deliver(&self, _: &Attempt<'_>) -> Result<String, Failure> {
        Err(self.failure())
    }

    fn recipients(&self, _: &str) -> Result<Vec<String>, Failure> {
        Err(self.failure())
    }
}
