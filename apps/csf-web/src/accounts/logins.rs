//! Logins are rows, so that every notifier knows them, and removing a user ends them at once.

use super::throttle::Throttle;
use super::users::normal;
use super::{User, Users};
use crate::{WebError, random};
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use csf_core::internal::tables::{LOGINS, USERS};
use csf_core::{Secret, Timestamp};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Connection, Row};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

/// Each takes 19 MiB.
const HASHES_AT_ONCE: usize = 2;

pub(crate) struct Logins {
    pub(crate) users: Users,
    lifetime: Duration,
    throttle: Throttle,
    hashing: Arc<Semaphore>,
}

async fn row_of(connection: &mut Connection, name: &str) -> Result<Option<Row>, WebError> {
    Ok(connection
        .query_on(
            &USERS,
            &format!("{} WHERE {{name}} = $1", User::SELECT),
            &[name.into()],
        )
        .await?
        .pop())
}

/// An unknown name takes as long as a wrong password.
fn is_right(password: &Secret, hash: Option<&str>) -> bool {
    let (argon2, password) = (Argon2::default(), password.expose().as_bytes());
    match hash.and_then(|hash| PasswordHash::new(hash).ok()) {
        Some(hash) => argon2.verify_password(password, &hash).is_ok(),
        None => {
            let _ = std::hint::black_box(argon2.hash_password(password));
            false
        }
    }
}

impl Logins {
    pub(crate) fn new(users: Users, lifetime: Duration) -> Self {
        Self {
            users,
            lifetime,
            throttle: Throttle::default(),
            hashing: Arc::new(Semaphore::new(HASHES_AT_ONCE)),
        }
    }

    /// The error is how long to wait.
    pub(crate) fn admit(&self, name: &str) -> Result<(), Duration> {
        self.throttle.admit(&normal(name), Instant::now())
    }

    /// The secret of a new login, if the password is right.
    pub(crate) async fn begin(
        &self,
        name: &str,
        password: Secret,
    ) -> Result<Option<Secret>, WebError> {
        let name = normal(name);
        let row = row_of(&mut self.users.0.connect().await?, &name).await?;
        let (turn, hash) = (
            self.hashing.clone().acquire_owned().await,
            row.as_ref().and_then(|row| Some(row.text(2)?.into_owned())),
        );
        let verify = tokio::task::spawn_blocking(move || {
            turn.is_ok() && is_right(&password, hash.as_deref())
        });
        if !verify.await.unwrap_or(false) {
            return Ok(None);
        }
        self.throttle.forgive(&name);
        let (secret, now, mut transaction) = (
            random::secret("")?,
            Timestamp::now(),
            self.users.0.begin_read_committed().await?,
        );
        transaction.lock("csf logins").await?;
        // The user may have been removed, or given a new password, while we were hashing.
        if row_of(&mut transaction, &name).await? != row {
            return Ok(None);
        }
        transaction
            .query_on(
                &LOGINS,
                "DELETE FROM {} WHERE {expires_at} < $1",
                &[now.into()],
            )
            .await?;
        let values = [
            random::hash(secret.expose()).into(),
            name.into(),
            (now + self.lifetime).into(),
        ];
        transaction
            .query_on(
                &LOGINS,
                "INSERT INTO {} ({hash}, {username}, {expires_at}) VALUES ($1, $2, $3)",
                &values,
            )
            .await?;
        Ok(transaction.commit().await.map(|()| Some(secret))?)
    }

    pub(crate) async fn user(&self, secret: &str) -> Result<Option<User>, WebError> {
        let (mut connection, sql) = (
            self.users.0.connect().await?,
            "SELECT {username} FROM {} WHERE {hash} = $1 AND {expires_at} > $2",
        );
        let Some(login) = connection
            .query_on(
                &LOGINS,
                sql,
                &[random::hash(secret).into(), Timestamp::now().into()],
            )
            .await?
            .pop()
        else {
            return Ok(None);
        };
        Ok(row_of(&mut connection, &login.text(0).unwrap_or_default())
            .await?
            .as_ref()
            .map(User::read))
    }

    pub(crate) async fn end(&self, secret: &str) -> Result<(), WebError> {
        let mut connection = self.users.0.connect().await?;
        Ok(connection
            .query_on(
                &LOGINS,
                "DELETE FROM {} WHERE {hash} = $1",
                &[random::hash(secret).into()],
            )
            .await
            .map(drop)?)
    }
}
