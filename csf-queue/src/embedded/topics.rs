//! Topics in the embedded queue: each subscription is a queue, and a message to the topic is stored in each.

use super::store;
use crate::address;
use csf_core::Timestamp;
use rusqlite::{Connection, Result, params};

/// Makes or renews it.
pub(super) fn subscribe(connection: &Connection, name: &str) -> Result<()> {
    remove_expired(connection)?;
    let expires = address::is_temporary(name).then(|| (Timestamp::now() + address::TEMPORARY_LIFE).as_micros());
    let sql = "INSERT INTO subscriptions VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET expires = excluded.expires";
    connection.prepare_cached(sql)?.execute(params![
        address::subscription(name).map(|(topic, _)| topic),
        name,
        expires
    ])?;
    store::enter(connection, name).map(drop)
}

pub(super) fn unsubscribe(connection: &Connection, name: &str) -> Result<()> {
    for table_and_column in ["subscriptions WHERE queue", "states WHERE queue", "queues WHERE name"] {
        connection.execute(&format!("DELETE FROM {table_and_column} = ?"), [name])?;
    }
    Ok(())
}

fn remove_expired(connection: &Connection) -> Result<()> {
    let mut select = connection.prepare_cached("SELECT queue FROM subscriptions WHERE expires < ?")?;
    let expired: Vec<String> =
        select.query_map([Timestamp::now().as_micros()], |row| row.get(0))?.collect::<Result<_>>()?;
    expired.iter().try_for_each(|name| unsubscribe(connection, name))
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
