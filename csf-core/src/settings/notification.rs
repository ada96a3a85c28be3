use super::paths::resolve_paths_in_fields;
use super::{DEFAULT_DATASOURCE, duration};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;

const DAY: Duration = Duration::from_secs(24 * 3600);

/// `[notification]`: delivering events.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NotificationSettings {
    /// The datasource with the destinations and the trace.
    pub datasource: String,
    /// The name that the queues of the lanes and the dead letters start with.
    pub queue: String,
    /// The folders that file destinations may lie in.
    pub file_roots: Vec<PathBuf>,
    /// Where each error is written.
    pub error_log: PathBuf,
    /// Where events with no route, and dead letters, are written as text.
    pub default_log: PathBuf,
    /// Where dead letters are written as JSON Lines.
    pub backup_file: PathBuf,
    /// Where the last good copy of the tables is kept.
    pub state_folder: PathBuf,
    /// The maximum number of characters in a pager message.
    pub pager_length: u32,
    /// How much may wait in one lane before its new deliveries become dead letters.
    pub lane_quota: LaneQuota,
    /// How long the history of attempts is kept.
    #[serde(with = "duration")]
    pub trace_retention: Duration,
    /// How long the event log keeps an event. If this is unset, no event is deleted.
    #[serde(with = "duration::optional")]
    pub event_retention: Option<Duration>,
    /// When a failed delivery is tried again.
    pub retry: RetrySettings,
    /// Who is mailed about dead letters.
    pub fallback_mail: Option<FallbackMail>,
    /// This site's codes for the built-in transports.
    pub transport_codes: TransportCodes,
}

resolve_paths_in_fields!(NotificationSettings {
    datasource,
    queue,
    file_roots,
    error_log,
    default_log,
    backup_file,
    state_folder,
    pager_length,
    lane_quota,
    trace_retention,
    event_retention,
    retry,
    fallback_mail,
    transport_codes,
});

impl Default for NotificationSettings {
    fn default() -> Self {
        Self {
            datasource: DEFAULT_DATASOURCE.into(),
            queue: "NotifQueue".into(),
            file_roots: vec!["logs".into()],
            error_log: "logs/errors.log".into(),
            default_log: "logs/undelivered.log".into(),
            backup_file: "logs/backup.jsonl".into(),
            state_folder: "data/notifier".into(),
            pager_length: 160,
            lane_quota: LaneQuota::default(),
            trace_retention: 7 * DAY,
            event_retention: None,
            retry: RetrySettings::default(),
            fallback_mail: None,
            transport_codes: TransportCodes::default(),
        }
    }
}

/// `notification.lane_quota`
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LaneQuota {
    /// The quota in queue messages, each of which holds from one event to several hundred.
    pub messages: u32,
    /// The quota in MiB of stored data.
    pub mib: u32,
}

resolve_paths_in_fields!(LaneQuota { messages, mib });

impl Default for LaneQuota {
    fn default() -> Self {
        Self {
            messages: 2_000_000,
            mib: 4096,
        }
    }
}

/// `notification.retry`
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RetrySettings {
    /// The delay after the first failure; each further one doubles it.
    #[serde(with = "duration")]
    pub first: Duration,
    /// The maximum delay between two attempts.
    #[serde(with = "duration")]
    pub longest: Duration,
    /// The age at which a delivery that still fails becomes a dead letter.
    #[serde(with = "duration")]
    pub give_up_after: Duration,
}

resolve_paths_in_fields!(RetrySettings {
    first,
    longest,
    give_up_after,
});

impl Default for RetrySettings {
    fn default() -> Self {
        Self {
            first: Duration::from_secs(1),
            longest: Duration::from_secs(300),
            give_up_after: DAY,
        }
    }
}

/// `notification.fallback_mail`
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct FallbackMail {
    /// The sender: `address` or `Name <address>`.
    pub from: String,
    /// The start of the subject.
    pub subject: String,
    /// The recipients, written like the sender.
    pub to: Vec<String>,
}

resolve_paths_in_fields!(FallbackMail { from, subject, to });

/// `[notification.transport_codes]`: the code of each built-in transport.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TransportCodes {
    /// `DB` by default.
    pub database: String,
    /// `FF` by default.
    pub file: String,
    /// `EM` by default.
    pub mail: String,
    /// `SNMP` by default.
    pub snmp: String,
    /// `PG` by default.
    pub pager: String,
    /// `HTTP` by default.
    pub webhook: String,
    /// `CASE` by default.
    pub case: String,
}

resolve_paths_in_fields!(TransportCodes {
    database,
    file,
    mail,
    snmp,
    pager,
    webhook,
    case,
});

impl Default for TransportCodes {
    fn default() -> Self {
        Self {
            database: "DB".into(),
            file: "FF".into(),
            mail: "EM".into(),
            snmp: "SNMP".into(),
            pager: "PG".into(),
            webhook: "HTTP".into(),
            case: "CASE".into(),
        }
    }
}
