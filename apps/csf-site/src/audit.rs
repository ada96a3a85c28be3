//! Writing the audit trail, which records who changed what.

use csf_core::internal::SettingsExt;
use csf_core::internal::tables::AUDIT;
use csf_core::internal::text::{same_name, truncate};
use csf_core::{Settings, Timestamp};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Connection, DataAccessError, Datasources, Transaction};

const MAX_DETAIL_BYTES: usize = 20_000;

/// One entry of the audit trail.
#[derive(Debug, Clone, Copy)]
pub struct AuditEntry<'a> {
    /// Who made the change.
    pub user: &'a str,
    /// What was changed, such as the name of a table.
    pub subject: &'a str,
    /// The change in words. It must not hold a secret.
    pub detail: &'a str,
}

impl AuditEntry<'_> {
    pub(crate) async fn insert(self, connection: &mut Connection) -> Result<(), DataAccessError> {
        let sql =
            "INSERT INTO {} ({made_at}, {username}, {subject}, {detail}) VALUES ($1, $2, $3, $4)";
        let values = [
            Timestamp::now().into(),
            self.user.into(),
            self.subject.into(),
            truncate(self.detail, MAX_DETAIL_BYTES).as_ref().into(),
        ];
        connection.query_on(&AUDIT, sql, &values).await?;
        Ok(())
    }

    /// Records a change that has been made already.
    ///
    /// # Errors
    ///
    /// Fails if the entry cannot be stored.
    pub async fn record(
        self,
        settings: &Settings,
        datasources: &Datasources,
    ) -> Result<(), DataAccessError> {
        let datasource = datasources.get(settings.datasource_of(AUDIT.name()))?;
        self.insert(&mut datasource.connect().await?).await
    }

    /// Commits a change and records it. If the audit trail is in the same database, both happen in
    /// one transaction.
    ///
    /// # Errors
    ///
    /// The outer error means that nothing was changed. The inner one means that the change was
    /// made, and that the audit trail in the other database lacks it.
    pub async fn commit_with(
        self,
        mut transaction: Transaction,
        settings: &Settings,
        datasources: &Datasources,
    ) -> Result<Result<(), DataAccessError>, DataAccessError> {
        if same_name(
            transaction.datasource().name(),
            settings.datasource_of(AUDIT.name()),
        ) {
            self.insert(&mut transaction).await?;
            return transaction.commit().await.map(Ok);
        }
        transaction.commit().await?;
        Ok(self.record(settings, datasources).await)
    }
}
