//! Which tables the console has, and their rows.

use super::{PAGE, Shown, connect_for, names, profiles};
use crate::pages::input::{Input, address, escaped};
use crate::pages::view::{Cell, Field, Form, Page, Refusal, Table};
use crate::server::{App, Shared};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{self as specs, TableSpec};
use csf_core::internal::text::{same_name, whole_number};
use csf_data_access::internal::{TableExt, containing};
use csf_data_access::{Column, Connection, Dialect, Row};

pub(super) const PATH: &str = "/console/tables";

const ROUTING: [(&TableSpec, &str); 12] = [
    (&specs::ROUTES, "Routes: which events go down which lane"),
    (&specs::MATRIX, "Where each lane leads"),
    (
        &specs::POLICIES,
        "Digests, the time to give up, and fallback lanes",
    ),
    (
        &specs::MAIL_GROUPS,
        "Mail groups, with their sender and subject",
    ),
    (&specs::MAIL_MEMBERS, "The members of the mail groups"),
    (&specs::DATABASES, "Database destinations"),
    (&specs::TEMPLATES, "The text of each message code"),
    (
        &specs::LEVELS,
        "Which severities of which classes are logged",
    ),
    (&specs::SEVERITIES, "The names of the severities"),
    (&specs::CLASSES, "The names of the classes"),
    (&specs::DISTRIBUTIONS, "The names of the distributions"),
    (&specs::TRANSPORTS, "The letters of the transports"),
];
const PROFILES: [(&TableSpec, &str); 3] = [
    (
        &specs::PUBLISH_PROFILES,
        "Connection profiles for fetching and publishing files",
    ),
    (
        &specs::SUBSCRIBE_PROFILES,
        "Connection profiles for delivering files",
    ),
    (&specs::VALUES, "Named values"),
];
const CODES: [(&TableSpec, &str); 1] = [(&specs::LOCATIONS, "The locations of the helpdesk")];

fn purpose(spec: &TableSpec) -> Option<&'static str> {
    ROUTING
        .iter()
        .chain(&PROFILES)
        .chain(&CODES)
        .find(|(known, _)| *known == spec)
        .map(|(_, purpose)| *purpose)
}

pub(super) fn steers_routing(spec: &TableSpec) -> bool {
    ROUTING.iter().any(|(known, _)| *known == spec)
}

pub(super) fn path_of(table: &str) -> String {
    format!("{PATH}/{}", escaped(table))
}

/// Whether a table of this name, if there is one, is the site's own.
pub(super) fn is_sites_own(shared: &Shared, name: &str) -> bool {
    shared.settings.tables.find(name).is_none()
        && !same_name(name, "csf_migrations")
        && !name.contains('.')
}

async fn code_tables(shared: &Shared) -> Result<Vec<String>, Refusal> {
    Ok(connect_for(shared, "")
        .await
        .shown()?
        .table_names()
        .await
        .shown()?
        .into_iter()
        .filter(|name| is_sites_own(shared, name))
        .collect())
}

/// A table that the console may show and change. Events, cases, users and the audit trail itself
/// are not among them.
pub(super) async fn open(shared: &Shared, name: &str) -> Result<csf_data_access::Table, Refusal> {
    let is_ours = match shared.settings.tables.find(name) {
        Some(spec) => purpose(spec).is_some(),
        None => code_tables(shared)
            .await?
            .iter()
            .any(|known| same_name(known, name)),
    };
    if !is_ours {
        return Err(Refusal::new(
            StatusCode::NOT_FOUND,
            "The console has no table of this name.",
        ));
    }
    connect_for(shared, name)
        .await
        .shown()?
        .table(name)
        .await
        .shown()
}

/// The columns that tell a row from the others; all of them, where no fewer do.
pub(super) fn key_of(table: &csf_data_access::Table) -> Vec<&Column> {
    let own = table.spec().map(|spec| {
        spec.key()
            .iter()
            .filter_map(|name| table.column(name).ok())
            .collect()
    });
    Some(own.unwrap_or_else(|| table.primary_key()))
        .filter(|key: &Vec<_>| !key.is_empty())
        .unwrap_or_else(|| table.columns().iter().collect())
}

pub(super) async fn list(State(shared): App) -> Result<Page, Refusal> {
    let row = |name: &str, purpose: &str| [Cell::word(name).to(path_of(name)), Cell::text(purpose)];
    let rows = |specs: &[(&TableSpec, &str)]| {
        Vec::from_iter(
            specs
                .iter()
                .map(|(spec, purpose)| row(shared.settings.tables.table(spec), purpose)),
        )
    };
    let table = |rows| [Table::new(["Table", "Holds"], rows, "").into()];
    let codes = [
        rows(&CODES),
        code_tables(&shared)
            .await?
            .iter()
            .map(|name| row(name, ""))
            .collect(),
    ]
    .concat();
    let page = Page::new(
        "Tables",
        "A change to the routing takes effect within seconds, in every process.",
    )
    .link("Import a file", "/console/import");
    Ok(page
        .section("Routing", table(rows(&ROUTING)))
        .section("Code tables", table(codes))
        .section("Profiles and values", table(rows(&PROFILES))))
}

