//! The SQL of the embedded queue. Every function here blocks.

use crate::backend::{LEASE_DURATION, Leased, Receipt, SlotContent};
use crate::{Backlog, Limits, Message, Queued};
use csf_core::Timestamp;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};
use std::time::Duration;

/// How long a message with a known id is dropped as a duplicate. JetStream uses the same time.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(120);
/// The file keeps this many free pages (16 MiB) for reuse.
const KEPT_FREE_PAGES: u64 = 2048;
/// One step of shrinking frees this many pages (8 MiB).
const PAGES_PER_SHRINK_STEP: u64 = 1024;

/// A queue that has received new messages.
pub(super) struct ChangedQueue {
    pub(super) name: String,
    pub(super) latest_sequence: i64,
}

/// Converts a number for SQLite, whose integers are signed.
fn to_i64(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

fn get_u64(row: &Row<'_>, column: &str) -> Result<u64> {
    row.get(column).map(i64::unsigned_abs)
}

/// Creates the queue if it is missing, and returns its depth.
pub(super) fn ensure_queue(connection: &Connection, queue: &str) -> Result<u64> {
    connection
        .prepare_cached("INSERT INTO queues (name) VALUES (?) ON CONFLICT DO NOTHING")?
        .execute([queue])?;
    connection
        .prepare_cached("SELECT depth FROM queues WHERE name = ?")?
        .query_row([queue], |row| get_u64(row, "depth"))
}

/// Stores the messages, except for duplicates.
pub(super) fn insert(connection: &Connection, queue: &str, messages: &[Message]) -> Result<()> {
    let mut insert_message = connection.prepare_cached(
        "INSERT INTO messages (queue, id, time, headers, body) VALUES (?, ?, ?, ?, ?)
        ON CONFLICT DO NOTHING",
    )?;
    let now = Timestamp::now().as_micros();
    let window_start = now - DUPLICATE_WINDOW.as_micros() as i64;
    // Each send may delete twice as many old ids as it adds, so the table cannot keep growing.
    let mut delete_old_ids = connection.prepare_cached(
        "DELETE FROM recent_ids
        WHERE rowid IN (SELECT rowid FROM recent_ids ORDER BY rowid LIMIT ?) AND time < ?",
    )?;
    delete_old_ids.execute([2 * messages.len() as i64, window_start])?;
    let mut record_id = connection.prepare_cached(
        "INSERT INTO recent_ids VALUES (?, ?, ?)
        ON CONFLICT DO UPDATE SET time = excluded.time WHERE time < ?",
    )?;
    for message in messages {
        if let Some(id) = message.id() {
            let is_duplicate = record_id.execute(params![queue, id, now, window_start])? == 0;
            if is_duplicate {
                continue;
            }
        }
        let headers = if message.headers.is_empty() {
            None
        } else {
            Some(serde_json::json!(message.headers).to_string())
        };
        insert_message.execute(params![queue, message.id(), now, headers, message.body()])?;
    }
    Ok(())
}

/// Returns when the queue's next message is due. The time is in the past if a message is ready.
pub(super) fn next_due(connection: &Connection, queue: &str) -> Result<Option<Timestamp>> {
    let sql = "SELECT min(due) AS next_due FROM states WHERE queue = ?";
    let mut select = connection.prepare_cached(sql)?;
    let micros: Option<i64> = select.query_row([queue], |row| row.get("next_due"))?;
    Ok(micros.map(Timestamp::from_micros))
}

/// Leases the messages that are due for redelivery, and then new ones, up to the limits. Returns
/// them in the order in which they were sent.
pub(super) fn claim(connection: &Connection, queue: &str, limits: Limits) -> Result<Vec<Leased>> {
    let sql = "
        SELECT * FROM (
            SELECT sequence, size FROM states
            WHERE queue = ?1 AND due BETWEEN 1 AND ?2 ORDER BY due LIMIT ?3
        )
        UNION ALL
        SELECT * FROM (
            SELECT sequence, size FROM states
            WHERE queue = ?1 AND due = 0 ORDER BY sequence LIMIT ?3
        )";
    let now = Timestamp::now();
    let mut ready = select_within_limits(connection, sql, queue, now.as_micros(), limits)?;
    ready.sort_unstable();
    let mut lease = connection
        .prepare_cached("UPDATE states SET due = ?, attempts = attempts + 1 WHERE sequence = ?")?;
    let mut select_attempts =
        connection.prepare_cached("SELECT attempts FROM states WHERE sequence = ?")?;
    let lease_end = (now + LEASE_DURATION).as_micros();
    let mut claimed = Vec::with_capacity(ready.len());
    for sequence in ready {
        let key = to_i64(sequence);
        lease.execute([lease_end, key])?;
        let attempt = select_attempts.query_row([key], |row| get_u64(row, "attempts"))? as u32;
        let queued = read_message(connection, sequence)?;
        let receipt = Receipt {
            sequence,
            attempt,
            ..Receipt::default()
        };
        claimed.push(Leased { queued, receipt });
    }
    Ok(claimed)
}

/// Runs a query, and returns as many of its sequence numbers as the limits allow.
///
/// The query must select the columns `sequence` and `size`. Its parameters are the queue, `bound`,
/// and the maximum number of messages.
fn select_within_limits(
    connection: &Connection,
    sql: &str,
    queue: &str,
    bound: i64,
    limits: Limits,
) -> Result<Vec<u64>> {
    let mut select = connection.prepare_cached(sql)?;
    let mut rows = select.query(params![queue, bound, limits.messages as i64])?;
    let mut sequences = Vec::new();
    let mut bytes = 0;
    while sequences.len() < limits.messages
        && let Some(row) = rows.next()?
    {
        bytes += get_u64(row, "size")? as usize;
        if bytes > limits.bytes && !sequences.is_empty() {
            break;
        }
        sequences.push(get_u64(row, "sequence")?);
    }
    Ok(sequences)
}

fn read_message(connection: &Connection, sequence: u64) -> Result<Queued> {
    let mut select = connection
        .prepare_cached("SELECT time, id, headers, body FROM messages WHERE sequence = ?")?;
    select.query_row([to_i64(sequence)], |row| {
        let headers_json: Option<String> = row.get("headers")?;
        let headers = headers_json.and_then(|json| serde_json::from_str(&json).ok());
        let body = match row.get_ref("body")? {
            ValueRef::Blob(body) | ValueRef::Text(body) => body.to_vec(),
            _ => Vec::new(),
        };
        let message = Message {
            id: row.get("id")?,
            headers: headers.unwrap_or_default(),
            ..Message::new(body)
        };
        Ok(Queued {
            sequence,
            time: Timestamp::from_micros(row.get("time")?),
            message,
        })
    })
}

/// Sets when the messages are due, and returns their queues. A message that another receiver has
/// claimed in the meantime is left alone.
pub(super) fn postpone(
    connection: &Connection,
    receipts: &[Receipt],
    due: Timestamp,
) -> Result<Vec<String>> {
    let sql = "UPDATE states SET due = ? WHERE sequence = ? AND attempts = ? RETURNING queue";
    let mut update = connection.prepare_cached(sql)?;
    let mut queues = Vec::new();
    for receipt in receipts {
        let values = params![due.as_micros(), to_i64(receipt.sequence), receipt.attempt];
        let updated = update.query_row(values, |row| row.get("queue"));
        if let Some(queue) = updated.optional()? {
            queues.push(queue);
        }
    }
    Ok(queues)
}

/// Deletes messages. If `queue` is given, the messages of other queues are left alone.
pub(super) fn remove(
    connection: &Connection,
    queue: Option<&str>,
    sequences: impl Iterator<Item = u64>,
) -> Result<()> {
    let mut delete = connection
        .prepare_cached("DELETE FROM states WHERE sequence = ? AND queue = coalesce(?, queue)")?;
    for sequence in sequences {
        delete.execute(params![to_i64(sequence), queue])?;
    }
    Ok(())
}

/// Gives some free pages back to the file system. Returns true if it should be called again.
pub(super) fn shrink(connection: &Connection) -> Result<bool> {
    let has_excess_pages = free_pages(connection)? > KEPT_FREE_PAGES;
    if has_excess_pages {
        vacuum(connection, PAGES_PER_SHRINK_STEP)?;
    } else {
        checkpoint(connection, "PASSIVE")?;
    }
    Ok(has_excess_pages)
}

pub(super) fn free_pages(connection: &Connection) -> Result<u64> {
    connection.query_row("PRAGMA freelist_count", [], |row| {
        get_u64(row, "freelist_count")
    })
}

/// Takes free pages out of the database. The file gets shorter at the next checkpoint.
pub(super) fn vacuum(connection: &Connection, pages: u64) -> Result<()> {
    connection
        .prepare(&format!("PRAGMA incremental_vacuum({pages})"))?
        .query_map([], |_| Ok(()))?
        .collect()
}

/// Copies the write-ahead log into the database.
pub(super) fn checkpoint(connection: &Connection, mode: &str) -> Result<()> {
    connection.query_row(&format!("PRAGMA wal_checkpoint({mode})"), [], |_| Ok(()))
}

/// Returns the queue's sequence numbers that follow `after`, up to the limits.
pub(super) fn sequences_after(
    connection: &Connection,
    queue: &str,
    after: u64,
    limits: Limits,
) -> Result<Vec<u64>> {
    let sql = "SELECT sequence, size FROM states
        WHERE queue = ?1 AND sequence > ?2 ORDER BY sequence LIMIT ?3";
    select_within_limits(connection, sql, queue, to_i64(after), limits)
}

pub(super) fn browse(
    connection: &Connection,
    queue: &str,
    after: u64,
    limits: Limits,
) -> Result<Vec<Queued>> {
    let snapshot = connection.unchecked_transaction()?;
    sequences_after(&snapshot, queue, after, limits)?
        .into_iter()
        .map(|sequence| read_message(&snapshot, sequence))
        .collect()
}

pub(super) fn backlog(connection: &Connection, queue: &str) -> Result<Backlog> {
    let sql = "
        SELECT depth, bytes, (
            SELECT time FROM messages
            WHERE sequence = (SELECT min(sequence) FROM states WHERE queue = ?1)
        ) AS oldest
        FROM queues WHERE name = ?1";
    let mut select = connection.prepare_cached(sql)?;
    let backlog = select.query_row([queue], |row| {
        let oldest_micros: Option<i64> = row.get("oldest")?;
        Ok(Backlog {
            depth: get_u64(row, "depth")?,
            bytes: get_u64(row, "bytes")?,
            oldest: oldest_micros.map(Timestamp::from_micros),
        })
    });
    Ok(backlog.optional()?.unwrap_or_default())
}

/// Returns the queues that have received a message with a sequence number greater than `sequence`.
pub(super) fn queues_since(connection: &Connection, sequence: i64) -> Result<Vec<ChangedQueue>> {
    let mut select =
        connection.prepare_cached("SELECT name, latest FROM queues WHERE latest > ?")?;
    let queues = select.query_map([sequence], |row| {
        Ok(ChangedQueue {
            name: row.get("name")?,
            latest_sequence: row.get("latest")?,
        })
    })?;
    queues.collect()
}

/// Returns the names of all queues, including those of subscriptions.
pub(super) fn queue_names(connection: &Connection) -> Result<Vec<String>> {
    let mut select = connection.prepare_cached("SELECT name FROM queues")?;
    select.query_map([], |row| row.get("name"))?.collect()
}

pub(super) fn read_slot(connection: &Connection, name: &str) -> Result<SlotContent> {
    let mut select =
        connection.prepare_cached("SELECT revision, value FROM slots WHERE name = ?")?;
    let content = select.query_row([name], |row| {
        let revision = get_u64(row, "revision")?;
        let value: Vec<u8> = row.get("value")?;
        Ok(SlotContent {
            revision,
            value: Message::new(value),
        })
    });
    Ok(content.optional()?.unwrap_or_default())
}

/// Writes a slot's value, unless the slot exists with another revision. Returns true if the value
/// was written.
pub(super) fn replace_slot(
    connection: &Connection,
    name: &str,
    revision: u64,
    value: &[u8],
) -> Result<bool> {
    let sql = "INSERT INTO slots VALUES (?1, ?2 + 1, ?3)
        ON CONFLICT DO UPDATE SET revision = excluded.revision, value = excluded.value
        WHERE revision = ?2";
    let mut upsert = connection.prepare_cached(sql)?;
    let changed_rows = upsert.execute(params![name, to_i64(revision), value])?;
    Ok(changed_rows == 1)
}
