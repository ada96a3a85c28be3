//! The tables of the pages and the helpdesk.

use super::TableSpec;

/// Describes a table that has no columns to list in [`TableSpec::numbers`].
const fn without_numbers(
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
pub const USERS: TableSpec =
    without_numbers("csf_users", &["name", "hash", "user_groups"], &["name"]);

/// Who is signed in.
pub const LOGINS: TableSpec =
    without_numbers("csf_logins", &["hash", "username", "expires_at"], &["hash"]);

/// Who changed what in the console.
pub const AUDIT: TableSpec = without_numbers(
    "csf_audit",
    &["id", "made_at", "username", "subject", "detail"],
    &["id"],
);

/// The locations that a case can name.
pub const LOCATIONS: TableSpec = without_numbers("help_locations", &["name"], &["name"]);

/// The last case id that was given out.
pub const CASE_COUNTER: TableSpec = without_numbers("help_counter", &["id", "last_case"], &["id"]);

/// The cases, as case logging knows them.
pub const REQUESTS: TableSpec = without_numbers(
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

/// The histories of the cases, as far as they have reached case logging.
pub const RESPONSES: TableSpec = without_numbers(
    "help_responses",
    &[
        "case_id", "number", "status", "comment", "author", "made_at",
    ],
    &["case_id", "number"],
);

/// The cases, as case management knows them.
pub const CASES: TableSpec = without_numbers(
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

/// The histories of the cases, as case management knows them.
pub const ENTRIES: TableSpec = without_numbers(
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
