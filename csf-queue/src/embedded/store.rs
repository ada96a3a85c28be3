//! The SQL of the embedded queue. Lists are bound as JSON, so that each statement is prepared once.

use super::failed;
use crate::backend::{LEASE, Receipt, Received};
use crate::{Backlog, Message, QueueError, Queued, Receive};
use csf_core::{ErrorKind, Timestamp};
use csf_data_access::{Connection, DataAccessError, Datasource, Row, Value};
use std::path::Path;

const APPLICATION_ID: i64 = 0x4353_4651;
const VERSION: i64 = 1;

type Outcome<T> = Result<T, DataAccessError>;

fn number(row: &Row, position: usize) -> u64 {
    row.int(position).unwrap_or(0).unsigned_abs()
}

fn signed(number: u64) -> Value {
    i64::try_from(number).unwrap_or(i64::MAX).into()
}

fn list(sequences: &[u64]) -> Value {
    format!("{sequences:?}").into()
}

/// The application id, the version, and the number of things in the schema.
async fn identity(connection: &mut Connection) -> Outcome<[i64; 3]> {
    let sql = "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
    let rows = connection.query(sql, &[]).await?;
    Ok([0, 1, 2].map(|position| rows.first().and_then(|row| row.int(position)).unwrap_or(0)))
}

/// Makes the file and its schema if there are none. A file that is something else, or newer, is left untouched.
pub(super) async fn prepare(datasource: &Datasource, path: &Path) -> Result<(), QueueError> {
    let identify = async {
        if path.exists()
            && let found = identity(&mut datasource.connect().await?).await?
            && found != [0; 3]
        {
            return Ok(found);
        }
        datasource.create_file().await?;
        let mut transaction = datasource.begin().await?;
        if identity(&mut transaction).await? == [0; 3] {
            transaction.run_script(include_str!("schema.sql")).await?;
        }
        identity(&mut transaction.commit().await?).await
    };
    let problem = match identify.await.map_err(|error| failed(path, error))? {
        [APPLICATION_ID, VERSION, _] => return Ok(()),
        [APPLICATION_ID, version, _] => format!("it has format version {version}, which needs a newer program"),
        _ => "it is a database, but not a queue".into(),
    };
    let source = csf_core::Cause::from(problem).into();
    Err(QueueError::Unusable { url: path.display().to_string(), kind: ErrorKind::Unreadable, source })
}

/// Creates the queue if need be, and gives its depth.
pub(super) async fn enter(connection: &mut Connection, queue: &str) -> Outcome<u64> {
    let sql = "INSERT INTO queues (name) VALUES ($1) ON CONFLICT DO UPDATE SET depth = depth RETURNING depth";
    Ok(connection.query(sql, &[queue.into()]).await?.first().map_or(0, |row| number(row, 0)))
}

pub(super) async fn insert(connection: &mut Connection, queue: &str, mut messages: &[Message]) -> Outcome<()> {
    let now = Timestamp::now().as_micros();
    while !messages.is_empty() {
        // Powers of two keep the number of different statements small.
        let some;
        (some, messages) = messages.split_at(1 << messages.len().min(128).ilog2());
        let values = some.iter().flat_map(|message| {
            let headers = (!message.headers.is_empty()).then(|| serde_json::json!(message.headers).to_string());
            [queue.into(), message.id().into(), now.into(), headers.into(), message.body().into()]
        });
        let rows = vec!["(?, ?, ?, ?, ?)"; some.len()].join(", ");
        let sql = format!("INSERT INTO messages (queue, id, time, headers, body) VALUES {rows} ON CONFLICT DO NOTHING");
        connection.execute(&sql, &values.collect::<Vec<Value>>()).await?;
    }
    Ok(())
}

/// When the next message is due; a time in the past if one is ready.
pub(super) async fn next_due(connection: &mut Connection, queue: &str) -> Outcome<Option<Timestamp>> {
    let rows = connection.query("SELECT min(due) FROM states WHERE queue = $1", &[queue.into()]).await?;
    Ok(rows.first().and_then(|row| row.int(0)).map(Timestamp::from_micros))
}

/// Leases what is due again, then what is new, and gives it in order. It is one statement, since each costs a
/// round trip to the driver's thread.
pub(super) async fn claim(connection: &mut Connection, queue: &str, limits: Receive) -> Outcome<Received> {
    let sql = "
        WITH ready AS (
            SELECT * FROM (SELECT 0 AS turn, sequence, size FROM states WHERE queue = $1 AND due BETWEEN 1 AND $2 ORDER BY due LIMIT $3)
            UNION ALL
            SELECT * FROM (SELECT 1, sequence, size FROM states WHERE queue = $1 AND due = 0 ORDER BY sequence LIMIT $3)
        ), counted AS (
            SELECT sequence, row_number() OVER in_turn AS count, sum(size) OVER in_turn AS bytes FROM ready
            WINDOW in_turn AS (ORDER BY turn, sequence)
        )
        UPDATE states SET due = $5, attempts = attempts + 1
        WHERE sequence IN (SELECT sequence FROM counted WHERE count = 1 OR count <= $3 AND bytes <= $4)
        RETURNING sequence,
            (SELECT time FROM messages m WHERE m.sequence = states.sequence),
            (SELECT id FROM messages m WHERE m.sequence = states.sequence),
            (SELECT headers FROM messages m WHERE m.sequence = states.sequence),
            attempts,
            (SELECT body FROM messages m WHERE m.sequence = states.sequence)";
    let now = Timestamp::now();
    let [messages, bytes] = [limits.messages, limits.bytes].map(|limit| signed(limit as u64));
    let values = [queue.into(), now.as_micros().into(), messages, bytes, (now + LEASE).as_micros().into()];
    let with_receipt = |row: Row| {
        let receipt = Receipt { sequence: number(&row, 0), attempt: number(&row, 4) as u32, reply_to: None };
        (queued(row), receipt)
    };
    let mut claimed: Vec<_> = connection.query(sql, &values).await?.into_iter().map(with_receipt).collect();
    claimed.sort_by_key(|(queued, _)| queued.sequence);
    Ok(claimed)
}

