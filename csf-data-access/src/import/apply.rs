//! Writing a plan. Updates and deletions go through a temporary staging table, so that each takes
//! one pass however many rows it touches and whatever indexes the table has.

use super::plan::{Plan, RowUpdate};
use crate::sql::{TextRows, quote};
use crate::text_table::TextTable;
use crate::{Connection, DataAccessError, Table};
use csf_core::{ErrorKind, Fault, describe};
use std::ops::Range;

const STAGING: &str = "csf_import_staging";
const ROWS_PER_INSERT: usize = 20_000;
const ROWS_PER_UPDATE: usize = 250_000;

/// Receives the number of rows that are written, and the total.
type Progress<'a> = &'a mut (dyn FnMut(usize, usize) + Send);

/// Writes the plan in batches. A batch that the database refuses is halved until one row is left,
/// so that the error can name that row's line.
pub(super) async fn apply(
    connection: &mut Connection,
    plan: &Plan<'_>,
    progress: Progress<'_>,
) -> Result<(), DataAccessError> {
    let table = plan.mapping.table;
    let added: Vec<usize>;
    let updated: &[RowUpdate];
    if plan.must_rewrite {
        connection.delete(table, &[]).await?;
        added = (0..plan.incoming.len()).collect();
        updated = &[];
    } else {
        remove(connection, plan).await?;
        added = plan.added.clone();
        updated = &plan.updated;
    }
    // A batch is a range in one sequence that has the updates first, and then the additions.
    let first_addition = updated.len();
    let total = updated.len() + added.len();
    let mut batches = split_into_batches(0..first_addition, ROWS_PER_UPDATE);
    batches.extend(split_into_batches(first_addition..total, ROWS_PER_INSERT));
    batches.reverse();
    while let Some(batch) = batches.pop() {
        progress(batch.start, total);
        connection.run_script("SAVEPOINT batch").await?;
        let first_row;
        let outcome = if batch.start < first_addition {
            let updates = &updated[batch.clone()];
            first_row = updates[0].incoming;
            update(connection, plan, updates).await
        } else {
            let indexes = &added[batch.start - first_addition..batch.end - first_addition];
            first_row = indexes[0];
            let rows = plan.incoming.subset(indexes.iter().copied())?;
            connection.insert_text(table, &rows).await
        };
        match outcome {
            Ok(()) => connection.run_script("RELEASE batch").await?,
            Err(error) if error.kind() != ErrorKind::Refused => return Err(error),
            Err(error) if batch.len() == 1 => return Err(refused_row(plan, first_row, &error)),
            Err(_) => {
                let undo = "ROLLBACK TO batch; RELEASE batch";
                connection.run_script(undo).await?;
                let middle = batch.start + batch.len() / 2;
                batches.push(middle..batch.end);
                batches.push(batch.start..middle);
            }
        }
    }
    progress(total, total);
    Ok(())
}

fn split_into_batches(all: Range<usize>, size: usize) -> Vec<Range<usize>> {
    let starts = all.clone().step_by(size);
    starts
        .map(|start| start..all.end.min(start + size))
        .collect()
}

/// Builds the error for a row that the database refused. If the database quotes a value but names
/// no column, the column is found by that value.
fn refused_row(plan: &Plan<'_>, row: usize, error: &DataAccessError) -> DataAccessError {
    let reason = std::error::Error::source(error).map_or_else(|| error.to_string(), describe);
    let is_quoted = |cell: &str| reason.ends_with(&format!("\"{cell}\""));
    let mut place = plan.place_of(row);
    let mut cells = plan.incoming.row(row).named();
    if let Some((column, _)) = cells.find(|(_, cell)| cell.is_some_and(is_quoted)) {
        place += &format!(", column {column}");
    }
    DataAccessError::invalid(place, reason)
}

