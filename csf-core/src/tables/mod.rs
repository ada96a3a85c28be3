//! The framework's tables, by their default names. `[tables]` in the settings renames them.

mod jobs;
mod pages;
mod site;

pub use jobs::{JOB_RUNS, JOB_STATES, JOBS};
pub use pages::{
    AUDIT, CASE_COUNTER, CASES, ENTRIES, LOCATIONS, LOGINS, REQUESTS, RESPONSES, USERS,
};
pub use site::{EVENT_LABELS, NAMED_ROUTES, SILENCE_LABELS, SITE_OBJECTS};

/// One of the framework's tables.
#[derive(Debug, PartialEq, Eq)]
pub struct TableSpec {
    name: &'static str,
    columns: &'static [&'static str],
    key: &'static [&'static str],
    numbers: &'static [&'static str],
}

impl TableSpec {
    /// Returns the table's default name.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Returns the default names of the columns, in order.
    pub fn columns(&self) -> &'static [&'static str] {
        self.columns
    }

    /// Returns the columns that identify a row.
    pub fn key(&self) -> &'static [&'static str] {
        self.key
    }

    /// Returns the columns that hold whole numbers, whatever type a site gave them.
    pub fn numbers(&self) -> &'static [&'static str] {
        self.numbers
    }

    /// Returns true if the table has passwords. Such a table must not be served as a code table or
    /// exported in clear.
    pub fn holds_secrets(&self) -> bool {
        self.columns
            .iter()
            .any(|column| matches!(*column, "password" | "hash"))
    }

    /// Returns true if the notifier takes the table as empty in a database that lacks it. Such a
    /// table came after the first release, and a site that has not migrated yet must keep working.
    pub fn may_be_missing(&self) -> bool {
        [&NAMED_ROUTES, &SILENCE_LABELS, &EVENT_LABELS, &JOBS].contains(&self)
    }

    /// Returns true if the table only gives names or texts to codes.
    pub fn holds_codes(&self) -> bool {
        [
            &SEVERITIES,
            &CLASSES,
            &TEMPLATES,
            &DISTRIBUTIONS,
            &TRANSPORTS,
            &LOCATIONS,
        ]
        .contains(&self)
    }
}

/// The names of the severities.
pub const SEVERITIES: TableSpec = TableSpec {
    name: "mh_severity_code_table",
    columns: &["mh_severity_sevcode", "mh_severity_severity"],
    key: &["mh_severity_sevcode"],
    numbers: &["mh_severity_sevcode"],
};

/// The names of the classes.
pub const CLASSES: TableSpec = TableSpec {
    name: "mh_clstype_code_table",
    columns: &["cls_type_code", "cls_type"],
    key: &["cls_type_code"],
    numbers: &["cls_type_code"],
};

/// Which severities of which classes are logged.
pub const LEVELS: TableSpec = TableSpec {
    name: "mh_logging_level",
    columns: &["msg_severity", "cls_type", "log_level_flag"],
    key: &["msg_severity", "cls_type"],
    numbers: &["msg_severity", "cls_type"],
};

/// The template of each message code.
pub const TEMPLATES: TableSpec = TableSpec {
    name: "mh_msgcode_table",
    columns: &["mh_msgcode_msgcode", "mh_msg"],
    key: &["mh_msgcode_msgcode"],
    numbers: &["mh_msgcode_msgcode"],
};

const ROUTE_COLUMNS: &[&str] = &["msg_code", "msg_severity", "dist_code", "trans_code"];

/// Which events go to which distribution by which transport.
pub const ROUTES: TableSpec = TableSpec {
    name: "mh_dist_trans_code_table",
    columns: ROUTE_COLUMNS,
    key: ROUTE_COLUMNS,
    numbers: ROUTE_COLUMNS,
};

/// The names of the distributions.
pub const DISTRIBUTIONS: TableSpec = TableSpec {
    name: "notif_distr_code",
    columns: &["int_distr_code", "char_distr_code"],
    key: &["int_distr_code"],
    numbers: &["int_distr_code"],
};

/// The transport codes, such as `EM`, by number.
pub const TRANSPORTS: TableSpec = TableSpec {
    name: "notif_trans_code",
    columns: &["int_trans_code", "char_trans_code"],
    key: &["int_trans_code"],
    numbers: &["int_trans_code"],
};

/// The destination of each transport and distribution.
pub const MATRIX: TableSpec = TableSpec {
    name: "notif_distr_matrix",
    columns: &["char_trans_code", "char_distr_code", "notif_destination"],
    key: &["char_trans_code", "char_distr_code"],
    numbers: &[],
};

/// The table that each database destination stands for.
pub const DATABASES: TableSpec = TableSpec {
    name: "notif_databases",
    columns: &["notif_destination", "db_name", "db_table", "db_column"],
    key: &["notif_destination"],
    numbers: &[],
};

/// The sender and subject of each mail group.
pub const MAIL_GROUPS: TableSpec = TableSpec {
    name: "notif_email_group_info",
    columns: &["group_name", "from_address", "from_name", "subject"],
    key: &["group_name"],
    numbers: &[],
};

