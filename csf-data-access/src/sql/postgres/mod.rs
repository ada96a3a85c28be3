//! The SQL and the error codes of Postgres.

#[cfg(feature = "postgres")]
mod driver;

#[cfg(feature = "postgres")]
pub(super) use driver::{acquire, bind, copy, pool, value};

use crate::error::StatementFailure;
use csf_core::ErrorKind;

/// Describes table `$1`, with the same result columns as the SQLite query of this name.
///
/// The name may include a schema, and an exact match wins. `type_name` leaves out the length, since
/// a cast to `varchar(n)` would truncate a value that an insert must refuse.
pub(super) const DESCRIBE_TABLE: &str = "
    WITH found AS (
        SELECT c.* FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND (
            lower(c.relname) = lower($1) AND pg_table_is_visible(c.oid)
            OR lower(n.nspname || '.' || c.relname) = lower($1))
        ORDER BY c.relname = $1 DESC LIMIT 1)
    SELECT
        t.oid::regclass::text AS sql_name,
        a.attname::text AS name,
        format_type(a.atttypid, -1) AS type_name,
        (NOT a.attnotnull)::int AS is_nullable,
        EXISTS (SELECT FROM pg_index i WHERE i.indrelid = t.oid AND i.indisunique AND i.indisvalid
            AND i.indnkeyatts = 1 AND i.indkey[0] = a.attnum AND i.indpred IS NULL)::int
            AS is_unique,
        (SELECT array_position(conkey, a.attnum) FROM pg_constraint
            WHERE conrelid = t.oid AND contype = 'p') AS key_position,
        CASE WHEN a.atttypid IN ('varchar'::regtype, 'bpchar'::regtype) AND a.atttypmod > 4
            THEN a.atttypmod - 4 END AS max_chars,
        (t.relkind IN ('r', 'p') AND NOT t.relrowsecurity AND NOT t.relhasrules)::int
            AS supports_copy,
        (t.relkind IN ('r', 'p', 'v') AND has_table_privilege(t.oid, 'SELECT'))::int AS can_lock,
        has_column_privilege(t.oid, a.attnum, 'SELECT')::int AS can_select,
        has_column_privilege(t.oid, a.attnum, 'INSERT')::int AS can_insert,
        (SELECT count(*) FROM pg_index i
            WHERE i.indrelid = t.oid AND (i.indisunique OR i.indisexclusion)) AS unique_indexes,
        quote_ident(current_user) AS role,
        (row_security_active(t.oid)
            AND NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = t.oid))::int AS hides_all_rows
    FROM found t JOIN pg_attribute a ON a.attrelid = t.oid
    WHERE a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attnum";

pub(super) const LIST_TABLES: &str = "
    SELECT relname::text AS name FROM pg_class
    WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND pg_table_is_visible(oid)
        AND relnamespace <> 'pg_catalog'::regnamespace
    ORDER BY 1";

/// The types that `value` reads, as `format_type` names them.
pub(super) const READABLE_TYPES: [&str; 7] = [
    "boolean",
    "smallint",
    "integer",
    "bigint",
    "double precision",
    "bytea",
    "timestamp with time zone",
];

pub(crate) const BEGIN_READ_COMMITTED: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

/// Classifies an error by its SQLSTATE, whose first two characters are its class.
pub(super) fn kind(code: &str) -> ErrorKind {
    match (code.get(..2).unwrap_or_default(), code) {
        (_, "53100") => ErrorKind::Full,
        (_, "42P01" | "42703") => ErrorKind::NotFound,
        (_, "42501") => ErrorKind::Configuration,
        // Bad data, a constraint, a check option, a size limit, or a trigger that raises.
        ("22" | "23" | "44" | "54" | "P0", _) => ErrorKind::Refused,
        ("42" | "0A", _) | (_, "25P02") => ErrorKind::InvalidInput,
        _ => ErrorKind::Unavailable,
    }
}

/// Says what a SQLSTATE means to a caller that retries the statement.
pub(super) fn reason(code: &str) -> StatementFailure {
    match (code.get(..2).unwrap_or_default(), code) {
        // `statement_timeout` and `transaction_timeout`.
        (_, "57014" | "25P04") => StatementFailure::TimedOut,
        (_, "55P03") => StatementFailure::Locked,
        // The connection, a read-only server, the login, a conflict with another transaction, or
        // the server's state.
        ("08" | "25" | "28" | "3D" | "40" | "53" | "57" | "58", _) => StatementFailure::Other,
        _ if kind(code) == ErrorKind::Unavailable => StatementFailure::Unclassified,
        _ => StatementFailure::Other,
    }
}
