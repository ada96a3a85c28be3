//! The SQL of the embedded queue. Every function here blocks.

use crate::backend::{LEASE_DURATION, Leased, Receipt, SlotContent};
use crate::{Backlog, Limits, Message, Queued};
use csf_core::Timestamp;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};

/// As long as JetStream's.
const REPEAT_WINDOW: std::time::Duration = std::time::Duration::from_secs(120);

fn signed(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

fn number(row: &Row<'_>, position: usize) -> Result<u64> {
    row.get(position).map(i64::unsigned_abs)
}

/// Creates the queue if need be, and gives its depth.
pub(super) fn enter(connection: &Connection, queue: &str) -> Result<u64> {
    connection
        .prepare_cached("INSERT INTO queues (name) VALUES (?) ON CONFLICT DO NOTHING")?
        .execute([queue])?;
    connection
        .prepare_cached("SELECT depth FROM queues WHERE name = ?")?
        .query_row([queue], |row| number(row, 0))
}

pub(super) fn insert(connection: &Connection, queue: &str, messages: &[Message]) -> Result<()> {
    let sql = "INSERT INTO messages (queue, id, time, headers, body) VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING";
    let (mut insert, now) = (
        connection.prepare_cached(sql)?,
        Timestamp::now().as_micros(),
    );
    let forgotten_before = now - REPEAT_WINDOW.as_micros() as i64;
    let sql = "DELETE FROM recent_ids WHERE rowid IN (SELECT rowid FROM recent_ids ORDER BY rowid LIMIT ?) AND time < ?";
    connection
        .prepare_cached(sql)?
        .execute([2 * messages.len() as i64, forgotten_before])?;
    let sql = "INSERT INTO recent_ids VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET time = excluded.time WHERE time < ?";
    let mut remember = connection.prepare_cached(sql)?;
    for message in messages {
        if message.id.is_some()
            && remember.execute(params![queue, message.id, now, forgotten_before])? == 0
        {
            continue;
        }
        let headers =
            (!message.headers.is_empty()).then(|| serde_json::json!(message.headers).to_string());
        insert.execute(params![queue, message.id(), now, headers, message.body()])?;
    }
    Ok(())
}

/// When the next message is due; a time in the past if one is ready.
pub(super) fn next_due(connection: &Connection, queue: &str) -> Result<Option<Timestamp>> {
    let mut select = connection.prepare_cached("SELECT min(due) FROM states WHERE queue = ?")?;
    Ok(select
        .query_row([queue], |row| row.get::<_, Option<i64>>(0))?
        .map(Timestamp::from_micros))
}

/// Leases what is due again, then what is new, and gives it in order.
pub(super) fn claim(connection: &Connection, queue: &str, limits: Limits) -> Result<Vec<Leased>> {
    let sql = "
        SELECT * FROM (SELECT sequence, size FROM states WHERE queue = ?1 AND due BETWEEN 1 AND ?2 ORDER BY due LIMIT ?3)
        UNION ALL
        SELECT * FROM (SELECT sequence, size FROM states WHERE queue = ?1 AND due = 0 ORDER BY sequence LIMIT ?3)";
    let now = Timestamp::now();
    let mut ready = fitting(connection, sql, queue, now.as_micros(), limits)?;
    ready.sort_unstable();
    let mut lease = connection
        .prepare_cached("UPDATE states SET due = ?, attempts = attempts + 1 WHERE sequence = ?")?;
    let mut attempts =
        connection.prepare_cached("SELECT attempts FROM states WHERE sequence = ?")?;
    let claim = |sequence: u64| {
        lease.execute([(now + LEASE_DURATION).as_micros(), signed(sequence)])?;
        let attempt = attempts.query_row([signed(sequence)], |row| number(row, 0))? as u32;
        Ok(Leased {
            queued: read(connection, sequence)?,
            receipt: Receipt {
                sequence,
                attempt,
                ..Receipt::default()
            },
        })
    };
    ready.into_iter().map(claim).collect()
}

/// As many of a query's sequence numbers as the limits allow. It selects a sequence number and a
/// size.
fn fitting(
    connection: &Connection,
    sql: &str,
    queue: &str,
    bound: i64,
    limits: Limits,
) -> Result<Vec<u64>> {
    let mut select = connection.prepare_cached(sql)?;
    let (mut rows, mut found, mut bytes) = (
        select.query(params![queue, bound, limits.messages as i64])?,
        Vec::new(),
        0,
    );
    while found.len() < limits.messages
        && let Some(row) = rows.next()?
    {
        bytes += number(row, 1)? as usize;
        if bytes > limits.bytes && !found.is_empty() {
            break;
        }
        found.push(number(row, 0)?);
    }
    Ok(found)
}

fn read(connection: &Connection, sequence: u64) -> Result<Queued> {
    let mut select = connection
        .prepare_cached("SELECT time, id, headers, body FROM messages WHERE sequence = ?")?;
    select.query_row([signed(sequence)], |row| {
        let headers = row
            .get::<_, Option<String>>(2)?
            .and_then(|headers| serde_json::from_str(&headers).ok());
        let body = match row.get_ref(3)? {
            ValueRef::Blob(body) | ValueRef::Text(body) => body.to_vec(),
            _ => Vec::new(),
        };
        let message = Message {
            id: row.get(1)?,
            headers: headers.unwrap_or_default(),
            ..Message::new(body)
        };
        Ok(Queued {
            sequence,
            time: Timestamp::from_micros(row.get(0)?),
            message,
        })
    })
}

/// Sets when the messages are due, unless another receiver has them by now, and gives their queues.
pub(super) fn postpone(
    connection: &Connection,
    receipts: &[Receipt],
    due: Timestamp,
) -> Result<Vec<String>> {
    let sql = "UPDATE states SET due = ? WHERE sequence = ? AND attempts = ? RETURNING queue";
    let mut update = connection.prepare_cached(sql)?;
    let postpone = |receipt: &Receipt| {
        let values = [
            due.as_micros(),
            signed(receipt.sequence),
            receipt.attempt.into(),
        ];
        update
            .query_row(values, |row| row.get(0))
            .optional()
            .transpose()
    };
    receipts.iter().filter_map(postpone).collect()
}

pub(super) fn remove(
    connection: &Connection,
    queue: Option<&str>,
    sequences: impl Iterator<Item = u64>,
) -> Result<()> {
    let mut delete = connection
        .prepare_cached("DELETE FROM states WHERE sequence = ? AND queue = coalesce(?, queue)")?;
    sequences
        .into_iter()
        .try_for_each(|sequence| delete.execute(params![signed(sequence), queue]).map(drop))
}

/// Gives up to 8 MiB of free pages back to the file system, keeping 16 MiB for reuse, and says
/// whether more is left.
pub(super) fn shrink(connection: &Connection) -> Result<bool> {
    let has_spare = free_pages(connection)? > 2048;
    if has_spare {
        vacuum(connection, 1024)
    } else {
        checkpoint(connection, "PASSIVE")
    }
    .map(|()| has_spare)
}

pub(super) fn free_pages(connection: &Connection) -> Result<u64> {
    connection.query_row("PRAGMA freelist_count", [], |row| number(row, 0))
}

/// Takes free pages out of the database. The file gets shorter at the next checkpoint.
pub(super) fn vacuum(connection: &Connection, pages: u64) -> Result<()> {
    connection
        .prepare(&format!("PRAGMA incremental_vacuum({pages})"))?
        .query_map([], |_| Ok(()))?
        .collect()
}

/// Copies the log into the database.
pub(super) fn checkpoint(connection: &Connection, mode: &str) -> Result<()> {
    connection.query_row(&format!("PRAGMA wal_checkpoint({mode})"), [], |_| Ok(()))
}

pub(super) fn sequences(
    connection: &Connection,
    queue: &str,
    after: u64,
    limits: Limits,
) -> Result<Vec<u64>> {
    let sql = "SELECT sequence, size FROM states WHERE queue = ?1 AND sequence > ?2 ORDER BY sequence LIMIT ?3";
    fitting(connection, sql, queue, signed(after), limits)
}

pub(super) fn browse(
    connection: &Connection,
    queue: &str,
    after: u64,
    limits: Limits,
) -> Result<Vec<Queued>> {
    let snapshot = connection.unchecked_transaction()?;
    sequences(&snapshot, queue, after, limits)?
        .into_iter()
        .map(|sequence| read(&snapshot, sequence))
        .collect()
}

pub(super) fn backlog(connection: &Connection, queue: &str) -> Result<Backlog> {
    let sql = "SELECT depth, bytes,
            (SELECT time FROM messages WHERE sequence = (SELECT min(sequence) FROM states WHERE queue = ?1))
        FROM queues WHERE name = ?1";
    let backlog = |row: &Row<'_>| {
        let oldest = row.get::<_, Option<i64>>(2)?.map(Timestamp::from_micros);
        Ok(Backlog {
            depth: number(row, 0)?,
            bytes: number(row, 1)?,
            oldest,
        })
    };
    Ok(connection
        .prepare_cached(sql)?
        .query_row([queue], backlog)
        .optional()?
        .unwrap_or_default())
}

