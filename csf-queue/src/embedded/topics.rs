//! Topics in the embedded queue: each subscription is a queue, and a message to the topic is stored
//! in each.

use super::store;
use crate::address;
use csf_core::Timestamp;
use rusqlite::{Connection, Result, params};

/// Makes or renews a subscription. If it is new, this gives the number of messages that its topic
/// has got so far.
pub(super) fn subscribe(connection: &Connection, name: &str) -> Result<Option<u64>> {
    remove_expired(connection)?;
    let topic = address::subscription(name).map_or("", |parts| parts.topic);
    let expires = address::is_temporary(name)
        .then(|| (Timestamp::now() + address::TEMPORARY_SUBSCRIPTION_TTL).as_micros());
    let mut renew = connection
        .prepare_cached("UPDATE subscriptions SET expires = ? WHERE topic = ? AND queue = ?")?;
    if renew.execute(params![expires, topic, name])? > 0 {
        return Ok(None);
    }
    connection
        .prepare_cached("INSERT INTO subscriptions VALUES (?, ?, ?)")?
        .execute(params![topic, name, expires])?;
    store::enter(connection, name)?;
    store::read_slot(connection, topic).map(|slot| Some(slot.revision))
}

/// A topic's count is the revision of a slot with its name. It tells an expired subscription what
/// it has missed.
pub(super) fn count_messages(connection: &Connection, name: &str, count: usize) -> Result<()> {
    if !name.starts_with(address::TOPIC_PREFIX) {
        return Ok(());
    }
    let sql =
        "INSERT INTO slots VALUES (?1, ?2, x'') ON CONFLICT DO UPDATE SET revision = revision + ?2";
    connection
        .prepare_cached(sql)?
        .execute(params![name, count as i64])
        .map(drop)
}

pub(super) fn unsubscribe(connection: &Connection, name: &str) -> Result<()> {
    for table_and_column in [
        "subscriptions WHERE queue",
        "states WHERE queue",
        "queues WHERE name",
    ] {
        connection.execute(&format!("DELETE FROM {table_and_column} = ?"), [name])?;
    }
    Ok(())
}

fn remove_expired(connection: &Connection) -> Result<()> {
    let mut select =
        connection.prepare_cached("SELECT queue FROM subscriptions WHERE expires < ?")?;
    let expired: Vec<String> = select
        .query_map([Timestamp::now().as_micros()], |row| row.get(0))?
        .collect::<Result<_>>()?;
    expired
        .iter()
        .try_for_each(|name| unsubscribe(connection, name))
}

/// The queues that a message to this name is stored in.
pub(super) fn queues_behind(connection: &Connection, name: &str) -> Result<Vec<String>> {
    if !address::fans_out(name) {
        return Ok(vec![name.into()]);
    }
    remove_expired(connection)?;
    connection
        .prepare_cached("SELECT queue FROM subscriptions WHERE topic = ?")?
        .query_map([name], |row| row.get(0))?
        .collect()
}
