//! The users of the pages, and their groups.

use super::password;
use crate::{WebError, random};
use csf_core::internal::tables::{LOGINS, USERS};
use csf_core::internal::text::{same_name, truncate};
use csf_core::{Secret, Settings};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Connection, Datasource, Datasources, Row, Value};
use serde::Serialize;

const MAX_NAME_BYTES: usize = 100;
const RANDOM_PASSWORD_CHARS: usize = 20;
const SELECT_ACCOUNTS: &str =
    "SELECT {name} AS name, {user_groups} AS user_groups, {hash} AS hash FROM {}";

/// Which pages a user may see. No group includes another.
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

impl Group {
    const ALL: [Self; 3] = [Self::User, Self::System, Self::Admin];

    fn name(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::System => "system",
            Self::Admin => "admin",
        }
    }
}

impl std::fmt::Display for Group {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}

impl std::str::FromStr for Group {
    type Err = WebError;

    fn from_str(text: &str) -> Result<Self, WebError> {
        Self::ALL
            .into_iter()
            .find(|group| same_name(group.name(), text))
            .ok_or_else(|| WebError::invalid("a group is one of user, system, admin"))
    }
}

/// Someone who may sign in.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct User {
    /// The user's name, in lower case.
    pub name: String,
    /// The groups that the user is in.
    pub groups: Vec<Group>,
}

/// A row of the table of users.
#[derive(PartialEq)]
pub(super) struct Account {
    pub(super) user: User,
    pub(super) password_hash: Option<String>,
}

impl Account {
    /// Reads a row of [`SELECT_ACCOUNTS`].
    fn from_row(row: &Row) -> Self {
        let text = |column| row.get(column).and_then(Value::to_text);
        let group_names = text("user_groups").unwrap_or_default();
        let groups = group_names.split(',').filter_map(|name| name.parse().ok());
        Self {
            user: User {
                name: text("name").unwrap_or_default().into(),
                groups: groups.collect(),
            },
            password_hash: text("hash").map(String::from),
        }
    }
}

pub(super) async fn find_account(
    connection: &mut Connection,
    name: &str,
) -> Result<Option<Account>, WebError> {
    let sql = format!("{SELECT_ACCOUNTS} WHERE {{name}} = $1");
    let rows = connection.query_on(&USERS, &sql, &[name.into()]).await?;
    Ok(rows.last().map(Account::from_row))
}

/// Returns a name as it is stored: trimmed, bounded in length, and in lower case.
pub(super) fn normalize_name(name: &str) -> String {
    truncate(name.trim(), 200).to_lowercase()
}

/// The users of an installation. A change applies from the next request for a page.
#[derive(Debug, Clone)]
pub struct Users {
    pub(super) datasource: Datasource,
}

impl Users {
    /// Returns a handle that connects when it is first used.
    ///
    /// # Errors
    ///
    /// Fails if `notification.datasource` names no usable datasource.
    pub fn new(settings: &Settings) -> Result<Self, WebError> {
        let datasource = Datasources::new(settings).get(&settings.notification.datasource)?;
        Ok(Self { datasource })
    }

    /// Returns a password that nobody can guess.
    ///
    /// # Errors
    ///
    /// [`WebError::NoRandomness`] if the system gives no random numbers.
    pub fn random_password() -> Result<Secret, WebError> {
        let secret = random::secret("")?;
        Ok(Secret::new(&secret.expose()[..RANDOM_PASSWORD_CHARS]))
    }

    /// Adds a user, whose name matches in any letter case.
    ///
    /// # Errors
    ///
    /// - [`WebError::Invalid`] if `groups` is empty, if the password does not have 8 to 1,000
    ///   characters, or if the name is empty, is longer than 100 bytes, has a control character or
    ///   is taken.
    /// - [`WebError::NoRandomness`] or [`WebError::NoThreads`] if the password cannot be hashed.
    /// - [`WebError::DataAccess`] if the table of users cannot be written.
    pub async fn add(
        &self,
        name: &str,
        groups: &[Group],
        password: &Secret,
    ) -> Result<(), WebError> {
        let name = normalize_name(name);
        let is_valid_name =
            (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control);
        if !is_valid_name || groups.is_empty() {
            return Err(WebError::invalid(
                "a user needs a name of 1 to 100 bytes, and a group",
            ));
        }
        let hash = password::hash(password).await?;
        let group_names: Vec<_> = groups.iter().map(|group| group.name()).collect();
        let sql = "INSERT INTO {} ({name}, {hash}, {user_groups}) VALUES ($1, $2, $3) \
                   ON CONFLICT DO NOTHING RETURNING 1";
        let values = [
            name.as_str().into(),
            hash.into(),
            group_names.join(",").into(),
        ];
        let mut connection = self.datasource.connect().await?;
        let added = connection.query_on(&USERS, sql, &values).await?;
        if added.is_empty() {
            return Err(WebError::invalid(format!("there is a user {name} already")));
        }
        Ok(())
    }

    /// Returns all users, sorted by name.
    ///
    /// # Errors
    ///
    /// [`WebError::DataAccess`] if the table of users cannot be read.
    pub async fn list(&self) -> Result<Vec<User>, WebError> {
        let mut connection = self.datasource.connect().await?;
        let sql = format!("{SELECT_ACCOUNTS} ORDER BY 1");
        let rows = connection.query_on(&USERS, &sql, &[]).await?;
        Ok(rows.iter().map(|row| Account::from_row(row).user).collect())
    }

    /// Gives a user a new password, and signs the user out everywhere.
    ///
    /// # Errors
    ///
    /// - [`WebError::Invalid`] if the password does not have 8 to 1,000 characters.
    /// - [`WebError::NoRandomness`] or [`WebError::NoThreads`] if the password cannot be hashed.
    /// - [`WebError::NotFound`] if no user has this name.
    /// - [`WebError::DataAccess`] if the tables of users and logins cannot be written.
    pub async fn set_password(&self, name: &str, password: &Secret) -> Result<(), WebError> {
        let hash = password::hash(password).await?;
        let sql = "UPDATE {} SET {hash} = $2 WHERE {name} = $1 RETURNING 1";
        self.change_and_sign_out(name, sql, &[hash.into()]).await
    }

    /// Deletes a user, and signs the user out everywhere. The user's cases stay, and still belong
    /// to the name.
    ///
    /// # Errors
    ///
    /// - [`WebError::NotFound`] if no user has this name.
    /// - [`WebError::DataAccess`] if the tables of users and logins cannot be written.
    pub async fn remove(&self, name: &str) -> Result<(), WebError> {
        let sql = "DELETE FROM {} WHERE {name} = $1 RETURNING 1";
        self.change_and_sign_out(name, sql, &[]).await
    }

    /// Runs `sql` and deletes the user's logins, in one transaction. In `sql`, `$1` is the name,
    /// and `more_values` follow it.
    async fn change_and_sign_out(
        &self,
        name: &str,
        sql: &str,
        more_values: &[Value],
    ) -> Result<(), WebError> {
        let name = normalize_name(name);
        let mut values = vec![Value::from(name.as_str())];
        values.extend_from_slice(more_values);

        let mut transaction = self.datasource.begin_read_committed().await?;
        transaction.lock("csf logins").await?;
        if transaction.query_on(&USERS, sql, &values).await?.is_empty() {
            return Err(WebError::NotFound {
                problem: format!("there is no user {name}; see `csf user list`"),
            });
        }
        let sign_out = "DELETE FROM {} WHERE {username} = $1";
        transaction
            .query_on(&LOGINS, sign_out, &[name.into()])
            .await?;
        transaction.commit().await?;
        Ok(())
    }
}