/// Returns an SQL expression for each key column, which equals `k0`, `k1`, … in the staging table.
fn key_expressions(plan: &Plan<'_>) -> Vec<String> {
    let mapping = plan.mapping;
    let table = mapping.table.sql_name();
    let expression = |position: &usize| {
        let column = quote(mapping.fields[*position].column.name());
        format!("coalesce(CAST({table}.{column} AS TEXT), '')")
    };
    mapping.key.iter().map(expression).collect()
}

/// Creates empty staging rows: `k0`, `k1`, … for the key, and `vN` for the field at each position
/// `N` in `values`.
fn new_staging_rows(plan: &Plan<'_>, values: &[usize]) -> TextTable {
    let key_names = (0..plan.mapping.key.len()).map(|index| format!("k{index}"));
    let value_names = values.iter().map(|position| format!("v{position}"));
    TextTable::new(key_names.chain(value_names))
}

/// Returns the key of an existing row as the staging table holds it, with NULL as empty text.
fn staged_key<'a>(plan: &Plan<'a>, existing: usize) -> impl Iterator<Item = Option<&'a str>> {
    let row = plan.existing.row(existing);
    let positions = plan.mapping.key.iter();
    positions.map(move |position| Some(row.cell(*position).unwrap_or_default()))
}

/// Runs `statement` while the staging table holds `rows`.
async fn run_with_staging(
    connection: &mut Connection,
    plan: &Plan<'_>,
    rows: &TextTable,
    statement: &str,
) -> Result<(), DataAccessError> {
    let names = rows.columns();
    let columns: Vec<_> = names.iter().map(|name| format!("{name} TEXT")).collect();
    let create = format!("CREATE TEMPORARY TABLE {STAGING} ({})", columns.join(", "));
    connection.run_script(&create).await?;
    let staging = Table::with_text_columns(STAGING, names, connection.dialect());
    connection.insert_text(&staging, rows).await?;
    let key = names[..plan.mapping.key.len()].join(", ");
    let index = format!("CREATE INDEX {STAGING}_key ON {STAGING} ({key})");
    let script = format!("{index}; ANALYZE {STAGING}; {statement}; DROP TABLE {STAGING}");
    connection.run_script(&script).await
}

async fn remove(connection: &mut Connection, plan: &Plan<'_>) -> Result<(), DataAccessError> {
    if plan.removed.is_empty() {
        return Ok(());
    }
    let mut rows = new_staging_rows(plan, &[]);
    for existing in &plan.removed {
        rows.push(staged_key(plan, *existing))?;
    }
    let table = plan.mapping.table.sql_name();
    let key = key_expressions(plan).join(", ");
    let statement = format!("DELETE FROM {table} WHERE ({key}) IN (SELECT * FROM {STAGING})");
    run_with_staging(connection, plan, &rows, &statement).await
}

async fn update(
    connection: &mut Connection,
    plan: &Plan<'_>,
    updates: &[RowUpdate],
) -> Result<(), DataAccessError> {
    let table = plan.mapping.table;
    let values: Vec<usize> = plan.mapping.value_positions().collect();
    let mut rows = new_staging_rows(plan, &values);
    for update in updates {
        let incoming = plan.incoming.row(update.incoming);
        let new_cells = values.iter().map(|position| incoming.cell(*position));
        rows.push(staged_key(plan, update.existing).chain(new_cells))?;
    }
    let mut assignments = Vec::new();
    for position in values {
        let column = plan.mapping.fields[position].column;
        let value = table.cast_from_text(column, &format!("{STAGING}.v{position}"));
        assignments.push(format!("{} = {value}", quote(column.name())));
    }
    let mut conditions = Vec::new();
    for (index, expression) in key_expressions(plan).iter().enumerate() {
        conditions.push(format!("{STAGING}.k{index} = {expression}"));
    }
    let statement = format!(
        "UPDATE {} SET {} FROM {STAGING} WHERE {}",
        table.sql_name(),
        assignments.join(", "),
        conditions.join(" AND ")
    );
    run_with_staging(connection, plan, &rows, &statement).await
}
