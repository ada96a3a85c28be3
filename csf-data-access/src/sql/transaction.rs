use super::{Connection, Dialect};
use crate::DataAccessError;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use tokio::sync::Notify;

/// A [`Connection`] whose work counts only once it is committed. Dropping it rolls back.
#[derive(Debug)]
#[must_use = "a transaction that is dropped is rolled back"]
pub struct Transaction {
    connection: Connection,
    to_notify: Vec<Arc<Notify>>,
}

impl Transaction {
    /// Wraps a connection on which `BEGIN` has succeeded.
    pub(super) fn new(connection: Connection) -> Self {
        Self {
            connection,
            to_notify: Vec::new(),
        }
    }
    /// Commits the transaction, which makes its work durable.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if the commit fails. On Postgres, it also fails if an
    /// earlier statement of the transaction did.
    pub async fn commit(mut self) -> Result<(), DataAccessError> {
        // After a failed statement Postgres answers COMMIT with a silent rollback; the SELECT fails
        // instead.
        let statement = if self.dialect() == Dialect::Postgres {
            "SELECT 1; COMMIT"
        } else {
            "COMMIT"
        };
        let to_notify = std::mem::take(&mut self.to_notify);
        self.end(statement).await?;
        for waiter in to_notify {
            waiter.notify_one();
        }
        Ok(())
    }

    /// Undoes the transaction's work.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if the connection has failed. The work is undone in
    /// that case too.
    pub async fn rollback(self) -> Result<(), DataAccessError> {
        self.end("ROLLBACK").await
    }

    async fn end(mut self, statement: &str) -> Result<(), DataAccessError> {
        self.connection.run_script(statement).await?;
        self.connection.in_transaction = false;
        Ok(())
    }

    /// Waits until no other transaction holds the lock of this name, and holds it until this
    /// transaction ends.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if the lock is not free within the time-out, or the
    /// connection has failed.
    pub async fn lock(&mut self, name: &str) -> Result<(), DataAccessError> {
        // SQLite allows only one writing transaction anyway.
        if self.dialect() == Dialect::Postgres {
            let sql = "SELECT pg_advisory_xact_lock(hashtextextended($1, 0))";
            self.execute(sql, &[name.into()]).await?;
        }
        Ok(())
    }
}

/// What the other CSF crates need of [`Transaction`] beyond its public API.
pub trait TransactionExt {
    /// Wakes `waiter` once the transaction has been committed.
    fn notify_after_commit(&mut self, waiter: Arc<Notify>);
}

impl TransactionExt for Transaction {
    fn notify_after_commit(&mut self, waiter: Arc<Notify>) {
        let is_same = |known| Arc::ptr_eq(known, &waiter);
        if !self.to_notify.iter().any(is_same) {
            self.to_notify.push(waiter);
        }
    }
}

impl Deref for Transaction {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl DerefMut for Transaction {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }
}
