//! The rows that a table gets for some events.

use crate::directory::DatabaseTarget;
use csf_core::internal::TimestampExt;
use csf_core::internal::tables::EVENT_LABELS;
use csf_data_access::internal::TextTable;
use csf_data_access::{DataAccessError, Table};
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use std::fmt::Write;

/// The columns of the default event log, apart from the text. `event_id` must be first, since the
/// first column is the key by which repeats are skipped.
const FIELDS: [&str; 7] = [
    "event_id",
    "time",
    "code",
    "severity",
    "class",
    "event_type",
    "source",
];

pub(super) fn has_event_id(table: &Table) -> bool {
    table.column("event_id").is_ok()
}

pub(super) fn rows_for(
    table: &Table,
    target: &DatabaseTarget,
    notices: &[Notice<'_>],
) -> Result<TextTable, DataAccessError> {
    let text_column = match target.column.as_str() {
        "" => table.column("message")?,
        name => table.column(name)?,
    };
    if has_event_id(table) {
        full_rows(table, text_column.name(), notices)
    } else {
        text_lines(text_column.name(), notices)
    }
}

/// Returns a row of `arch_data_labels` for each event that has something to put there.
pub(super) fn label_rows(notices: &[Notice<'_>]) -> Result<TextTable, DataAccessError> {
    let mut rows = TextTable::new(EVENT_LABELS.columns().iter().copied());
    for notice in notices {
        if notice.labels().is_empty() && notice.own_key().is_none() && !notice.is_resolved() {
            continue;
        }
        rows.push([
            Some(notice.id().to_string().as_str()),
            Some(&notice.time().to_string()),
            Some(&serde_json::to_string(&notice.labels()).unwrap_or_default()),
            notice.own_key(),
            Some(if notice.is_resolved() { "Y" } else { "N" }),
        ])?;
    }
    Ok(rows)
}

fn text_lines(text_column: &str, notices: &[Notice<'_>]) -> Result<TextTable, DataAccessError> {
    let mut rows = TextTable::new([text_column]);
    let mut line = String::new();
    for notice in notices {
        line.clear();
        notice.write_line(&mut line);
        rows.push([Some(&line)])?;
    }
    Ok(rows)
}

/// Fills those of [`FIELDS`] that the table has.
fn full_rows(
    table: &Table,
    text_column: &str,
    notices: &[Notice<'_>],
) -> Result<TextTable, DataAccessError> {
    let columns = FIELDS.map(|field| {
        let name = table.column(field).ok()?.name();
        (name != text_column).then_some(name)
    });
    let mut rows = TextTable::new(columns.into_iter().flatten().chain([text_column]));
    let mut id = String::new();
    let mut time = String::new();
    let mut code = String::new();
    for notice in notices {
        id.clear();
        time.clear();
        code.clear();
        // Writing to a string cannot fail.
        let _ = write!(id, "{}", notice.id());
        let _ = write!(code, "{}", notice.code());
        notice.time().write_to(&mut time);
        let cells = [
            &id,
            &time,
            &code,
            notice.severity(),
            notice.class(),
            notice.event_type(),
            notice.source(),
        ];
        let wanted = cells
            .into_iter()
            .zip(columns)
            .filter_map(|(cell, column)| column.map(|_| cell));
        rows.push(wanted.chain([notice.text()]).map(Some))?;
    }
    Ok(rows)
}
