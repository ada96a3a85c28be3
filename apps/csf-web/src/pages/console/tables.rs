//! The list of tables, and the rows of one table.

use super::catalogue::{self, CODE_TABLES, Listed, PROFILE_TABLES, ROUTING_TABLES, table_path};
use super::names::{self, Names};
use super::paging::{PAGE_SIZE, like_operator};
use super::profiles;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::url;
use crate::pages::view::{Cell, Field, Form, Page, PageError, Part, ShowCause, Table};
use axum::extract::{Path, State};
use csf_core::internal::TableNamesExt;
use csf_core::internal::text::whole_number;
use csf_data_access::internal::{TableExt, like_pattern};
use csf_data_access::{Column, Row, Table as SqlTable};
use std::sync::Arc;

const MAX_SEARCHED_COLUMNS: usize = 200;
const MAX_SORT_COLUMNS: usize = 4;

pub(super) async fn list(State(state): State<Arc<PagesState>>) -> Result<Page, PageError> {
    let mut code_tables = listed_rows(&state, CODE_TABLES);
    for name in catalogue::custom_tables(&state).await? {
        code_tables.push(list_row(&name, ""));
    }
    let routing_tables = listed_rows(&state, ROUTING_TABLES);
    let profile_tables = listed_rows(&state, PROFILE_TABLES);
    let table = |rows| [Part::Table(Table::new(["Table", "Holds"], rows, ""))];
    let lead = "A change to the routing takes effect within seconds, in every process.";
    Ok(Page::new("Tables", lead)
        .link("Import a file", "/console/import")
        .section("Routing", table(routing_tables))
        .section("Code tables", table(code_tables))
        .section("Profiles and values", table(profile_tables)))
}

fn listed_rows(state: &PagesState, tables: &[Listed]) -> Vec<[Cell; 2]> {
    let row = |table: &Listed| list_row(state.settings.tables.table(table.spec), table.purpose);
    tables.iter().map(row).collect()
}

fn list_row(name: &str, purpose: &str) -> [Cell; 2] {
    let link = Cell::word(name).link_to(table_path(name));
    [link, Cell::text(purpose)]
}

pub(super) async fn show(
    State(state): State<Arc<PagesState>>,
    Path(name): Path<String>,
    query: Input,
) -> Result<Page, PageError> {
    let table = catalogue::open(&state, &name).await?;
    let path = table_path(&name);
    let profile_kind = profiles::kind_of(&table);
    let rows = match profile_kind {
        Some(kind) => profiles::rows_table(&state, kind, query.get("q")).await?,
        None => rows_table(&state, &name, &table, &query).await?,
    };
    let add_url = match profile_kind {
        Some(kind) => kind.form_path(),
        None => format!("{path}/row"),
    };
    let import_url = url::with_query("/console/import", [("table", name.as_str())]);
    let search = Form::get(&path, [Field::new("search", "q", "Search")], "Search").filled(&query);
    let purpose = table.spec().and_then(catalogue::purpose);
    let page = Page::new(table.name(), purpose.unwrap_or("A code table"))
        .link("Add a row", add_url)
        .link("Import", import_url)
        .link("Export", format!("{path}/export"))
        .section("", [search.into(), rows.into()]);
    Ok(match query.get("done") {
        Some("deleted") => page.with_confirmation("The row has been deleted."),
        Some(_) => page.with_confirmation("The row has been saved."),
        None => page,
    })
}

async fn rows_table(
    state: &PagesState,
    name: &str,
    table: &SqlTable,
    query: &Input,
) -> Result<Table, PageError> {
    let names = names::for_columns(state, table).await;
    let search = query.get("q");
    let offset = query.number::<u32>("skip").unwrap_or(0) as usize;
    let rows = read_rows(state, name, table, search, offset).await?;

    let mut headings = vec!["Row"];
    headings.extend(table.columns().iter().map(Column::name));
    let if_empty = match search {
        Some(_) => "No row has this text.",
        None => "This table has no rows yet.",
    };
    let page_rows = rows.iter().take(PAGE_SIZE);
    let cells = page_rows.map(|row| row_cells(table, row, &names));
    let mut view = Table::new(headings, cells, if_empty);

    let path = table_path(table.name());
    let url_at = |offset: usize| query.url_with(&path, &[("skip", &offset.to_string())]);
    if offset > 0 {
        view.add_page_link("Previous", url_at(offset.saturating_sub(PAGE_SIZE)));
    }
    if rows.len() > PAGE_SIZE {
        view.add_page_link("Next", url_at(offset + PAGE_SIZE));
    }
    Ok(view)
}

/// Reads one page of rows as text, and one row more if there is a next page.
async fn read_rows(
    state: &PagesState,
    name: &str,
    table: &SqlTable,
    search: Option<&str>,
    offset: usize,
) -> Result<Vec<Row>, PageError> {
    let mut connection = state.connect_for(name).await.show_cause()?;
    let casts = catalogue::text_casts(table)?;
    let mut sql = format!("SELECT {} FROM {} AS t", casts.join(", "), table.sql_name());
    let mut values = Vec::new();
    if let Some(search) = search {
        let like = like_operator(connection.dialect());
        let searched = casts.iter().take(MAX_SEARCHED_COLUMNS);
        let conditions: Vec<_> = searched
            .map(|cast| format!("{cast} {like} $1 ESCAPE '\\'"))
            .collect();
        sql += &format!(" WHERE {}", conditions.join(" OR "));
        values.push(like_pattern(search));
    }
    let order = sort_expressions(table)?.join(", ");
    let limit = PAGE_SIZE + 1;
    sql += &format!(" ORDER BY {order} LIMIT {limit} OFFSET {offset}");
    connection.query(&sql, &values).await.show_cause()
}

/// Returns what to sort by. The alias `t` makes each name mean the column, and not its cast to
/// text.
fn sort_expressions(table: &SqlTable) -> Result<Vec<String>, PageError> {
    // A table without a key is sorted as text, since a column may be of a type that has no order.
    let has_key = table.spec().is_some() || !table.primary_key().is_empty();
    let mut expressions = Vec::new();
    for column in catalogue::key_columns(table).iter().take(MAX_SORT_COLUMNS) {
        let name = table.sql_column(column.name()).show_cause()?;
        if has_key {
            expressions.push(format!("t.{name}"));
        } else {
            expressions.push(format!("CAST(t.{name} AS TEXT)"));
        }
    }
    Ok(expressions)
}

/// Returns the link that edits a row, followed by the row's cells.
fn row_cells(table: &SqlTable, row: &Row, names: &[Names]) -> Vec<Cell> {
    let key_positions = catalogue::key_positions(table);
    let key = Vec::from_iter(key_positions.into_iter().map(|position| row.text(position)));
    let key = serde_json::json!(key).to_string();
    let edit_path = format!("{}/row", table_path(table.name()));
    let edit_url = url::with_query(&edit_path, [("row", key.as_str())]);

    let mut cells = vec![Cell::word("Edit").link_to(edit_url)];
    for (position, column) in table.columns().iter().enumerate() {
        cells.push(match row.text(position) {
            Some(text) => value_cell(&text, &names[position]),
            None if names::empty_matches_any(table, column) => Cell::word("any"),
            None => Cell::word(""),
        });
    }
    cells
}

/// Shows a value, with its name if it is a number that has one.
fn value_cell(text: &str, names: &Names) -> Cell {
    match whole_number(text).and_then(|number| names.get(&number)) {
        Some(name) => Cell::word(format!("{text} · {name}")),
        None => Cell::brief(text),
    }
}
