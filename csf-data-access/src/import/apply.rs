//! Writing a plan. Updates and deletions go through a temporary table, so that each is one pass
//! however many rows it touches and whatever indexes the table has.

use super::compare::Plan;
use crate::sql::{TextRows, quote};
use crate::text_table::TextTable;
use crate::{Connection, DataAccessError, Table};
use csf_core::{ErrorKind, Fault, describe};
use std::ops::Range;

const STAGING: &str = "csf_import_staging";
const ROWS_PER_INSERT: usize = 20_000;
const ROWS_PER_UPDATE: usize = 250_000;

type Progress<'a> = &'a mut (dyn FnMut(usize, usize) + Send);

pub(super) async fn apply(
    connection: &mut Connection,
    plan: &Plan<'_>,
    progress: Progress<'_>,
) -> Result<(), DataAccessError> {
    let table = plan.layout.table;
    let (added, updated) = if plan.must_rewrite {
        connection.delete(table, &[]).await?;
        ((0..plan.incoming.len()).collect(), &[][..])
    } else {
        remove(connection, plan).await?;
        (plan.added.clone(), plan.updated.as_slice())
    };
    // Updates come first, then additions, numbered through. A part that is refused is halved until
    // one row is left.
    let (total, split) = (updated.len() + added.len(), updated.len());
    let chunks = |all: Range<usize>, size| {
        all.clone()
            .step_by(size)
            .map(move |start| start..all.end.min(start + size))
    };
    let mut parts: Vec<_> = chunks(0..split, ROWS_PER_UPDATE)
        .chain(chunks(split..total, ROWS_PER_INSERT))
        .collect();
    parts.reverse();
    while let Some(part) = parts.pop() {
        progress(part.start, total);
        connection.run_script("SAVEPOINT part").await?;
        let (first, outcome) = if part.start < split {
            (
                updated[part.start].0,
                update(connection, plan, &updated[part.clone()]).await,
            )
        } else {
            let rows = &added[part.start - split..part.end - split];
            (
                rows[0],
                connection
                    .insert_text(table, &plan.incoming.subset(rows.iter().copied())?)
                    .await,
            )
        };
        match outcome {
            Ok(()) => connection.run_script("RELEASE part").await?,
            Err(error) if error.kind() != ErrorKind::Refused => return Err(error),
            Err(error) if part.len() == 1 => return Err(refused(plan, first, &error)),
            Err(_) => {
                connection
                    .run_script("ROLLBACK TO part; RELEASE part")
                    .await?;
                let middle = part.start + part.len() / 2;
                parts.extend([middle..part.end, part.start..middle]);
            }
        }
    }
    progress(total, total);
    Ok(())
}

/// Where the database quotes the value and not the column, the value tells the column.
fn refused(plan: &Plan<'_>, row: usize, error: &DataAccessError) -> DataAccessError {
    let reason = std::error::Error::source(error).map_or_else(|| error.to_string(), describe);
    let is_quoted = |cell: &str| reason.ends_with(&format!("\"{cell}\""));
    let column = plan
        .incoming
        .row(row)
        .named()
        .find(|(_, cell)| cell.is_some_and(is_quoted));
    let column = column.map_or(String::new(), |(name, _)| format!(", column {name}"));
    DataAccessError::invalid(
        format!("{}, line {}{column}", plan.file.name(), plan.file.line(row)),
        reason,
    )
}

/// The key's columns as `k0`, `k1`, … hold them in the staging table.
fn stored_key(plan: &Plan<'_>) -> Vec<String> {
    let Plan { layout, .. } = plan;
    let column = |at: &usize| {
        format!(
            "{}.{}",
            layout.table.sql_name(),
            quote(layout.fields[*at].column.name())
        )
    };
    layout
        .key
        .iter()
        .map(|at| format!("coalesce(CAST({} AS TEXT), '')", column(at)))
        .collect()
}

/// Runs `statement` while the staging table has the key of each existing row, and `values` of its
/// incoming one.
async fn with_staged(
    connection: &mut Connection,
    plan: &Plan<'_>,
    rows: impl Iterator<Item = (usize, usize)>,
    values: &[usize],
    statement: String,
) -> Result<(), DataAccessError> {
    let key = &plan.layout.key;
    let mut staged = TextTable::new(
        (0..key.len())
            .map(|n| format!("k{n}"))
            .chain(values.iter().map(|at| format!("v{at}"))),
    );
    for (new, old) in rows {
        let old_key = key
            .iter()
            .map(|at| Some(plan.existing.row(old).cell(*at).unwrap_or_default()));
        staged.push(old_key.chain(values.iter().map(|at| plan.incoming.row(new).cell(*at))))?;
    }
    let columns: Vec<_> = staged
        .columns()
        .iter()
        .map(|name| format!("{name} TEXT"))
        .collect();
    connection
        .run_script(&format!(
            "CREATE TEMPORARY TABLE {STAGING} ({})",
            columns.join(", ")
        ))
        .await?;
    connection
        .insert_text(
            &Table::of_text(STAGING, staged.columns(), connection.dialect()),
            &staged,
        )
        .await?;
    let index = format!(
        "CREATE INDEX {STAGING}_key ON {STAGING} ({})",
        staged.columns()[..key.len()].join(", ")
    );
    connection
        .run_script(&format!(
            "{index}; ANALYZE {STAGING}; {statement}; DROP TABLE {STAGING}"
        ))
        .await
}

async fn remove(connection: &mut Connection, plan: &Plan<'_>) -> Result<(), DataAccessError> {
    if plan.removed.is_empty() {
        return Ok(());
    }
    let (table, key) = (plan.layout.table.sql_name(), stored_key(plan).join(", "));
    let statement = format!("DELETE FROM {table} WHERE ({key}) IN (SELECT * FROM {STAGING})");
    with_staged(
        connection,
        plan,
        plan.removed.iter().map(|old| (0, *old)),
        &[],
        statement,
    )
    .await
}

async fn update(
    connection: &mut Connection,
    plan: &Plan<'_>,
    rows: &[(usize, usize)],
) -> Result<(), DataAccessError> {
    let (table, fields) = (plan.layout.table, &plan.layout.fields);
    let values: Vec<usize> = (0..fields.len())
        .filter(|at| !plan.layout.key.contains(at))
        .collect();
    let assignment = |at: &usize| {
        let column = fields[*at].column;
        format!(
            "{} = {}",
            quote(column.name()),
            table.converted(column, &format!("{STAGING}.v{at}"))
        )
    };
    let assignments = values.iter().map(assignment).collect::<Vec<_>>().join(", ");
    let matches = stored_key(plan)
        .iter()
        .enumerate()
        .map(|(n, cell)| format!("{STAGING}.k{n} = {cell}"))
        .collect::<Vec<_>>();
    let statement = format!(
        "UPDATE {} SET {assignments} FROM {STAGING} WHERE {}",
        table.sql_name(),
        matches.join(" AND ")
    );
    with_staged(connection, plan, rows.iter().copied(), &values, statement).await
}
