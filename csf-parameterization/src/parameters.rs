use crate::keys::Keys;
use crate::{
    NamedValue, ParameterKind, ParameterRow, ParameterizationError, PublishProfile,
    SubscribeProfile,
};
use csf_core::internal::KnownSettings;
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
/// Reading is synchronous. A change to the tables or the key file takes effect within
/// `message_handling.refresh`. While the database is down, the last good copy is used.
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

    /// Reads the keys after the tables. A new key is in its file before any password is sealed with
    /// it, so this order finds the key of every password that it has read.
    async fn read(&mut self) -> bool {
        let tables_changed = self.tables.read().await;
        let keys = Keys::read(&self.key_file);
        let keys_changed = keys != self.keys;
        self.keys = keys;
        tables_changed || keys_changed
    }

    fn snapshot(&mut self, findings: &mut Vec<Finding>) -> Snapshot {
        let snapshot = Snapshot {
            tables: self.tables.copies().clone(),
            keys: self.keys.clone(),
        };
        findings.extend_from_slice(snapshot.tables.findings());
        snapshot
    }
}

impl Snapshot {
    fn row(&self, kind: ParameterKind, key: &str) -> Result<ParameterRow, ParameterizationError> {
        if !self.tables.has(kind.spec()) {
            let findings = self.tables.findings();
            let causes: Vec<_> = findings.iter().map(Finding::message).collect();
            return Err(ParameterizationError::Unavailable {
                problem: format!("cannot read {kind} {key}: {}", causes.join("; ")),
            });
        }
        ParameterRow::find(kind, self.tables.rows(kind.spec()), key)
    }
}

impl Parameters {
    /// Reads the tables, and keeps reading them in the background. This succeeds even while the
    /// database is down.
    ///
    /// # Errors
    ///
    /// Fails if `parameterization.datasource` names no datasource.
    pub async fn connect(settings: &Settings) -> Result<Self, ParameterizationError> {
        settings
            .require_known(&["parameterization"])
            .map_err(csf_data_access::DataAccessError::from)?;
        let section = &settings.parameterization;
        let datasource = Datasources::new(settings).get(&section.datasource)?;
        let source = SnapshotSource {
            tables: TableReader::new(datasource, TABLES),
            key_file: section.key_file.clone(),
            keys: Keys::read(&section.key_file),
        };
        let refresh = settings.message_handling.refresh;
        Ok(Self(Watched::start(source, refresh, report_to_log()).await))
    }

    /// Returns the publish profile with this key.
    ///
    /// # Errors
    ///
    /// Fails if the table has never been read, if no row or several rows have the key, if the row
    /// is invalid, or if its password cannot be opened with the key file.
    pub fn publish_profile(&self, key: &str) -> Result<PublishProfile, ParameterizationError> {
        let snapshot = self.0.peek();
        let row = snapshot.row(ParameterKind::Publish, key)?;
        PublishProfile::read(&row, snapshot.keys.open(&row)?)
    }

    /// Returns the subscribe profile with this key.
    ///
    /// # Errors
    ///
    /// Fails for the same reasons as [`publish_profile`](Self::publish_profile).
    pub fn subscribe_profile(&self, key: &str) -> Result<SubscribeProfile, ParameterizationError> {
        let snapshot = self.0.peek();
        let row = snapshot.row(ParameterKind::Subscribe, key)?;
        SubscribeProfile::read(&row, snapshot.keys.open(&row)?)
    }

    /// Returns the named value with this key.
    ///
    /// # Errors
    ///
    /// Fails if the table has never been read, or if no row or several rows have the key.
    pub fn value(&self, key: &str) -> Result<NamedValue, ParameterizationError> {
        self.0.peek().row(ParameterKind::Value, key).map(NamedValue)
    }
}

/// This is not derived, because the snapshot may hold passwords in clear text.
impl std::fmt::Debug for Parameters {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Parameters").finish_non_exhaustive()
    }
}
