//! Adding, changing and deleting one row. Nothing is committed until the routing has been checked
//! with the change in it.

use super::catalogue::{self, affects_routing, key_positions, table_path, text_casts};
use super::names::{self, Names};
use super::{audit, changes, profiles};
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::{Field, Form, Page, PageError, ShowCause};
use axum::Extension;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use csf_core::describe;
use csf_core::internal::text::truncate;
use csf_data_access::internal::{CleanCells, ColumnExt, ConnectionExt, TableExt};
use csf_data_access::{Column, Connection, Table, Value};
use std::sync::Arc;

/// A longer value is edited in a text area.
const MAX_SINGLE_LINE_BYTES: usize = 80;
const MAX_NAMES_IN_HINT: usize = 30;
const MAX_AUDITED_CELL_BYTES: usize = 300;

/// The cells of a row as text, in the order of the table's columns. `None` is NULL.
type Cells = Vec<Option<String>>;

pub(super) async fn form(
    State(state): State<Arc<PagesState>>,
    Path(name): Path<String>,
    query: Input,
) -> Result<Page, PageError> {
    let table = open_editable(&state, &name).await?;
    let old = load_row(&state, &table, &query).await?;
    Ok(edit_page(&state, &table, old.as_ref(), &query, false).await)
}

pub(super) async fn save(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    Path(name): Path<String>,
    input: Input,
) -> Result<Response, PageError> {
    let table = open_editable(&state, &name).await?;
    // This copy only serves to show the form again. `apply` reads the row under its lock.
    let old = load_row(&state, &table, &input).await.ok().flatten();
    if let Err(error) = apply(&state, &user, &table, &input).await {
        let may_skip_check = table.spec().is_some_and(affects_routing);
        let page = edit_page(&state, &table, old.as_ref(), &input, may_skip_check).await;
        return Ok(page.with_error(error).into_response());
    }
    let done = if asks_to_delete(&input) {
        "deleted"
    } else {
        "saved"
    };
    Ok(Redirect::to(&format!("{}?done={done}", table_path(&name))).into_response())
}

fn asks_to_delete(input: &Input) -> bool {
    input.get("button") == Some("delete")
}

async fn open_editable(state: &PagesState, name: &str) -> Result<Table, PageError> {
    let table = catalogue::open(state, name).await?;
    if profiles::kind_of(&table).is_some() {
        return Err(PageError::not_found("Profiles have a form of their own."));
    }
    Ok(table)
}

/// The prefix keeps the name of a column apart from the form's other fields, such as `row`.
fn field_name(column: &Column) -> String {
    format!("cell.{}", column.name())
}

/// Returns the filter that selects the row with the same key as `cells`.
fn key_filter<'a>(table: &'a Table, cells: &Cells) -> Vec<(&'a str, Value)> {
    let mut filter = Vec::new();
    for position in key_positions(table) {
        let column = &table.columns()[position];
        filter.push((column.name(), cells[position].as_deref().into()));
    }
    filter
}

async fn load_row(
    state: &PagesState,
    table: &Table,
    input: &Input,
) -> Result<Option<Cells>, PageError> {
    let mut connection = state.connect_for(table.name()).await.show_cause()?;
    read_row(&mut connection, table, input).await
}

/// Reads the row whose key is in the field `row`, as a JSON array. Returns `None` if that field is
/// empty, as it is for a new row.
async fn read_row(
    connection: &mut Connection,
    table: &Table,
    input: &Input,
) -> Result<Option<Cells>, PageError> {
    let not_found = || {
        PageError::not_found(
            "This row is no longer there. Someone may have changed its key, or deleted it.",
        )
    };
    let Some(key) = input.get("row") else {
        return Ok(None);
    };
    let key: Vec<Option<String>> = serde_json::from_str(key).map_err(|_| not_found())?;
    let mut cells = vec![None; table.columns().len()];
    for (position, cell) in key_positions(table).into_iter().zip(key) {
        cells[position] = cell;
    }
    let columns = text_casts(table)?.join(", ");
    let filter = key_filter(table, &cells);
    let rows = connection.select_as(table, &columns, &filter).await;
    match rows.show_cause()?.as_slice() {
        [] => Err(not_found()),
        [row] => {
            let texts = row.values().iter().map(Value::to_text);
            Ok(Some(texts.map(|text| text.map(String::from)).collect()))
        }
        _ => Err(PageError::new(
            StatusCode::CONFLICT,
            "Several rows are alike here, and all would change. Import the table in place of them.",
        )),
    }
}

async fn edit_page(
    state: &PagesState,
    table: &Table,
    old: Option<&Cells>,
    input: &Input,
    may_skip_check: bool,
) -> Page {
    let names = names::for_columns(state, table).await;
    let mut fields = Vec::new();
    for (position, column) in table.columns().iter().enumerate() {
        let value = old.and_then(|old| old[position].as_deref());
        fields.push(cell_field(table, column, value, &names[position]));
    }
    let fingerprint = old.map(changes::fingerprint).unwrap_or_default();
    fields.push(Field::hidden("row", input.raw("row")));
    fields.push(Field::hidden("seen", fingerprint));
    if may_skip_check {
        fields.push(changes::skip_check_field());
    }
    let path = table_path(table.name());
    let mut form = Form::post(format!("{path}/row"), fields, "Save").filled(input);
    if old.is_some() {
        form = form.button("delete", "Delete the row");
    }
    let title = if old.is_some() {
        "Edit a row"
    } else {
        "Add a row"
    };
    Page::new(title, table.name())
        .link("Back to the table", path)
        .section("", [form.into()])
}

