//! Topics in the embedded queue. Each subscription is a queue, and a message to the topic is stored
//! in each of those queues.

use super::store;
use crate::address::{self, TEMPORARY_SUBSCRIPTION_TTL};
use csf_core::Timestamp;
use rusqlite::{Connection, Result, params};

/// Creates or renews a subscription. For a new subscription, returns the number of messages that
/// have been sent to its topic so far.
pub(super) fn subscribe(connection: &Connection, name: &str) -> Result<Option<u64>> {
    remove_expired(connection)?;
    let topic = address::subscription(name).map_or("", |parts| parts.topic);
    let expires = if address::is_temporary(name) {
        Some((Timestamp::now() + TEMPORARY_SUBSCRIPTION_TTL).as_micros())
    } else {
        None
    };
    let mut renew = connection
        .prepare_cached("UPDATE subscriptions SET expires = ? WHERE topic = ? AND queue = ?")?;
    if renew.execute(params![expires, topic, name])? > 0 {
        return Ok(None);
    }
    let mut insert = connection.prepare_cached("INSERT INTO subscriptions VALUES (?, ?, ?)")?;
    insert.execute(params![topic, name, expires])?;
    store::ensure_queue(connection, name)?;
    let message_count = store::read_slot(connection, topic)?.revision;
    Ok(Some(message_count))
}

/// Counts the messages that are sent to a topic, so that an expired subscription can tell how many
/// it has missed. The count is stored as the revision of a slot that has the topic's address.
pub(super) fn add_to_message_count(
    connection: &Connection,
    name: &str,
    count: usize,
) -> Result<()> {
    if !name.starts_with(address::TOPIC_PREFIX) {
        return Ok(());
    }
    let sql =
        "INSERT INTO slots VALUES (?1, ?2, x'') ON CONFLICT DO UPDATE SET revision = revision + ?2";
    let mut upsert = connection.prepare_cached(sql)?;
    upsert.execute(params![name, count as i64])?;
    Ok(())
}

pub(super) fn unsubscribe(connection: &Connection, name: &str) -> Result<()> {
    connection.execute("DELETE FROM subscriptions WHERE queue = ?", [name])?;
    connection.execute("DELETE FROM states WHERE queue = ?", [name])?;
    connection.execute("DELETE FROM queues WHERE name = ?", [name])?;
    Ok(())
}

fn remove_expired(connection: &Connection) -> Result<()> {
    let mut select =
        connection.prepare_cached("SELECT queue FROM subscriptions WHERE expires < ?")?;
    let expired: Vec<String> = select
        .query_map([Timestamp::now().as_micros()], |row| row.get("queue"))?
        .collect::<Result<_>>()?;
    for name in &expired {
        unsubscribe(connection, name)?;
    }
    Ok(())
}

/// Returns the queues in which a message to this address is stored.
pub(super) fn target_queues(connection: &Connection, name: &str) -> Result<Vec<String>> {
    if !address::fans_out(name) {
        return Ok(vec![name.into()]);
    }
    remove_expired(connection)?;
    connection
        .prepare_cached("SELECT queue FROM subscriptions WHERE topic = ?")?
        .query_map([name], |row| row.get("queue"))?
        .collect()
}