/// Sets when the messages are due, unless another receiver has them by now, and gives their queues.
pub(super) async fn postpone(
    connection: &mut Connection,
    receipts: &[Receipt],
    due: Timestamp,
) -> Outcome<Vec<String>> {
    let sql = "UPDATE states SET due = $1 FROM json_each($2) AS held
        WHERE sequence = held.value ->> 0 AND attempts = held.value ->> 1 RETURNING queue";
    let held: Vec<_> = receipts.iter().map(|receipt| [receipt.sequence, receipt.attempt.into()]).collect();
    let rows = connection.query(sql, &[due.as_micros().into(), format!("{held:?}").into()]).await?;
    Ok(rows.iter().filter_map(|row| row.text(0)).map(String::from).collect())
}

pub(super) async fn remove(connection: &mut Connection, queue: Option<&str>, sequences: &[u64]) -> Outcome<()> {
    let sql = "DELETE FROM states WHERE sequence IN (SELECT value FROM json_each($1)) AND queue = coalesce($2, queue)";
    connection.execute(sql, &[list(sequences), queue.into()]).await.map(drop)
}

/// Gives up to 8 MiB of free pages back to the file system, keeping 16 MiB for reuse, and says whether more is left.
pub(super) async fn shrink(connection: &mut Connection) -> Outcome<bool> {
    let rows = connection.query("PRAGMA freelist_count", &[]).await?;
    let has_spare = rows.first().is_some_and(|row| number(row, 0) > 2048);
    let step = if has_spare { "PRAGMA incremental_vacuum(1024)" } else { "PRAGMA wal_checkpoint(PASSIVE)" };
    connection.run_script(step).await.map(|()| has_spare)
}

/// From a row that starts with sequence, time, id and headers, and ends with the body.
fn queued(row: Row) -> Queued {
    let (sequence, time) = (number(&row, 0), Timestamp::from_micros(row.int(1).unwrap_or(0)));
    let id = row.text(2).map(String::from);
    let headers = row.text(3).and_then(|headers| serde_json::from_str(&headers).ok()).unwrap_or_default();
    let body = match row.into_values().pop() {
        Some(Value::Bytes(body)) => body,
        Some(Value::Text(body)) => body.into(),
        _ => Vec::new(),
    };
    Queued { sequence, time, message: Message { id, headers, body: body.into() } }
}

pub(super) async fn sequences(
    connection: &mut Connection,
    queue: &str,
    after: u64,
    limits: Receive,
) -> Outcome<Vec<u64>> {
    let sql = "SELECT sequence, size FROM states WHERE queue = $1 AND sequence > $2 ORDER BY sequence LIMIT $3";
    let rows = connection.query(sql, &[queue.into(), signed(after), signed(limits.messages as u64)]).await?;
    let count = limits.fitting(rows.iter().map(|row| number(row, 1) as usize));
    Ok(rows[..count].iter().map(|row| number(row, 0)).collect())
}

pub(super) async fn browse(
    connection: &mut Connection,
    queue: &str,
    after: u64,
    limits: Receive,
) -> Outcome<Vec<Queued>> {
    let sequences = sequences(connection, queue, after, limits).await?;
    let sql = "SELECT sequence, time, id, headers, body FROM messages
        WHERE sequence IN (SELECT value FROM json_each($1)) ORDER BY sequence";
    Ok(connection.query(sql, &[list(&sequences)]).await?.into_iter().map(queued).collect())
}

pub(super) async fn backlog(connection: &mut Connection, queue: &str) -> Outcome<Backlog> {
    let sql = "SELECT depth, bytes,
            (SELECT time FROM messages WHERE sequence = (SELECT min(sequence) FROM states WHERE queue = $1))
        FROM queues WHERE name = $1";
    let backlog = |row: &Row| Backlog {
        depth: number(row, 0),
        bytes: number(row, 1),
        oldest: row.int(2).map(Timestamp::from_micros),
    };
    Ok(connection.query(sql, &[queue.into()]).await?.first().map(backlog).unwrap_or_default())
}

/// The queues that got a message after sequence number `seen`, each with its latest.
pub(super) async fn queues_since(connection: &mut Connection, seen: i64) -> Outcome<Vec<(String, i64)>> {
    let rows = connection.query("SELECT name, latest FROM queues WHERE latest > $1", &[seen.into()]).await?;
    Ok(rows.iter().filter_map(|row| Some((row.text(0)?.into_owned(), row.int(1)?))).collect())
}