/// The members of the mail groups.
pub const MAIL_MEMBERS: TableSpec = TableSpec {
    name: "notif_email_groups",
    columns: &["group_name", "to_address", "to_name"],
    key: &["group_name", "to_address"],
    numbers: &[],
};

macro_rules! profile_columns {
    ($($extra:literal),*) => {
        &[
            "key", "hostname", "port", "username", "password", "ftp_type", "file_mode",
            "directory_listing_style", "eai_directory_prefix", "post_action_type",
            "post_directory_name", "post_file_name", $($extra),*
        ]
    };
}

/// Connection profiles for fetching files and publishing them.
pub const PUBLISH_PROFILES: TableSpec = TableSpec {
    name: "param_publish_table",
    columns: profile_columns!(
        "pre_directory_name",
        "pre_file_name",
        "transform_required",
        "transform_msg_destination",
        "transform_msg_selector",
        "publish_message_destination",
        "publish_message_selector"
    ),
    key: &["key"],
    numbers: &[],
};

/// Connection profiles for delivering files to subscribers.
pub const SUBSCRIBE_PROFILES: TableSpec = TableSpec {
    name: "param_subscribe_table",
    columns: profile_columns!(
        "target_directory_name",
        "target_file_name",
        "eai_directory_name"
    ),
    key: &["key"],
    numbers: &[],
};

/// Named values.
pub const VALUES: TableSpec = TableSpec {
    name: "param_values",
    columns: &["key", "value"],
    key: &["key"],
    numbers: &[],
};

/// The default event log.
pub const EVENT_LOG: TableSpec = TableSpec {
    name: "arch_data",
    columns: &[
        "event_id",
        "time",
        "code",
        "severity",
        "class",
        "event_type",
        "source",
        "message",
    ],
    key: &["event_id"],
    numbers: &["code"],
};

/// The history of delivery attempts.
pub const TRACE: TableSpec = TableSpec {
    name: "notif_trace",
    columns: &[
        "event_id",
        "time",
        "transport",
        "distribution",
        "destination",
        "recipient",
        "attempt",
        "outcome",
        "reply",
    ],
    key: &[],
    numbers: &["attempt"],
};

/// The digest window, the time to give up and the fallback of each lane.
pub const POLICIES: TableSpec = TableSpec {
    name: "notif_policy",
    columns: &[
        "char_trans_code",
        "char_distr_code",
        "digest_seconds",
        "give_up_seconds",
        "fallback_trans_code",
        "fallback_distr_code",
    ],
    key: &["char_trans_code", "char_distr_code"],
    numbers: &["digest_seconds", "give_up_seconds"],
};

/// Which events disturb nobody for a while.
pub const SILENCES: TableSpec = TableSpec {
    name: "notif_silences",
    columns: &[
        "id",
        "code",
        "severity",
        "class",
        "source",
        "starts_at",
        "ends_at",
        "reason",
    ],
    key: &["id"],
    numbers: &["id", "code"],
};

/// The tokens of the HTTP API.
pub const TOKENS: TableSpec = TableSpec {
    name: "csf_tokens",
    columns: &["name", "hash", "scopes", "created_at"],
    key: &["name"],
    numbers: &[],
};

/// Messages that go out once their transaction has committed.
pub const OUTBOX: TableSpec = TableSpec {
    name: "csf_outbox",
    columns: &["id", "destination", "message_id", "headers", "body"],
    key: &["id"],
    numbers: &[],
};

/// Every table of the framework.
pub const ALL: &[&TableSpec] = &[
    &SEVERITIES,
    &CLASSES,
    &LEVELS,
    &TEMPLATES,
    &ROUTES,
    &DISTRIBUTIONS,
    &TRANSPORTS,
    &MATRIX,
    &DATABASES,
    &MAIL_GROUPS,
    &MAIL_MEMBERS,
    &PUBLISH_PROFILES,
    &SUBSCRIBE_PROFILES,
    &VALUES,
    &EVENT_LOG,
    &TRACE,
    &POLICIES,
    &SILENCES,
    &TOKENS,
    &OUTBOX,
    &USERS,
    &LOGINS,
    &AUDIT,
    &LOCATIONS,
    &CASE_COUNTER,
    &REQUESTS,
    &RESPONSES,
    &CASES,
    &ENTRIES,
    &NAMED_ROUTES,
    &SILENCE_LABELS,
    &EVENT_LABELS,
    &SITE_OBJECTS,
    &JOBS,
    &JOB_STATES,
    &JOB_RUNS,
];

/// The tables that decide who is told of an event. A table comes after those that it refers to.
pub const STEERING: &[&TableSpec] = &[
    &SEVERITIES,
    &CLASSES,
    &LEVELS,
    &TEMPLATES,
    &TRANSPORTS,
    &DISTRIBUTIONS,
    &DATABASES,
    &MAIL_GROUPS,
    &MAIL_MEMBERS,
    &MATRIX,
    &POLICIES,
    &ROUTES,
    &NAMED_ROUTES,
];
