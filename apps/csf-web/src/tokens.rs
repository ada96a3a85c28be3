//! The bearer tokens of the API.

use crate::{WebError, random};
use csf_core::internal::tables::TableSpec;
use csf_core::internal::text::{cut, same_name};
use csf_core::internal::{TimestampExt, tables};
use csf_core::{Finding, Secret, Settings, Timestamp};
use csf_data_access::internal::{Source, TableReader, TextRow, TextRows, Watched, report_to_log};
use csf_data_access::{Datasource, Datasources};
use serde::Serialize;
use std::collections::HashMap;
use std::time::Duration;

const TABLES: &[&TableSpec] = &[&tables::TOKENS];

/// What a token may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Scope {
    /// Raise events.
    Raise,
    /// See what became of an event.
    Read,
    /// Look codes up.
    Decode,
    /// Read profiles and values, with passwords masked.
    Params,
    /// Read profiles and values, with passwords in clear.
    Secrets,
}

impl Scope {
    const NAMES: [(Self, &str); 5] = [
        (Self::Raise, "raise"),
        (Self::Read, "read"),
        (Self::Decode, "decode"),
        (Self::Params, "params"),
        (Self::Secrets, "secrets"),
    ];
}

impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(
            Self::NAMES
                .iter()
                .find(|(scope, _)| scope == self)
                .map_or("", |(_, name)| name),
        )
    }
}

impl std::str::FromStr for Scope {
    type Err = WebError;

    fn from_str(text: &str) -> Result<Self, WebError> {
        let found = Self::NAMES
            .iter()
            .find(|(_, name)| same_name(name, text))
            .map(|(scope, _)| *scope);
        found.ok_or_else(|| {
            WebError::invalid("a scope is one of raise, read, decode, params, secrets")
        })
    }
}

/// What is known of a token. The token itself is not stored.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Token {
    /// Who it was made for.
    pub name: String,
    /// What it may do.
    pub scopes: Vec<Scope>,
    /// When it was made.
    pub created_at: Option<Timestamp>,
}

impl Token {
    fn read(row: TextRow<'_>) -> Self {
        let scopes = row
            .trimmed(2)
            .split(',')
            .filter_map(|scope| scope.parse().ok())
            .collect();
        Self {
            name: row.trimmed(0).into(),
            scopes,
            created_at: Timestamp::from_sql(row.trimmed(3)),
        }
    }
}

/// The tokens of an installation. A new one works at once, and a revoked one ends within
/// `message_handling.refresh`.
#[derive(Debug, Clone)]
pub struct Tokens(Datasource);

impl Tokens {
    /// It connects when it is first used.
    pub fn new(settings: &Settings) -> Result<Self, WebError> {
        Ok(Self(
            Datasources::new(settings).get(&settings.notification.datasource)?,
        ))
    }

    /// Makes a token, which can never be shown again.
    pub async fn create(&self, name: &str, scopes: &[Scope]) -> Result<Secret, WebError> {
        let name = name.trim();
        if name.is_empty()
            || name.len() > 100
            || name.contains(char::is_control)
            || scopes.is_empty()
        {
            return Err(WebError::invalid(
                "a token needs a name of 1 to 100 bytes, and a scope",
            ));
        }
        let mut transaction = self.0.begin_read_committed().await?;
        transaction.lock("csf tokens").await?;
        let table = transaction.table(tables::TOKENS.name()).await?;
        if !transaction
            .select(&table, &[("name", name.into())])
            .await?
            .is_empty()
        {
            return Err(WebError::invalid(format!(
                "there is a token {name} already; revoke it first, or take another name"
            )));
        }
        let (token, scopes) = (
            random::secret("csf_")?,
            scopes
                .iter()
                .map(Scope::to_string)
                .collect::<Vec<_>>()
                .join(","),
        );
        let values = [
            name.into(),
            random::hash(token.expose()).into(),
            scopes.into(),
            Timestamp::now().into(),
        ];
        transaction
            .insert(
                &table,
                &tables::TOKENS
                    .columns()
                    .iter()
                    .copied()
                    .zip(values)
                    .collect::<Vec<_>>(),
            )
            .await?;
        Ok(transaction.commit().await.map(|()| token)?)
    }

    /// All of them, by name.
    pub async fn list(&self) -> Result<Vec<Token>, WebError> {
        let mut connection = self.0.connect().await?;
        let table = connection.table(tables::TOKENS.name()).await?;
        let mut tokens: Vec<_> = connection
            .read_text(&table, tables::TOKENS.columns())
            .await?
            .rows()
            .map(Token::read)
            .collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(tokens)
    }

    /// Deletes a token.
    pub async fn revoke(&self, name: &str) -> Result<(), WebError> {
        let mut connection = self.0.connect().await?;
        let table = connection.table(tables::TOKENS.name()).await?;
        match connection
            .delete(&table, &[("name", name.trim().into())])
            .await?
        {
            0 => Err(WebError::NotFound {
                problem: format!("there is no token {}; see `csf token list`", cut(name, 100)),
            }),
            _ => Ok(()),
        }
    }

    /// The last good copy is kept on disk, so that events are accepted while the database is down.
    pub(crate) async fn watch(self, settings: &Settings) -> KnownTokens {
        let reader = TableReader::new(self.0, TABLES)
            .cached_in(settings.notification.state_folder.join("tokens.json"));
        KnownTokens(
            Watched::start(
                TokenSource(reader),
                settings.message_handling.refresh,
                report_to_log(),
            )
            .await,
        )
    }
}

/// The scopes of each token, by its hash.
pub(crate) struct KnownTokens(Watched<HashMap<String, Vec<Scope>>>);

pub(crate) enum Unknown {
    Certainly,
    /// The table cannot be read now.
    SoFar,
}

impl KnownTokens {
    pub(crate) async fn scopes(&self, token: &str) -> Result<Vec<Scope>, Unknown> {
        let hash = random::hash(token);
        if let Some(scopes) = self.0.peek().get(&hash) {
            return Ok(scopes.clone());
        }
        // It may be new. Anybody can get here, so callers wait a moment and then share one reading.
        let asked_at = Timestamp::now();
        tokio::time::sleep(Duration::from_millis(100)).await;
        let is_recent = tokio::time::timeout(Duration::from_secs(2), self.0.catch_up(asked_at))
            .await
            .unwrap_or(false);
        self.0.peek().get(&hash).cloned().ok_or(if is_recent {
            Unknown::Certainly
        } else {
            Unknown::SoFar
        })
    }
}

struct TokenSource(TableReader);

impl Source for TokenSource {
    type Snapshot = HashMap<String, Vec<Scope>>;

    async fn read(&mut self) -> bool {
        self.0.read().await
    }

    fn as_of(&self) -> Option<Timestamp> {
        self.0.as_of()
    }

    fn snapshot(&mut self) -> (Self::Snapshot, Vec<Finding>) {
        let rows = self.0.copies().rows(&tables::TOKENS);
        (
            rows.map(|row| (row.trimmed(1).into(), Token::read(row).scopes))
                .collect(),
            self.0.copies().findings().to_vec(),
        )
    }
}
