//! The safeguards that every change to the tables shares, whichever command or page makes it.

use crate::error::SiteError;
use csf_core::Finding;
use csf_core::internal::tables::STEERING;
use csf_data_access::internal::{TableCopies, TableExt, TextRows};
use csf_data_access::{DataAccessError, Datasource, Table, Transaction};
use csf_notification::Inspector;
use csf_notification::internal::CheckTables;
use std::collections::HashSet;

/// Begins a transaction for changing tables. Its lock makes all such changes run one at a time.
///
/// # Errors
///
/// Fails if it cannot connect, or if the lock is not free within the time-out.
pub async fn begin_change(datasource: &Datasource) -> Result<Transaction, DataAccessError> {
    let mut transaction = datasource.begin_read_committed().await?;
    // Consoles of the first release take the lock of this name too.
    transaction.lock("csf console").await?;
    Ok(transaction)
}

/// Returns what `csf check` would find after an uncommitted change to `table`, and does not find
/// now. A table that does not steer events has no findings.
///
/// # Errors
///
/// Fails if the table cannot be read, or the settings name an unknown datasource.
pub async fn new_findings(
    inspector: &Inspector,
    transaction: &mut Transaction,
    table: &Table,
) -> Result<Vec<Finding>, SiteError> {
    let Some(spec) = table.spec().filter(|spec| STEERING.contains(spec)) else {
        return Ok(Vec::new());
    };
    let mut proposed = TableCopies::default();
    proposed.update(spec, transaction.read_text(table, spec.columns()).await?);
    let before: HashSet<_> = inspector
        .check_tables(&TableCopies::default())
        .await?
        .into_iter()
        .collect();
    let mut findings = inspector.check_tables(&proposed).await?;
    findings.retain(|finding| !before.contains(finding));
    findings.sort();
    findings.dedup();
    Ok(findings)
}
