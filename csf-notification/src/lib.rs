//! The service that formats queued events and delivers them: to files, databases, mail, pagers,
//! SNMP and webhooks.
//!
//! A transport says how an attempt went, and its lane decides what follows. Retrying, giving up and
//! dead letters are the same for every transport, including one of your own.
//!
//! ```no_run
//! use csf_notification::{Attempt, Failure, Notifier, Transport};
//!
//! struct Console;
//!
//! impl Transport for Console {
//!     async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
//!         println!("{:?} for {}", attempt.notice().text(), attempt.recipient());
//!         Ok("printed".into())
//!     }
//! }
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let notifier = Notifier::new(&csf_core::Settings::load()?).transport("TTY", Console);
//! notifier.run(async { _ = tokio::signal::ctrl_c().await }).await?;
//! # Ok(()) }
//! ```

mod addressed;
mod catalogue;
mod control;
mod dead;
mod digest;
mod directory;
mod error;
mod error_log;
mod event_log;
mod failure;
mod formatting;
mod inspect;
mod lane_queue;
mod lane_state;
mod lanes;
mod monitor;
mod open_files;
mod pace;
mod policy;
mod queues;
mod service;
mod silence;
mod silences;
mod tasks;
mod trace;
mod transport;
mod transports;

pub use csf_message_handling::{Digest, Lane, Notice, SampleNotice};
pub use dead::{DeadFilter, DeadLetter, DeadLetterScan, DeadLetters, ReplayReport};
pub use error::NotificationError;
pub use failure::Failure;
pub use inspect::{
    ChannelTest, ExplainedRoute, Explanation, History, Inspector, NearMiss, TestResult,
};
pub use monitor::Counts;
pub use service::{Notifier, Role};
pub use silence::Silence;
pub use silences::Silences;
pub use trace::TraceEntry;
pub use transport::{Attempt, Transport};

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::catalogue::read_catalogue;
    pub use crate::dead::{DeadLetterPage, DeadLetterScanExt};
    pub use crate::event_log::{
        Cursor, EventFilter, EventLog, Follower, Found, LoggedEvent, Order,
    };
    pub use crate::inspect::{CheckTables, HistoryWithin, InspectorExt, QueueState, Queues};
    pub use crate::monitor::{LaneActivity, Monitor};
    pub use crate::service::NotifierExt;
    pub use crate::silence::SilenceExt;
    pub use crate::tasks::{TaskPanicked, Tasks};
    pub use crate::transports::snmp::target::with_port as snmp_address;
    pub use crate::transports::snmp::{snmp_engine_id, snmp_mib};
}