/// Each cell as text.
pub(super) fn select(table: &csf_data_access::Table) -> Result<Vec<String>, Refusal> {
    table
        .columns()
        .iter()
        .map(|column| {
            Ok(format!(
                "CAST({} AS TEXT)",
                table.sql_column(column.name()).shown()?
            ))
        })
        .collect()
}

async fn rows(
    connection: &mut Connection,
    names: &[names::Names],
    table: &csf_data_access::Table,
    query: &Input,
) -> Result<Table, Refusal> {
    let (casts, key, skipped) = (
        select(table)?,
        key_of(table),
        query
            .get("skip")
            .and_then(|count| count.parse::<u32>().ok())
            .unwrap_or(0) as usize,
    );
    let like = if connection.dialect() == Dialect::Postgres {
        "ILIKE"
    } else {
        "LIKE"
    };
    let condition = query.get("q").map(|_| {
        format!(
            "WHERE {}",
            casts
                .iter()
                .take(200)
                .map(|cast| format!("{cast} {like} $1 ESCAPE '\\'"))
                .collect::<Vec<_>>()
                .join(" OR ")
        )
    });
    // Without a key of its own, a column may be of a type that has no order.
    let has_key = table.spec().is_some() || !table.primary_key().is_empty();
    let ordered = |name: String| {
        if has_key {
            format!("own.{name}")
        } else {
            format!("CAST(own.{name} AS TEXT)")
        }
    };
    let order = key
        .iter()
        .take(4)
        .map(|column| table.sql_column(column.name()).map(ordered))
        .collect::<Result<Vec<_>, _>>()
        .shown()?;
    let (columns, name, order) = (casts.join(", "), table.sql_name(), order.join(", "));
    let sql = format!(
        "SELECT {columns} FROM {name} AS own {} ORDER BY {order} LIMIT {} OFFSET {skipped}",
        condition.unwrap_or_default(),
        PAGE + 1
    );
    let (rows, path) = (
        connection
            .query(&sql, &Vec::from_iter(query.get("q").map(containing)))
            .await
            .shown()?,
        path_of(table.name()),
    );
    let row = |row: &Row| {
        let cells = || {
            table
                .columns()
                .iter()
                .zip((0..).map(|position| row.text(position)))
        };
        let own: Vec<_> = cells()
            .filter(|(column, _)| key.iter().any(|key| key.name() == column.name()))
            .map(|(_, cell)| cell)
            .collect();
        let edit = Cell::word("Edit").to(address(
            &format!("{path}/row"),
            [("row", serde_json::json!(own).to_string().as_str())],
        ));
        let cell =
            |((column, cell), names): ((_, Option<std::borrow::Cow<'_, str>>), &names::Names)| {
                match cell {
                    Some(text) => match whole_number(&text).and_then(|number| names.get(&number)) {
                        Some(name) => Cell::word(format!("{text} · {name}")),
                        None => Cell::brief(&text),
                    },
                    None => Cell::word(if names::empty_matches_any(table, column) {
                        "any"
                    } else {
                        ""
                    }),
                }
            };
        Vec::from_iter([edit].into_iter().chain(cells().zip(names).map(cell)))
    };
    let (head, skipping) = (
        ["Row"]
            .into_iter()
            .chain(table.columns().iter().map(Column::name)),
        |count: usize| query.again(&path, &[("skip", &count.to_string())]),
    );
    let shown = Table::new(
        head,
        rows.iter().take(PAGE).map(row),
        if query.get("q").is_some() {
            "No row has this text."
        } else {
            "This table has no rows yet."
        },
    );
    Ok(shown
        .paging(
            "Previous",
            (skipped > 0).then(|| skipping(skipped.saturating_sub(PAGE))),
        )
        .paging("Next", rows.get(PAGE).map(|_| skipping(skipped + PAGE))))
}

pub(super) async fn show(
    State(shared): App,
    Path(name): Path<String>,
    query: Input,
) -> Result<Page, Refusal> {
    let (table, path) = (open(&shared, &name).await?, path_of(&name));
    let names = names::of_columns(&shared, &table).await;
    let (add, rows) = match profiles::kind_of(&table) {
        Some(kind) => (
            profiles::path_of(kind),
            profiles::rows(&shared, kind, query.get("q")).await?,
        ),
        None => (
            format!("{path}/row"),
            rows(
                &mut connect_for(&shared, &name).await.shown()?,
                &names,
                &table,
                &query,
            )
            .await?,
        ),
    };
    let page = Page::new(
        table.name(),
        table.spec().and_then(purpose).unwrap_or("A code table"),
    )
    .link("Add a row", add);
    let page = page
        .link(
            "Import",
            address("/console/import", [("table", name.as_str())]),
        )
        .link("Export", format!("{path}/export"));
    let done = query.get("done").map(|what| {
        if what == "deleted" {
            "The row has been deleted."
        } else {
            "The row has been saved."
        }
    });
    Ok(page.confirming(done).section(
        "",
        [
            Form::get(&path, [Field::new("search", "q", "Search")], "Search")
                .filled(&query)
                .into(),
            rows.into(),
        ],
    ))
}
