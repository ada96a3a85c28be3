//! Connection profiles and named values. A password can be entered here, but is never shown.

use super::catalogue::table_path;
use super::{audit, changes};
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::url;
use crate::pages::view::{Cell, Field, Form, Page, PageError, ShowCause, Table};
use axum::Extension;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Redirect, Response};
use csf_core::describe;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{self as specs, TableSpec};
use csf_core::internal::text::same_name;
use csf_data_access::internal::TableExt;
use csf_parameterization::{ParameterKind, ParameterRow};
use std::sync::Arc;

const MAX_SHOWN_ROWS: usize = 2000;

/// One of the three tables that these pages edit.
#[derive(Clone, Copy)]
pub(super) struct ProfileKind {
    parameter_kind: ParameterKind,
    /// The last segment of the form's path.
    slug: &'static str,
    spec: &'static TableSpec,
}

const KINDS: [ProfileKind; 3] = [
    ProfileKind {
        parameter_kind: ParameterKind::Publish,
        slug: "publish",
        spec: &specs::PUBLISH_PROFILES,
    },
    ProfileKind {
        parameter_kind: ParameterKind::Subscribe,
        slug: "subscribe",
        spec: &specs::SUBSCRIBE_PROFILES,
    },
    ProfileKind {
        parameter_kind: ParameterKind::Value,
        slug: "value",
        spec: &specs::VALUES,
    },
];

/// Returns `None` for a table that holds neither profiles nor named values.
pub(super) fn kind_of(table: &csf_data_access::Table) -> Option<ProfileKind> {
    let spec = table.spec()?;
    KINDS.into_iter().find(|kind| kind.spec == spec)
}

impl ProfileKind {
    fn from_slug(slug: &str) -> Result<Self, PageError> {
        let kind = KINDS.into_iter().find(|kind| kind.slug == slug);
        kind.ok_or_else(|| PageError::not_found("There is no such page."))
    }

    pub(super) fn form_path(self) -> String {
        format!("/console/profiles/{}", self.slug)
    }

    fn is_named_value(self) -> bool {
        self.parameter_kind == ParameterKind::Value
    }
}

/// Returns all rows of a kind, with their passwords masked.
async fn load_all(state: &PagesState, kind: ProfileKind) -> Result<Vec<ParameterRow>, PageError> {
    let rows = state.parameters.list(kind.parameter_kind).await;
    rows.show_cause()
}

/// Returns the row whose key is in the field `row`, or `None` if that field is empty.
async fn load_row(
    state: &PagesState,
    kind: ProfileKind,
    input: &Input,
) -> Result<Option<ParameterRow>, PageError> {
    let rows = load_all(state, kind).await?;
    let Some(key) = input.get("row") else {
        return Ok(None);
    };
    let Some(row) = rows.into_iter().find(|row| row.key() == key) else {
        let detail = format!("There is no such {}.", kind.parameter_kind);
        return Err(PageError::not_found(detail));
    };
    Ok(Some(row))
}

fn cells(row: &ParameterRow) -> Vec<(&str, Option<&str>)> {
    row.cells().collect()
}

/// Lists the rows of a kind. With `search`, it lists only those that have the text in some cell.
pub(super) async fn rows_table(
    state: &PagesState,
    kind: ProfileKind,
    search: Option<&str>,
) -> Result<Table, PageError> {
    let columns: &[&str] = if kind.is_named_value() {
        &["value"]
    } else {
        &["hostname", "port", "ftp_type", "username", "password"]
    };
    let mut rows = load_all(state, kind).await?;
    if let Some(search) = search.map(str::to_lowercase) {
        rows.retain(|row| {
            let mut texts = row.cells().filter_map(|(_column, text)| text);
            texts.any(|text| text.to_lowercase().contains(&search))
        });
    }
    let table_row = |row: &ParameterRow| {
        let href = url::with_query(&kind.form_path(), [("row", row.key())]);
        let mut cells = vec![Cell::word(row.key()).link_to(href)];
        for column in columns {
            cells.push(Cell::brief(row.get(column).unwrap_or_default()));
        }
        cells
    };
    Ok(Table::new(
        ["key"].iter().chain(columns),
        rows.iter().take(MAX_SHOWN_ROWS).map(table_row),
        "There are none.",
    ))
}

fn hint(column: &str) -> &'static str {
    match column {
        "port" => "Empty means 21 or 22",
        "ftp_type" => "FTP or SFTP",
        "file_mode" => "ASCII, BINARY or EBCDIC",
        "directory_listing_style" => "UNIX, NT 4.0 or MVS Sequential",
        "post_action_type" => "NONE or RENAME",
        _ => "",
    }
}

fn column_field(kind: ProfileKind, column: &str, old: Option<&ParameterRow>) -> Field {
    let stored = old.and_then(|old| old.get(column));
    match column {
        "key" => match old {
            Some(old) => Field::hidden("row", old.key()),
            None => Field::text("key", "key").required(),
        },
        "password" => {
            let field = Field::new("password", "password", "password").autocomplete("new-password");
            match stored {
                Some(_) => field.hint("One is stored; empty keeps it"),
                None => field,
            }
        }
        _ => {
            let field_kind = if kind.is_named_value() {
                "textarea"
            } else {
                "text"
            };
            Field::new(field_kind, column, column)
                .value(stored.unwrap_or_default())
                .hint(hint(column))
        }
    }
}

