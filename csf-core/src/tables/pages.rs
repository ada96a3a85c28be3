//! The tables of the pages and the helpdesk.

use super::TableSpec;

const fn own(
    name: &'static str,
    columns: &'static [&'static str],
    key: &'static [&'static str],
) -> TableSpec {
    TableSpec {
        name,
        columns,
        key,
        numbers: &[],
    }
}

/// Who may sign in.
pub const USERS: TableSpec = own("csf_users", &["name", "hash", "user_groups"], &["name"]);

/// Who is signed in.
pub const LOGINS: TableSpec = own("csf_logins", &["hash", "username", "expires_at"], &["hash"]);

/// Who changed what in the console.
pub const AUDIT: TableSpec = own(
    "csf_audit",
    &["id", "made_at", "username", "subject", "detail"],
    &["id"],
);

/// Where a case can be.
pub const LOCATIONS: TableSpec = own("help_locations", &["name"], &["name"]);

/// The last case id that was given out.
pub const CASE_COUNTER: TableSpec = own("help_counter", &["id", "last_case"], &["id"]);

/// The cases, as case logging knows them.
pub const REQUESTS: TableSpec = own(
    "help_requests",
    &[
        "id",
        "name",
        "location",
        "description",
        "status",
        "opened_at",
        "entries",
        "username",
        "topic",
        "request_key",
    ],
    &["id"],
);

/// Their histories, as far as they have reached case logging.
pub const RESPONSES: TableSpec = own(
    "help_responses",
    &[
        "case_id", "number", "status", "comment", "author", "made_at",
    ],
    &["case_id", "number"],
);

/// The cases, as case management knows them.
pub const CASES: TableSpec = own(
    "help_cases",
    &[
        "id",
        "name",
        "location",
        "description",
        "status",
        "opened_at",
        "entries",
        "waits_at",
        "words",
    ],
    &["id"],
);

/// Their histories.
pub const ENTRIES: TableSpec = own(
    "help_entries",
    &[
        "case_id",
        "number",
        "status",
        "comment",
        "author",
        "made_at",
        "entry_key",
    ],
    &["case_id", "number"],
);
