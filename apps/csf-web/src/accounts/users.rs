use crate::WebError;
use argon2::Argon2;
use argon2::password_hash::PasswordHasher;
use csf_core::internal::tables::{LOGINS, USERS};
use csf_core::internal::text::{cut, same_name};
use csf_core::{Secret, Settings};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Datasource, Datasources, Row};
use serde::Serialize;

const PASSWORD_LENGTH: std::ops::RangeInclusive<usize> = 8..=1000;

/// Which pages a user may see. None of them includes another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Group {
    /// Case logging, under `/user`.
    User,
    /// Case management, under `/system`.
    System,
    /// The console, under `/console`.
    Admin,
}

impl std::fmt::Display for Group {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["user", "system", "admin"][*self as usize])
    }
}

impl std::str::FromStr for Group {
    type Err = WebError;

    fn from_str(text: &str) -> Result<Self, WebError> {
        let found = [Self::User, Self::System, Self::Admin]
            .into_iter()
            .find(|group| same_name(&group.to_string(), text));
        found.ok_or_else(|| WebError::invalid("a group is one of user, system, admin"))
    }
}

/// Someone who may sign in.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct User {
    /// In lower case.
    pub name: String,
    /// The groups.
    pub groups: Vec<Group>,
}

impl User {
    /// Its last column is the hash of the password.
    pub(super) const SELECT: &str = "SELECT {name}, {user_groups}, {hash} FROM {}";

    pub(super) fn read(row: &Row) -> Self {
        let groups = row
            .text(1)
            .unwrap_or_default()
            .split(',')
            .filter_map(|group| group.parse().ok())
            .collect();
        Self {
            name: row.text(0).unwrap_or_default().into(),
            groups,
        }
    }
}

pub(super) fn normal(name: &str) -> String {
    cut(name.trim(), 200).to_lowercase()
}

/// Argon2id with 19 MiB and two passes.
pub(super) async fn hashed(password: &Secret) -> Result<String, WebError> {
    if !PASSWORD_LENGTH.contains(&password.expose().chars().count()) {
        return Err(WebError::invalid("a password has 8 to 1,000 characters"));
    }
    let password = password.clone();
    let hash = tokio::task::spawn_blocking(move || {
        Argon2::default()
            .hash_password(password.expose().as_bytes())
            .map(|hash| hash.to_string())
    });
    hash.await
        .map_err(|error| WebError::NoThreads {
            source: error.into(),
        })?
        .map_err(|_| WebError::NoRandomness)
}

/// The users of an installation. A change applies from the next page that is asked for.
#[derive(Debug, Clone)]
pub struct Users(pub(super) Datasource);

impl Users {
    /// It connects when it is first used.
    pub fn new(settings: &Settings) -> Result<Self, WebError> {
        Ok(Self(
            Datasources::new(settings).get(&settings.notification.datasource)?,
        ))
    }

    /// A password that nobody can guess.
    pub fn random_password() -> Result<Secret, WebError> {
        Ok(Secret::new(&crate::random::secret("")?.expose()[..20]))
    }

    /// Adds a user, whose name matches in any letter case.
    pub async fn add(
        &self,
        name: &str,
        groups: &[Group],
        password: &Secret,
    ) -> Result<(), WebError> {
        let name = normal(name);
        if name.is_empty()
            || name.len() > 100
            || name.contains(char::is_control)
            || groups.is_empty()
        {
            return Err(WebError::invalid(
                "a user needs a name of 1 to 100 bytes, and a group",
            ));
        }
        let values = [
            name.as_str().into(),
            hashed(password).await?.into(),
            groups
                .iter()
                .map(Group::to_string)
                .collect::<Vec<_>>()
                .join(",")
                .into(),
        ];
        let sql = "INSERT INTO {} ({name}, {hash}, {user_groups}) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING 1";
        let added = self
            .0
            .connect()
            .await?
            .query_on(&USERS, sql, &values)
            .await?;
        added
            .first()
            .map(drop)
            .ok_or_else(|| WebError::invalid(format!("there is a user {name} already")))
    }

    /// All of them, by name.
    pub async fn list(&self) -> Result<Vec<User>, WebError> {
        Ok(self
            .0
            .connect()
            .await?
            .query_on(&USERS, &format!("{} ORDER BY 1", User::SELECT), &[])
            .await?
            .iter()
            .map(User::read)
            .collect())
    }

    /// Gives a user a new password, and ends the user's logins.
    pub async fn set_password(&self, name: &str, password: &Secret) -> Result<(), WebError> {
        self.change(
            name,
            "UPDATE {} SET {hash} = $2 WHERE {name} = $1 RETURNING 1",
            Some(hashed(password).await?),
        )
        .await
    }

    /// Deletes a user, and ends the user's logins. The cases stay, and belong to the name.
    pub async fn remove(&self, name: &str) -> Result<(), WebError> {
        self.change(name, "DELETE FROM {} WHERE {name} = $1 RETURNING 1", None)
            .await
    }

    async fn change(&self, name: &str, sql: &str, value: Option<String>) -> Result<(), WebError> {
        let (mut transaction, values) = (
            self.0.begin_read_committed().await?,
            Vec::from_iter([normal(name)].into_iter().chain(value).map(Into::into)),
        );
        transaction.lock("csf logins").await?;
        if transaction.query_on(&USERS, sql, &values).await?.is_empty() {
            return Err(WebError::NotFound {
                problem: format!("there is no user {}; see `csf user list`", normal(name)),
            });
        }
        transaction
            .query_on(
                &LOGINS,
                "DELETE FROM {} WHERE {username} = $1",
                &values[..1],
            )
            .await?;
        Ok(transaction.commit().await?)
    }
}
