//! The copy of the tokens that requests are checked against.

use super::scope::Scope;
use super::store::{StoredToken, Tokens};
use crate::random;
use csf_core::internal::tables::{TOKENS, TableSpec};
use csf_core::{Finding, Settings, Timestamp};
use csf_data_access::internal::{Source, TableReader, Watched, report_to_log};
use std::collections::HashMap;
use std::time::Duration;

const TABLES: &[&TableSpec] = &[&TOKENS];
/// How long a request with an unknown token waits, so that others can share its reload.
const RELOAD_DELAY: Duration = Duration::from_millis(100);
const RELOAD_TIMEOUT: Duration = Duration::from_secs(2);

type ScopesByHash = HashMap<String, Vec<Scope>>;

/// The scopes of each token, refreshed in the background.
pub(crate) struct TokenCache {
    scopes: Watched<ScopesByHash>,
}

/// Why a token was not found.
pub(crate) enum LookupError {
    /// The table has just been read, and does not have the token.
    Unknown,
    /// The cache does not have the token, and the table cannot be read now.
    Unavailable,
}

impl TokenCache {
    /// Starts watching the table of tokens. The last good copy is kept on disk, so that events are
    /// accepted while the database is down.
    pub(crate) async fn start(tokens: Tokens, settings: &Settings) -> Self {
        let cache_file = settings.notification.state_folder.join("tokens.json");
        let reader = TableReader::new(tokens.datasource, TABLES).cached_in(cache_file);
        let refresh = settings.message_handling.refresh;
        let scopes = Watched::start(TokenSource { reader }, refresh, report_to_log()).await;
        Self { scopes }
    }

    pub(crate) async fn scopes(&self, token: &str) -> Result<Vec<Scope>, LookupError> {
        let hash = random::hash(token);
        if let Some(scopes) = self.scopes.peek().get(&hash) {
            return Ok(scopes.clone());
        }
        // The token may be newer than the cache. Anybody can get this far, so callers wait a
        // moment and then share one reload.
        let asked_at = Timestamp::now();
        tokio::time::sleep(RELOAD_DELAY).await;
        let reload = tokio::time::timeout(RELOAD_TIMEOUT, self.scopes.catch_up(asked_at));
        let is_up_to_date = reload.await.unwrap_or(false);
        match self.scopes.peek().get(&hash) {
            Some(scopes) => Ok(scopes.clone()),
            None if is_up_to_date => Err(LookupError::Unknown),
            None => Err(LookupError::Unavailable),
        }
    }
}

struct TokenSource {
    reader: TableReader,
}

impl Source for TokenSource {
    type Snapshot = ScopesByHash;

    async fn read(&mut self) -> bool {
        self.reader.read().await
    }

    fn as_of(&self) -> Option<Timestamp> {
        self.reader.as_of()
    }

    fn snapshot(&mut self, findings: &mut Vec<Finding>) -> Self::Snapshot {
        let copies = self.reader.copies();
        let mut scopes = ScopesByHash::new();
        for row in copies.rows(&TOKENS) {
            let StoredToken { hash, token } = StoredToken::from_row(row);
            scopes.insert(hash, token.scopes);
        }
        findings.extend_from_slice(copies.findings());
        scopes
    }
}
