//! Creating, listing and revoking tokens in the database.

use super::scope::Scope;
use crate::{WebError, random};
use csf_core::internal::TimestampExt;
use csf_core::internal::tables::TOKENS;
use csf_core::internal::text::truncate;
use csf_core::{Secret, Settings, Timestamp};
use csf_data_access::internal::{TextRow, TextRows};
use csf_data_access::{Datasource, Datasources};
use serde::Serialize;

const MAX_NAME_BYTES: usize = 100;

/// The description of a token. The token itself is not stored.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Token {
    /// Who the token was made for.
    pub name: String,
    /// What the token may do.
    pub scopes: Vec<Scope>,
    /// When the token was made.
    pub created_at: Option<Timestamp>,
}

/// A row of the table of tokens.
pub(super) struct StoredToken {
    pub(super) hash: String,
    pub(super) token: Token,
}

impl StoredToken {
    /// Takes the cells in the order of [`TOKENS`]. A snapshot has the site's names for the columns,
    /// which may differ from ours.
    pub(super) fn from_row(row: TextRow<'_>) -> Self {
        let [name, hash, scopes, created_at] =
            std::array::from_fn(|position| row.trimmed(position));
        let scopes = scopes.split(',').filter_map(|scope| scope.parse().ok());
        Self {
            hash: hash.into(),
            token: Token {
                name: name.into(),
                scopes: scopes.collect(),
                created_at: Timestamp::from_sql(created_at),
            },
        }
    }
}

/// The tokens of an installation. A new token works at once, and a revoked one stops working
/// within `message_handling.refresh`.
#[derive(Debug, Clone)]
pub struct Tokens {
    pub(super) datasource: Datasource,
}

impl Tokens {
    /// Returns a handle that connects when it is first used.
    ///
    /// # Errors
    ///
    /// Fails if `notification.datasource` names no usable datasource.
    pub fn new(settings: &Settings) -> Result<Self, WebError> {
        let datasource = Datasources::new(settings).get(&settings.notification.datasource)?;
        Ok(Self { datasource })
    }

    /// Creates a token and returns it. Only its hash is stored, so it cannot be shown again.
    ///
    /// # Errors
    ///
    /// - [`WebError::Invalid`] if `scopes` is empty, or if the name is empty, is longer than 100
    ///   bytes, has a control character or is taken.
    /// - [`WebError::NoRandomness`] if the system gives no random numbers.
    /// - [`WebError::DataAccess`] if the table of tokens cannot be read or written.
    pub async fn create(&self, name: &str, scopes: &[Scope]) -> Result<Secret, WebError> {
        let name = name.trim();
        let is_valid_name =
            (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control);
        if !is_valid_name || scopes.is_empty() {
            return Err(WebError::invalid(
                "a token needs a name of 1 to 100 bytes, and a scope",
            ));
        }
        let mut transaction = self.datasource.begin_read_committed().await?;
        transaction.lock("csf tokens").await?;
        let table = transaction.table(TOKENS.name()).await?;
        let existing = transaction.select(&table, &[("name", name.into())]).await?;
        if !existing.is_empty() {
            return Err(WebError::invalid(format!(
                "there is a token {name} already; revoke it first, or take another name"
            )));
        }
        let token = random::secret("csf_")?;
        let scope_names: Vec<_> = scopes.iter().map(Scope::to_string).collect();
        let row = [
            ("name", name.into()),
            ("hash", random::hash(token.expose()).into()),
            ("scopes", scope_names.join(",").into()),
            ("created_at", Timestamp::now().into()),
        ];
        transaction.insert(&table, &row).await?;
        transaction.commit().await?;
        Ok(token)
    }

    /// Returns all tokens, sorted by name.
    ///
    /// # Errors
    ///
    /// [`WebError::DataAccess`] if the table of tokens cannot be read.
    pub async fn list(&self) -> Result<Vec<Token>, WebError> {
        let mut connection = self.datasource.connect().await?;
        let table = connection.table(TOKENS.name()).await?;
        let stored = connection.read_text(&table, TOKENS.columns()).await?;
        let mut tokens = Vec::from_iter(stored.rows().map(|row| StoredToken::from_row(row).token));
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(tokens)
    }

    /// Deletes a token.
    ///
    /// # Errors
    ///
    /// - [`WebError::NotFound`] if no token has this name.
    /// - [`WebError::DataAccess`] if the table of tokens cannot be written.
    pub async fn revoke(&self, name: &str) -> Result<(), WebError> {
        let mut connection = self.datasource.connect().await?;
        let table = connection.table(TOKENS.name()).await?;
        let filter = [("name", name.trim().into())];
        if connection.delete(&table, &filter).await? == 0 {
            return Err(WebError::NotFound {
                problem: format!(
                    "there is no token {}; see `csf token list`",
                    truncate(name, 100)
                ),
            });
        }
        Ok(())
    }
}
