use crate::keys::Keys;
use crate::{
    NamedValue, ParameterKind, ParameterRow, ParameterizationError, PublishProfile,
    SubscribeProfile,
};
use csf_core::internal::tables;
use csf_core::internal::tables::TableSpec;
use csf_core::{Finding, Settings};
use csf_data_access::Datasources;
use csf_data_access::internal::{Source, TableCopies, TableReader, Watched, report_to_log};
use std::path::PathBuf;

const TABLES: &[&TableSpec] = &[
    &tables::PUBLISH_PROFILES,
    &tables::SUBSCRIBE_PROFILES,
    &tables::VALUES,
];

/// The profiles and values, as an application reads them. Clones share one copy.
///
/// Reading is synchronous. A change to the tables or the key file shows within
/// `message_handling.refresh`, and while the database is down the last good copy stays in force.
#[derive(Clone)]
pub struct Parameters(Watched<Snapshot>);

struct Snapshot {
    tables: TableCopies,
    keys: Keys,
}

struct SnapshotSource {
    tables: TableReader,
    key_file: PathBuf,
    keys: Keys,
}

impl Source for SnapshotSource {
    type Snapshot = Snapshot;

    /// The keys second: a new key is in its file before any password is sealed with it.
    async fn read(&mut self) -> bool {
        let has_new_rows = self.tables.read().await;
        let old = std::mem::replace(&mut self.keys, Keys::read(&self.key_file));
        has_new_rows || old != self.keys
    }

    fn snapshot(&mut self) -> (Snapshot, Vec<Finding>) {
        let tables = self.tables.copies().clone();
        let findings = tables.findings().to_vec();
        (
            Snapshot {
                tables,
                keys: self.keys.clone(),
            },
            findings,
        )
    }
}

impl Snapshot {
    fn row(&self, kind: ParameterKind, key: &str) -> Result<ParameterRow, ParameterizationError> {
        if !self.tables.has(kind.spec()) {
            let causes: Vec<_> = self
                .tables
                .findings()
                .iter()
                .map(Finding::message)
                .collect();
            return Err(ParameterizationError::Unavailable {
                problem: format!("cannot read {kind} {key}: {}", causes.join("; ")),
            });
        }
        ParameterRow::find(kind, self.tables.rows(kind.spec()), key)
    }
}

impl Parameters {
    /// Reads the tables, and keeps reading them in the background. It starts even while the
    /// database is down.
    pub async fn connect(settings: &Settings) -> Result<Self, ParameterizationError> {
        let (own, refresh) = (
            &settings.parameterization,
            settings.message_handling.refresh,
        );
        let tables = TableReader::new(Datasources::new(settings).get(&own.datasource)?, TABLES);
        let source = SnapshotSource {
            tables,
            key_file: own.key_file.clone(),
            keys: Keys::read(&own.key_file),
        };
        Ok(Self(Watched::start(source, refresh, report_to_log()).await))
    }

    /// The publish profile with this key.
    pub fn publish_profile(&self, key: &str) -> Result<PublishProfile, ParameterizationError> {
        let snapshot = self.0.peek();
        let row = snapshot.row(ParameterKind::Publish, key)?;
        PublishProfile::read(&row, snapshot.keys.open(&row)?)
    }

    /// The subscribe profile with this key.
    pub fn subscribe_profile(&self, key: &str) -> Result<SubscribeProfile, ParameterizationError> {
        let snapshot = self.0.peek();
        let row = snapshot.row(ParameterKind::Subscribe, key)?;
        SubscribeProfile::read(&row, snapshot.keys.open(&row)?)
    }

    /// The named value with this key.
    pub fn value(&self, key: &str) -> Result<NamedValue, ParameterizationError> {
        self.0.peek().row(ParameterKind::Value, key).map(NamedValue)
    }
}

/// By hand, since the snapshot may hold clear passwords.
impl std::fmt::Debug for Parameters {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Parameters").finish_non_exhaustive()
    }
}