fn cell_field(table: &Table, column: &Column, value: Option<&str>, names: &Names) -> Field {
    let value = value.unwrap_or_default();
    let is_template = column.default_name() == Some("mh_msg");
    let is_long =
        is_template || value.contains(['\n', '\r']) || value.len() > MAX_SINGLE_LINE_BYTES;
    let kind = if is_long { "textarea" } else { "text" };
    let mut hints = Vec::new();
    for (number, name) in names.iter().take(MAX_NAMES_IN_HINT) {
        hints.push(format!("{number} {name}"));
    }
    if names::empty_matches_any(table, column) {
        hints.push("empty matches any".into());
    }
    Field::new(kind, field_name(column), column.name())
        .value(value)
        .hint(&hints.join(", "))
}

/// Makes the change that the form asks for, and records it in the audit trail.
async fn apply(
    state: &PagesState,
    user: &User,
    table: &Table,
    input: &Input,
) -> Result<(), PageError> {
    let mut transaction = changes::begin(state, table.name()).await.show_cause()?;
    let old = read_row(&mut transaction, table, input).await?;
    let old = old.as_ref();
    if let Some(old) = old {
        changes::require_unchanged(old, input)?;
    }
    let new = if asks_to_delete(input) {
        None
    } else {
        Some(row_from_form(table, old, input)?)
    };
    let written = match (old, &new) {
        (None, None) => return Err(PageError::invalid("There is no row to delete.")),
        (None, Some(new)) => {
            require_free_key(&mut transaction, table, new).await?;
            let values = changed_values(table, None, new);
            if values.is_empty() {
                return Err(PageError::invalid("The row is empty."));
            }
            transaction.insert(table, &values).await
        }
        (Some(old), Some(new)) => {
            let old_key = key_filter(table, old);
            if key_filter(table, new) != old_key {
                require_free_key(&mut transaction, table, new).await?;
            }
            let values = changed_values(table, Some(old), new);
            if values.is_empty() {
                return Ok(());
            }
            transaction.update(table, &values, &old_key).await.map(drop)
        }
        (Some(old), None) => {
            let old_key = key_filter(table, old);
            transaction.delete(table, &old_key).await.map(drop)
        }
    };
    written.map_err(|error| PageError::invalid(describe(&error)))?;
    changes::check_routing(state, &mut transaction, table, input).await?;
    let detail = describe_change(table, old, new.as_ref());
    audit::commit_and_record(state, transaction, user, table.name(), &detail)
        .await
        .show_cause()
}

/// Returns the row that the form asks for. A cell that was not edited stays exactly as it is.
fn row_from_form(table: &Table, old: Option<&Cells>, input: &Input) -> Result<Cells, PageError> {
    let mut cells = Cells::new();
    for (position, column) in table.columns().iter().enumerate() {
        let typed = input
            .all(&field_name(column))
            .next()
            .map(normalize_newlines);
        if let Some(old) = old {
            let stored = normalize_newlines(old[position].as_deref().unwrap_or_default());
            if typed.as_ref().is_none_or(|typed| *typed == stored) {
                cells.push(old[position].clone());
                continue;
            }
        }
        let typed = typed.unwrap_or_default();
        cells.push(table.clean_cell(column, &typed).show_cause()?);
    }
    Ok(cells)
}

/// A browser sends every line break as CR LF, whatever the stored text has.
fn normalize_newlines(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

async fn require_free_key(
    connection: &mut Connection,
    table: &Table,
    row: &Cells,
) -> Result<(), PageError> {
    let filter = key_filter(table, row);
    let existing = connection.select(table, &filter).await.show_cause()?;
    if !existing.is_empty() {
        return Err(PageError::invalid("Another row has the same key."));
    }
    Ok(())
}

/// Returns the cells of `new` that differ from `old`. For a new row, those are all that are not
/// NULL.
fn changed_values<'a>(table: &'a Table, old: Option<&Cells>, new: &Cells) -> Vec<(&'a str, Value)> {
    let mut values = Vec::new();
    for (position, column) in table.columns().iter().enumerate() {
        let old_cell = old.and_then(|old| old[position].as_deref());
        let new_cell = new[position].as_deref();
        if new_cell != old_cell {
            values.push((column.name(), new_cell.into()));
        }
    }
    values
}

/// Describes a change for the audit trail.
fn describe_change(table: &Table, old: Option<&Cells>, new: Option<&Cells>) -> String {
    let quote = |cell: &Option<String>| match cell {
        Some(text) => format!("{:?}", truncate(text, MAX_AUDITED_CELL_BYTES)),
        None => "NULL".into(),
    };
    let mut cells = Vec::new();
    for (position, column) in table.columns().iter().enumerate() {
        let old_cell = old.map(|old| &old[position]);
        let new_cell = new.map(|new| &new[position]);
        let value = match (old_cell, new_cell) {
            (Some(old), Some(new)) if old != new => format!("{} → {}", quote(old), quote(new)),
            _ => new_cell.or(old_cell).map(quote).unwrap_or_default(),
        };
        cells.push(format!("{}: {value}", column.name()));
    }
    let verb = match (old, new) {
        (None, _) => "added",
        (_, None) => "deleted",
        _ => "changed",
    };
    format!("{verb} {}", cells.join(", "))
}
