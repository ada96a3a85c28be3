//! Cases and entries as rows, and the keys by which a repeat is known.

use crate::HelpdeskError;
use crate::case::{Case, Entry};
use csf_core::Timestamp;
use csf_core::internal::TimestampExt;
use csf_core::internal::tables::TableSpec;
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Connection, Row, Value};
use csf_message_handling::EventId;

/// Of a longer history, the latest are given.
const MOST_ENTRIES: usize = 500;

/// It is stored, so it must never change.
pub(crate) fn hash(parts: &[&str]) -> String {
    let joined: String = parts
        .iter()
        .map(|part| format!("{}:{part}", part.len()))
        .collect();
    format!("{:032x}", xxhash_rust::xxh3::xxh3_128(joined.as_bytes()))
}

/// It covers the content too: a form that is changed and sent again is another request.
pub(crate) fn key_of(key: Option<&str>, content: &[&str]) -> String {
    key.map_or_else(
        || EventId::generate().to_string(),
        |key| hash(&[&[key], content].concat()),
    )
}

pub(crate) fn id_value(id: u64) -> Value {
    i64::try_from(id).unwrap_or(i64::MAX).into()
}

/// A row of a table's columns in their order.
pub(crate) fn row_of(
    spec: &TableSpec,
    values: impl IntoIterator<Item = Value>,
) -> Vec<(&'static str, Value)> {
    spec.columns().iter().copied().zip(values).collect()
}

fn text(row: &Row, position: usize) -> String {
    row.text(position).unwrap_or_default().into()
}

impl Case {
    pub(crate) const SELECT: &str =
        "SELECT {id}, {name}, {location}, {description}, {status}, {opened_at} FROM {}";

    pub(crate) fn read(row: &Row) -> Option<Self> {
        let (id, status, opened) = (
            row.int(0)?.unsigned_abs(),
            text(row, 4).parse().ok(),
            Timestamp::from_sql(&text(row, 5))?,
        );
        Some(Self {
            id,
            name: text(row, 1),
            location: text(row, 2),
            description: text(row, 3),
            status,
            opened,
        })
    }
}

impl Entry {
    pub(crate) fn values(&self, case_id: u64) -> [Value; 6] {
        let Self {
            number,
            status,
            comment,
            author,
            time,
        } = self;
        [
            id_value(case_id),
            id_value(*number),
            status.name().into(),
            comment.as_str().into(),
            author.as_deref().into(),
            (*time).into(),
        ]
    }

    pub(crate) async fn all_of(
        connection: &mut Connection,
        spec: &TableSpec,
        case_id: u64,
    ) -> Result<Vec<Self>, HelpdeskError> {
        let sql = "SELECT {number}, {status}, {comment}, {author}, {made_at} FROM {} WHERE {case_id} = $1 ORDER BY 1 DESC LIMIT $2";
        let read = |row: &Row| {
            let (number, status, time) = (
                row.int(0)?.unsigned_abs(),
                text(row, 1).parse().ok()?,
                Timestamp::from_sql(&text(row, 4))?,
            );
            Some(Self {
                number,
                status,
                comment: text(row, 2),
                author: row.text(3).map(String::from),
                time,
            })
        };
        Ok(connection
            .query_on(
                spec,
                sql,
                &[id_value(case_id), id_value(MOST_ENTRIES as u64)],
            )
            .await?
            .iter()
            .rev()
            .filter_map(read)
            .collect())
    }
}