fn edit_page(
    state: &PagesState,
    kind: ProfileKind,
    old: Option<&ParameterRow>,
    rejected_form: &Input,
) -> Page {
    let mut fields = Vec::new();
    for column in kind.spec.columns() {
        fields.push(column_field(kind, column, old));
    }
    if let Some(old) = old {
        fields.push(Field::hidden("seen", changes::fingerprint(&cells(old))));
        if old.get("password").is_some() {
            let label = "Remove the stored password";
            fields.push(Field::new("checkbox", "no_password", label));
        }
    }
    let mut form = Form::post(kind.form_path(), fields, "Save")
        .in_a_grid()
        .filled(rejected_form);
    if old.is_some() {
        form = form.button("delete", "Delete it");
    }
    let page = match old {
        Some(old) => Page::new(old.key(), format!("A {}", kind.parameter_kind)),
        None => Page::new(format!("Add a {}", kind.parameter_kind), ""),
    };
    let table = state.settings.tables.table(kind.spec);
    page.link("Back to the table", table_path(table))
        .section("", [form.into()])
}

pub(super) async fn form(
    State(state): State<Arc<PagesState>>,
    Path(slug): Path<String>,
    query: Input,
) -> Result<Page, PageError> {
    let kind = ProfileKind::from_slug(&slug)?;
    let old = load_row(&state, kind, &query).await?;
    Ok(edit_page(&state, kind, old.as_ref(), &Input::default()))
}

pub(super) async fn save(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    Path(slug): Path<String>,
    input: Input,
) -> Result<Response, PageError> {
    let kind = ProfileKind::from_slug(&slug)?;
    let old = load_row(&state, kind, &input).await?;
    let detail = match apply(&state, kind, old.as_ref(), &input).await {
        Ok(detail) => detail,
        Err(error) => {
            let page = edit_page(&state, kind, old.as_ref(), &input);
            return Ok(page.with_error(error).into_response());
        }
    };
    let table = state.settings.tables.table(kind.spec);
    audit::record(&state, &user, table, &detail).await;
    let done = if input.get("button").is_some() {
        "deleted"
    } else {
        "saved"
    };
    Ok(Redirect::to(&format!("{}?done={done}", table_path(table))).into_response())
}

/// Makes the change that the form asks for, and returns its description for the audit trail.
async fn apply(
    state: &PagesState,
    kind: ProfileKind,
    old: Option<&ParameterRow>,
    input: &Input,
) -> Result<String, PageError> {
    let Some(key) = old.map(ParameterRow::key).or(input.get("key")) else {
        return Err(PageError::invalid("It needs a key."));
    };
    if let Some(old) = old {
        changes::require_unchanged(&cells(old), input)?;
    }
    let store = &state.parameters;
    if input.get("button") == Some("delete") {
        store.delete(kind.parameter_kind, key).await.show_cause()?;
        return Ok(format!("deleted {key}"));
    }
    if old.is_none() {
        let rows = load_all(state, kind).await?;
        if rows.iter().any(|row| same_name(row.key(), key)) {
            return Err(PageError::invalid("Another one has the same key."));
        }
    }
    let changed = changed_cells(kind, old, input);
    let changed: Vec<_> = changed
        .iter()
        .map(|(column, text)| (*column, text.as_str()))
        .collect();
    let saved = store.set(kind.parameter_kind, key, &changed).await;
    saved.map_err(|error| PageError::invalid(describe(&error)))?;

    let verb = if old.is_some() { "changed" } else { "added" };
    let mut detail = format!("{verb} {key}");
    for (column, text) in changed {
        match column {
            "password" if text.is_empty() => detail += ", password removed",
            "password" => detail += ", password set",
            _ => detail += &format!(", {column}: {text:?}"),
        }
    }
    Ok(detail)
}

/// Returns each column that the form changes, with its new text.
fn changed_cells(
    kind: ProfileKind,
    old: Option<&ParameterRow>,
    input: &Input,
) -> Vec<(&'static str, String)> {
    let mut changed = Vec::new();
    for &column in kind.spec.columns().iter().filter(|name| **name != "key") {
        let Some(typed) = input.all(column).next() else {
            continue;
        };
        if column == "password" && input.get("no_password").is_some() {
            changed.push((column, String::new()));
            continue;
        }
        let typed = typed.replace("\r\n", "\n");
        let is_changed = if column == "password" {
            // The form never shows the stored password, so an empty field keeps it.
            !typed.is_empty()
        } else if let Some(old) = old {
            old.get(column).unwrap_or_default() != typed
        } else {
            kind.is_named_value() || !typed.is_empty()
        };
        if is_changed {
            changed.push((column, typed));
        }
    }
    changed
}
