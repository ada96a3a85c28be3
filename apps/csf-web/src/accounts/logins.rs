//! Who is signed in. Logins are rows in the database, so every notifier knows them, and removing a
//! user signs that user out at once.

use super::password;
use super::throttle::Throttle;
use super::users::{User, Users, find_account, normalize_name};
use crate::{WebError, random};
use csf_core::internal::tables::LOGINS;
use csf_core::{Secret, Timestamp};
use csf_data_access::Value;
use csf_data_access::internal::ConnectionExt;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

/// Hashing one password takes 19 MiB.
const MAX_CONCURRENT_HASHES: usize = 2;

pub(crate) struct Logins {
    pub(crate) users: Users,
    lifetime: Duration,
    throttle: Throttle,
    hash_permits: Arc<Semaphore>,
}

impl Logins {
    pub(crate) fn new(users: Users, lifetime: Duration) -> Self {
        Self {
            users,
            lifetime,
            throttle: Throttle::default(),
            hash_permits: Arc::new(Semaphore::new(MAX_CONCURRENT_HASHES)),
        }
    }

    /// Counts an attempt to sign in. If there were too many, the error says how long to wait.
    pub(crate) fn count_attempt(&self, name: &str) -> Result<(), Duration> {
        self.throttle
            .count_attempt(&normalize_name(name), Instant::now())
    }

    /// Returns the secret of a new login, or `None` if the name or the password is wrong.
    pub(crate) async fn sign_in(
        &self,
        name: &str,
        password: Secret,
    ) -> Result<Option<Secret>, WebError> {
        let name = normalize_name(name);
        let datasource = &self.users.datasource;
        let account = find_account(&mut datasource.connect().await?, &name).await?;
        let hash = account
            .as_ref()
            .and_then(|account| account.password_hash.clone());
        if !self.verify(password, hash).await {
            return Ok(None);
        }
        self.throttle.reset(&name);

        let secret = random::secret("")?;
        let now = Timestamp::now();
        let mut transaction = datasource.begin_read_committed().await?;
        transaction.lock("csf logins").await?;
        // The user may have been removed, or given a new password, while we were hashing.
        if find_account(&mut transaction, &name).await? != account {
            return Ok(None);
        }
        let delete_expired = "DELETE FROM {} WHERE {expires_at} < $1";
        transaction
            .query_on(&LOGINS, delete_expired, &[now.into()])
            .await?;
        let insert = "INSERT INTO {} ({hash}, {username}, {expires_at}) VALUES ($1, $2, $3)";
        let values = [
            random::hash(secret.expose()).into(),
            name.into(),
            (now + self.lifetime).into(),
        ];
        transaction.query_on(&LOGINS, insert, &values).await?;
        transaction.commit().await?;
        Ok(Some(secret))
    }

    async fn verify(&self, password: Secret, hash: Option<String>) -> bool {
        let permit = self.hash_permits.clone().acquire_owned().await;
        // The permit moves to the blocking thread, which goes on if the request is cancelled.
        let verifying = tokio::task::spawn_blocking(move || {
            permit.is_ok() && password::verify(&password, hash.as_deref())
        });
        verifying.await.unwrap_or(false)
    }

    /// Returns the user who is signed in with this secret, unless the login has expired.
    pub(crate) async fn user(&self, secret: &str) -> Result<Option<User>, WebError> {
        let mut connection = self.users.datasource.connect().await?;
        let sql = "SELECT {username} AS username FROM {} WHERE {hash} = $1 AND {expires_at} > $2";
        let values = [random::hash(secret).into(), Timestamp::now().into()];
        let Some(login) = connection.query_on(&LOGINS, sql, &values).await?.pop() else {
            return Ok(None);
        };
        let name = login.get("username").and_then(Value::to_text);
        let account = find_account(&mut connection, &name.unwrap_or_default()).await?;
        Ok(account.map(|account| account.user))
    }

    pub(crate) async fn sign_out(&self, secret: &str) -> Result<(), WebError> {
        let mut connection = self.users.datasource.connect().await?;
        let sql = "DELETE FROM {} WHERE {hash} = $1";
        let values = [random::hash(secret).into()];
        connection.query_on(&LOGINS, sql, &values).await?;
        Ok(())
    }
}
