//! Which transport each lane uses.

use crate::directory::{Directory, normalize};
use crate::error::NotificationError;
use crate::failure::Failure;
use crate::open_files::OpenFiles;
use crate::transport::{Attempt, BulkTransport, DynTransport, Transport};
use csf_clients::internal::Smtp;
use csf_core::Settings;
use csf_core::internal::KnownSettings;
use csf_data_access::Datasources;
use csf_data_access::internal::Watched;
use csf_message_handling::Lane;
use csf_message_handling::internal::LaneExt;
use std::collections::HashMap;
use std::sync::Arc;

/// What a built-in transport is made from.
pub(crate) struct Dependencies<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) datasources: &'a Datasources,
    pub(crate) directory: &'a Watched<Directory>,
    /// Dead letters use the same files and the same mail server as the transports.
    pub(crate) files: Arc<OpenFiles>,
    pub(crate) smtp: Arc<Smtp>,
}

impl<'a> Dependencies<'a> {
    pub(crate) fn new(
        settings: &'a Settings,
        datasources: &'a Datasources,
        directory: &'a Watched<Directory>,
    ) -> Result<Self, NotificationError> {
        settings.require_known(&["notification", "smtp", "snmp", "webhooks", "tables"])?;
        let smtp = Arc::new(Smtp::new(settings)?);
        Ok(Self {
            settings,
            datasources,
            directory,
            files: Arc::default(),
            smtp,
        })
    }
}

/// What the folder of a built-in transport exports.
pub(super) struct BuiltIn {
    /// Reads the transport's settings, and adds the transport under its code.
    pub(super) register: fn(&Dependencies<'_>, &mut Transports) -> Result<(), NotificationError>,
    /// Starts a receiver for the conformance suite.
    #[cfg(test)]
    pub(super) fixture: fn() -> csf_testkit::conformance::Fixture,
}

/// A transport of the user's own, with its code in `notif_trans_code`.
#[derive(Clone)]
pub(crate) struct CustomTransport {
    pub(crate) code: String,
    pub(crate) transport: Arc<dyn DynTransport>,
}

#[derive(Clone)]
pub(crate) enum TransportKind {
    /// The transport takes many events at once: a file or a table.
    Bulk(Arc<dyn BulkTransport>),
    /// The transport takes one event for one recipient.
    Addressed(Arc<dyn DynTransport>),
}

impl TransportKind {
    pub(crate) fn is_bulk(&self) -> bool {
        matches!(self, Self::Bulk(_))
    }

    /// Returns the recipients, the file or the table behind a destination. It connects to nothing.
    pub(crate) fn resolve(&self, destination: &str) -> Result<Vec<String>, Failure> {
        match self {
            Self::Bulk(transport) => Ok(vec![transport.describe(destination)?]),
            Self::Addressed(transport) => transport.recipients(destination),
        }
    }

    pub(crate) async fn probe(&self, destination: &str) -> Result<(), Failure> {
        match self {
            Self::Bulk(transport) => transport.probe(destination).await,
            Self::Addressed(transport) => transport.probe(destination).await,
        }
    }

    /// Makes one attempt with one event, and returns the receiver's reply.
    pub(crate) async fn deliver_one(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        match self {
            Self::Bulk(transport) => {
                transport
                    .deliver(attempt.destination(), &[*attempt.notice()])
                    .await?;
                Ok("written".into())
            }
            Self::Addressed(transport) => transport.deliver(attempt).await,
        }
    }
}

pub(crate) struct Transports {
    by_code: HashMap<String, TransportKind>,
    /// The transport of the events that no route matches.
    default_log: TransportKind,
}

impl Transports {
    pub(super) fn new(default_log: impl BulkTransport + 'static) -> Self {
        Self {
            by_code: HashMap::new(),
            default_log: TransportKind::Bulk(Arc::new(default_log)),
        }
    }

    pub(super) fn insert(&mut self, code: &str, transport: TransportKind) {
        self.by_code.insert(normalize(code), transport);
    }

    pub(super) fn add(&mut self, code: &str, transport: impl DynTransport + 'static) {
        self.insert(code, TransportKind::Addressed(Arc::new(transport)));
    }

    pub(super) fn add_bulk(&mut self, code: &str, transport: impl BulkTransport + 'static) {
        self.insert(code, TransportKind::Bulk(Arc::new(transport)));
    }

    #[cfg(test)]
    pub(super) fn codes(&self) -> impl Iterator<Item = &String> {
        self.by_code.keys()
    }

    pub(crate) fn for_lane(&self, lane: &Lane) -> TransportKind {
        if *lane == Lane::unrouted() {
            return self.default_log.clone();
        }
        match self.by_code.get(lane.transport()) {
            Some(transport) => transport.clone(),
            None => TransportKind::Addressed(Arc::new(UnknownTransport {
                code: lane.transport().into(),
            })),
        }
    }
}

/// Stands in for a code that no transport has, so that the lane's backlog becomes dead letters.
struct UnknownTransport {
    code: String,
}

impl UnknownTransport {
    fn failure(&self) -> Failure {
        Failure::permanent(format_args!(
            "this notifier has no transport {}; see notification.transport_codes",
            self.code
        ))
    }
}

impl Transport for UnknownTransport {
    async fn deliver(&self, _: &Attempt<'_>) -> Result<String, Failure> {
        Err(self.failure())
    }

    fn recipients(&self, _: &str) -> Result<Vec<String>, Failure> {
        Err(self.failure())
    }
}