/// The queues that got a message after sequence number `seen`, each with its latest.
pub(super) fn queues_since(connection: &Connection, seen: i64) -> Result<Vec<(String, i64)>> {
    let mut select =
        connection.prepare_cached("SELECT name, latest FROM queues WHERE latest > ?")?;
    select
        .query_map([seen], |row| Ok((row.get(0)?, row.get(1)?)))?
        .collect()
}

pub(super) fn read_slot(connection: &Connection, name: &str) -> Result<SlotContent> {
    let mut select =
        connection.prepare_cached("SELECT revision, value FROM slots WHERE name = ?")?;
    let found = select.query_row([name], |row| {
        Ok(SlotContent {
            revision: number(row, 0)?,
            value: Message::new(row.get::<_, Vec<u8>>(1)?),
        })
    });
    Ok(found.optional()?.unwrap_or_default())
}

pub(super) fn replace_slot(
    connection: &Connection,
    name: &str,
    revision: u64,
    value: &[u8],
) -> Result<bool> {
    let sql = "INSERT INTO slots VALUES (?1, ?2 + 1, ?3)
        ON CONFLICT DO UPDATE SET revision = excluded.revision, value = excluded.value WHERE revision = ?2";
    Ok(connection
        .prepare_cached(sql)?
        .execute(params![name, signed(revision), value])?
        == 1)
}
