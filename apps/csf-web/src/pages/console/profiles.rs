//! Connection profiles and named values. A password goes in here, and never comes out.

use super::{Me, Shown, audit, edit, tables};
use crate::pages::input::{Input, address};
use crate::pages::view::{Cell, Field, Form, Page, Refusal, Table};
use crate::server::{App, Shared};
use axum::Extension;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{self as specs, TableSpec};
use csf_data_access::internal::TableExt;
use csf_parameterization::{ParameterKind, ParameterRow};

const KINDS: [(ParameterKind, &str, &TableSpec); 3] = [
    (ParameterKind::Publish, "publish", &specs::PUBLISH_PROFILES),
    (
        ParameterKind::Subscribe,
        "subscribe",
        &specs::SUBSCRIBE_PROFILES,
    ),
    (ParameterKind::Value, "value", &specs::VALUES),
];
const HINTS: [(&str, &str); 5] = [
    ("port", "Empty means 21 or 22"),
    ("ftp_type", "FTP or SFTP"),
    ("file_mode", "ASCII, BINARY or EBCDIC"),
    ("directory_listing_style", "UNIX, NT 4.0 or MVS Sequential"),
    ("post_action_type", "NONE or RENAME"),
];

pub(super) fn kind_of(table: &csf_data_access::Table) -> Option<ParameterKind> {
    KINDS
        .iter()
        .find(|(_, _, spec)| table.spec() == Some(spec))
        .map(|(kind, ..)| *kind)
}

pub(super) fn path_of(kind: ParameterKind) -> String {
    format!(
        "/console/profiles/{}",
        KINDS
            .iter()
            .find(|(known, ..)| *known == kind)
            .map_or("", |(_, name, _)| name)
    )
}

fn named(name: &str) -> Result<(ParameterKind, &'static TableSpec), Refusal> {
    let found = KINDS
        .iter()
        .find(|(_, known, _)| *known == name)
        .map(|(kind, _, spec)| (*kind, *spec));
    found.ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "There is no such page."))
}

pub(super) async fn rows(
    shared: &Shared,
    kind: ParameterKind,
    search: Option<&str>,
) -> Result<Table, Refusal> {
    let columns: &[&str] = if kind == ParameterKind::Value {
        &["value"]
    } else {
        &["hostname", "port", "ftp_type", "username", "password"]
    };
    let matches = |row: &&ParameterRow| {
        search.is_none_or(|text| {
            row.cells()
                .filter_map(|(_, cell)| cell)
                .any(|cell| cell.to_lowercase().contains(&text.to_lowercase()))
        })
    };
    let row = |row: &ParameterRow| {
        let key = Cell::word(row.key()).to(address(&path_of(kind), [("row", row.key())]));
        Vec::from_iter(
            [key].into_iter().chain(
                columns
                    .iter()
                    .map(|column| Cell::brief(row.get(column).unwrap_or_default())),
            ),
        )
    };
    let all = shared.parameters.list(kind).await.shown()?;
    Ok(Table::new(
        ["key"].iter().chain(columns),
        all.iter().filter(matches).take(2000).map(row),
        "There are none.",
    ))
}

async fn stored(
    shared: &Shared,
    kind: ParameterKind,
    key: Option<&str>,
) -> Result<Option<ParameterRow>, Refusal> {
    let all = shared.parameters.list(kind).await.shown()?;
    key.map(|key| {
        all.into_iter()
            .find(|row| row.key() == key)
            .ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, format!("There is no such {kind}.")))
    })
    .transpose()
}

fn cells(row: &ParameterRow) -> Vec<(&str, Option<&str>)> {
    row.cells().collect()
}

