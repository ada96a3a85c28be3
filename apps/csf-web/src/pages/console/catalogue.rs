//! Which tables the console may show and change, and how their rows are identified.

use crate::pages::state::PagesState;
use crate::pages::url;
use crate::pages::view::{PageError, ShowCause};
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{self as specs, TableSpec};
use csf_core::internal::text::same_name;
use csf_data_access::internal::TableExt;
use csf_data_access::{Column, Table};

pub(super) const TABLES_PATH: &str = "/console/tables";

/// One of the framework's tables that the console lists.
pub(super) struct Listed {
    pub(super) spec: &'static TableSpec,
    pub(super) purpose: &'static str,
}

const fn listed(spec: &'static TableSpec, purpose: &'static str) -> Listed {
    Listed { spec, purpose }
}

pub(super) const ROUTING_TABLES: &[Listed] = &[
    listed(
        &specs::NAMED_ROUTES,
        "Named routes, with a row for each of their values",
    ),
    listed(
        &specs::ROUTES,
        "Classic routes: which codes go down which lane",
    ),
    listed(&specs::MATRIX, "Where each lane leads"),
    listed(
        &specs::POLICIES,
        "Digests, the time to give up, and fallback lanes",
    ),
    listed(
        &specs::MAIL_GROUPS,
        "Mail groups, with their sender and subject",
    ),
    listed(&specs::MAIL_MEMBERS, "The members of the mail groups"),
    listed(&specs::DATABASES, "Database destinations"),
    listed(&specs::TEMPLATES, "The text of each message code"),
    listed(
        &specs::LEVELS,
        "Which severities of which classes are logged",
    ),
    listed(&specs::SEVERITIES, "The names of the severities"),
    listed(&specs::CLASSES, "The names of the classes"),
    listed(&specs::DISTRIBUTIONS, "The names of the distributions"),
    listed(&specs::TRANSPORTS, "The codes of the transports"),
];

pub(super) const PROFILE_TABLES: &[Listed] = &[
    listed(
        &specs::PUBLISH_PROFILES,
        "Connection profiles for fetching and publishing files",
    ),
    listed(
        &specs::SUBSCRIBE_PROFILES,
        "Connection profiles for delivering files",
    ),
    listed(&specs::VALUES, "Named values"),
];

pub(super) const CODE_TABLES: &[Listed] =
    &[listed(&specs::LOCATIONS, "The locations of the helpdesk")];

/// Returns what a table is for, or `None` if the console does not list it.
pub(super) fn purpose(spec: &TableSpec) -> Option<&'static str> {
    let mut all = ROUTING_TABLES
        .iter()
        .chain(PROFILE_TABLES)
        .chain(CODE_TABLES);
    Some(all.find(|table| table.spec == spec)?.purpose)
}

pub(super) fn affects_routing(spec: &TableSpec) -> bool {
    ROUTING_TABLES.iter().any(|table| table.spec == spec)
}

/// Returns the path of the page that shows a table.
pub(super) fn table_path(table: &str) -> String {
    format!("{TABLES_PATH}/{}", url::encode(table))
}

/// Returns true if a table of this name would be a custom code table, which belongs to the site
/// and not to the framework. The table need not exist.
pub(super) fn is_custom_table(state: &PagesState, name: &str) -> bool {
    state.settings.tables.find(name).is_none()
        && !same_name(name, "csf_migrations")
        && !name.contains('.')
}

pub(super) async fn custom_tables(state: &PagesState) -> Result<Vec<String>, PageError> {
    // Any name that is not one of the framework's tables leads to the datasource of the codes.
    let mut connection = state.connect_for("").await.show_cause()?;
    let mut names = connection.table_names().await.show_cause()?;
    names.retain(|name| is_custom_table(state, name));
    Ok(names)
}

/// Looks up a table that the console may show and change. Events, cases, users and the audit trail
/// are not among those.
pub(super) async fn open(state: &PagesState, name: &str) -> Result<Table, PageError> {
    let is_allowed = match state.settings.tables.find(name) {
        Some(spec) => purpose(spec).is_some(),
        None => {
            let tables = custom_tables(state).await?;
            tables.iter().any(|table| same_name(table, name))
        }
    };
    if !is_allowed {
        return Err(PageError::not_found(
            "The console has no table of this name.",
        ));
    }
    let mut connection = state.connect_for(name).await.show_cause()?;
    connection.table(name).await.show_cause()
}

/// Returns the columns that identify a row. In a table without a key, those are all columns.
pub(super) fn key_columns(table: &Table) -> Vec<&Column> {
    let key = match table.spec() {
        Some(spec) => Vec::from_iter(spec.key().iter().filter_map(|name| table.column(name).ok())),
        None => table.primary_key(),
    };
    if key.is_empty() {
        table.columns().iter().collect()
    } else {
        key
    }
}

/// Returns the positions of the [`key_columns`], in the order of the table's columns.
pub(super) fn key_positions(table: &Table) -> Vec<usize> {
    let key = key_columns(table);
    let mut positions = Vec::new();
    for (position, column) in table.columns().iter().enumerate() {
        if key.iter().any(|part| part.name() == column.name()) {
            positions.push(position);
        }
    }
    positions
}

/// Returns an SQL expression for each column, which selects the column as text.
pub(super) fn text_casts(table: &Table) -> Result<Vec<String>, PageError> {
    let mut casts = Vec::new();
    for column in table.columns() {
        let name = table.sql_column(column.name()).show_cause()?;
        casts.push(format!("CAST({name} AS TEXT)"));
    }
    Ok(casts)
}