fn page(
    shared: &Shared,
    (kind, spec): (ParameterKind, &TableSpec),
    old: Option<&ParameterRow>,
    typed: &Input,
) -> Page {
    let has_password = old.is_some_and(|old| old.get("password").is_some());
    let field = |column: &&str| match *column {
        "key" if old.is_some() => {
            Field::hidden("row", old.map(ParameterRow::key).unwrap_or_default())
        }
        "key" => Field::text("key", "key").required(),
        "password" => Field::new("password", "password", "password")
            .autocomplete("new-password")
            .hint(if has_password {
                "One is stored; empty keeps it"
            } else {
                ""
            }),
        column => {
            let hint = HINTS
                .iter()
                .find(|(known, _)| *known == column)
                .map_or("", |(_, hint)| hint);
            Field::new(
                if kind == ParameterKind::Value {
                    "textarea"
                } else {
                    "text"
                },
                column,
                column,
            )
            .value(old.and_then(|old| old.get(column)).unwrap_or_default())
            .hint(hint)
        }
    };
    let fields = spec
        .columns()
        .iter()
        .map(field)
        .chain(old.map(|old| Field::hidden("seen", edit::fingerprint(&cells(old)))))
        .chain(
            has_password
                .then(|| Field::new("checkbox", "no_password", "Remove the stored password")),
        );
    let form = Form::post(path_of(kind), fields, "Save")
        .in_a_grid()
        .filled(typed);
    let page = Page::new(
        old.map_or_else(|| format!("Add a {kind}"), |old| old.key().into()),
        old.map(|_| format!("A {kind}")).unwrap_or_default(),
    );
    page.link(
        "Back to the table",
        tables::path_of(shared.settings.tables.table(spec)),
    )
    .section(
        "",
        [if old.is_some() {
            form.button("delete", "Delete it")
        } else {
            form
        }
        .into()],
    )
}

pub(super) async fn form(
    State(shared): App,
    Path(kind): Path<String>,
    query: Input,
) -> Result<Page, Refusal> {
    let named = named(&kind)?;
    Ok(page(
        &shared,
        named,
        stored(&shared, named.0, query.get("row")).await?.as_ref(),
        &Input::default(),
    ))
}

/// Gives the words for the audit trail.
async fn apply(
    shared: &Shared,
    (kind, spec): (ParameterKind, &TableSpec),
    old: Option<&ParameterRow>,
    input: &Input,
) -> Result<String, Refusal> {
    let key = old
        .map(ParameterRow::key)
        .or(input.get("key"))
        .ok_or_else(|| Refusal::invalid("It needs a key."))?;
    edit::require_unchanged(old.map(cells).as_ref(), input)?;
    if input.get("button") == Some("delete") {
        return shared
            .parameters
            .delete(kind, key)
            .await
            .shown()
            .map(|()| format!("deleted {key}"));
    }
    if old.is_none()
        && shared
            .parameters
            .list(kind)
            .await
            .shown()?
            .iter()
            .any(|row| csf_core::internal::text::same_name(row.key(), key))
    {
        return Err(Refusal::invalid("Another one has the same key."));
    }
    let change =
        |column: &&'static str| match (*column, input.all(column).next()?.replace("\r\n", "\n")) {
            ("password", _) if input.get("no_password").is_some() => Some((*column, String::new())),
            ("password", typed) => Some((*column, typed)).filter(|(_, typed)| !typed.is_empty()),
            (_, typed) => Some((*column, typed)).filter(|(_, typed)| {
                old.map_or(kind == ParameterKind::Value || !typed.is_empty(), |old| {
                    old.get(column).unwrap_or_default() != typed
                })
            }),
        };
    let changes: Vec<_> = spec.columns()[1..].iter().filter_map(change).collect();
    let pairs: Vec<_> = changes
        .iter()
        .map(|(column, text)| (*column, text.as_str()))
        .collect();
    shared
        .parameters
        .set(kind, key, &pairs)
        .await
        .map_err(|error| Refusal::invalid(csf_core::describe(&error)))?;
    let said = |(column, text): &(&str, &str)| {
        if *column == "password" {
            format!(
                ", password {}",
                if text.is_empty() { "removed" } else { "set" }
            )
        } else {
            format!(", {column}: {text:?}")
        }
    };
    Ok(format!(
        "{} {key}{}",
        if old.is_some() { "changed" } else { "added" },
        pairs.iter().map(said).collect::<String>()
    ))
}

pub(super) async fn save(
    State(shared): App,
    Extension(user): Me,
    Path(kind): Path<String>,
    input: Input,
) -> Result<Response, Refusal> {
    let named = named(&kind)?;
    let (old, table) = (
        stored(&shared, named.0, input.get("row")).await?,
        shared.settings.tables.table(named.1),
    );
    match apply(&shared, named, old.as_ref(), &input).await {
        Ok(detail) => audit::note(&shared, &user, table, &detail).await,
        Err(refusal) => {
            return Ok(page(&shared, named, old.as_ref(), &input)
                .refusing(Some(refusal))
                .into_response());
        }
    }
    Ok(Redirect::to(&format!(
        "{}?done={}",
        tables::path_of(table),
        if input.get("button").is_some() {
            "deleted"
        } else {
            "saved"
        }
    ))
    .into_response())
}
