//! Creates and rotates keys, and seals and checks all passwords.

use super::{ParameterStore, TableContents};
use crate::keys::{Keys, is_sealed};
use crate::profile::validate;
use crate::row::PASSWORD;
use crate::{ParameterKind, ParameterizationError};
use csf_core::{Finding, describe};
use csf_data_access::internal::create_private;
use csf_data_access::{FlatFile, Transaction};
use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;

/// The permission bits for users who are neither the owner nor in the group.
const OTHERS_PERMISSIONS: u32 = 0o007;

impl ParameterStore {
    /// Creates a key file that only its owner can read, and returns true. If the file exists
    /// already, this leaves it alone and returns false.
    ///
    /// # Errors
    ///
    /// Fails if the system gives no random bytes, or if the file cannot be written.
    pub fn create_key(&self) -> Result<bool, ParameterizationError> {
        let line = Keys::generate(&self.key_file)? + "\n";
        Ok(create_private(&self.key_file, line.as_bytes())?)
    }

    /// Seals every password that is stored in clear text, and returns how many there were.
    ///
    /// # Errors
    ///
    /// Fails, and seals nothing, if the key file cannot be used, if a sealed password does not fit
    /// its column, if several rows have the key of such a password, or if the database fails.
    pub async fn seal(&self) -> Result<usize, ParameterizationError> {
        let transaction = self.begin_exclusive().await?;
        self.seal_where(transaction, |stored| !is_sealed(stored))
            .await
    }

    /// Adds a new key to the key file, seals every password with it, and returns their number.
    ///
    /// The old keys stay in the file, so that a crash halfway loses nothing, and so that passwords
    /// in backups can still be opened.
    ///
    /// # Errors
    ///
    /// Fails before it adds the key if a stored password cannot be opened. Also fails if the key
    /// file cannot be written, or for the same reasons as [`seal`](Self::seal).
    pub async fn rekey(&self) -> Result<usize, ParameterizationError> {
        let mut transaction = self.begin_exclusive().await?;
        let old_keys = Keys::read(&self.key_file);
        for kind in ParameterKind::PROFILES {
            let contents = TableContents::read(&mut transaction, kind).await?;
            for row in contents.rows() {
                old_keys.open(&row)?;
            }
        }
        let is_new_file = self.create_key()?;
        if !is_new_file {
            let line = Keys::generate(&self.key_file)?;
            FlatFile::new(&self.key_file).update(|lines| lines.insert(0, line))?;
        }
        self.seal_where(transaction, |_| true).await
    }

    /// Seals each password whose stored form `should_seal` accepts, commits, and returns the count.
    async fn seal_where(
        &self,
        mut transaction: Transaction,
        should_seal: fn(&str) -> bool,
    ) -> Result<usize, ParameterizationError> {
        let keys = Keys::read(&self.key_file);
        let mut count = 0;
        for kind in ParameterKind::PROFILES {
            let contents = TableContents::read(&mut transaction, kind).await?;
            for row in contents.rows() {
                if !row.password().is_some_and(should_seal) {
                    continue;
                }
                // This fails if two rows have the key. The update would give both one password.
                contents.find(row.key())?;
                let Some(password) = keys.open(&row)? else {
                    continue;
                };
                let sealed = contents.seal(&keys, &row, password.expose())?;
                let values = [(PASSWORD, sealed.into())];
                transaction
                    .update(&contents.table, &values, &row.key_filter())
                    .await?;
                count += 1;
            }
        }
        transaction.commit().await?;
        Ok(count)
    }

    /// Returns findings for invalid rows, for passwords that are in clear text or cannot be opened,
    /// and for a key file that every user can read.
    pub async fn check(&self) -> Vec<Finding> {
        let keys = Keys::read(&self.key_file);
        let mut findings = Vec::new();
        for kind in ParameterKind::ALL {
            match self.contents(kind).await {
                Ok(contents) => check_rows(&contents, &keys, &mut findings),
                Err(error) => findings.push(Finding::error(describe(&error))),
            }
        }
        if let Ok(metadata) = std::fs::metadata(&self.key_file)
            && metadata.permissions().mode() & OTHERS_PERMISSIONS != 0
        {
            let path = self.key_file.display();
            let message = format!("every user can read {path}; run `chmod 600` on it");
            findings.push(Finding::warning(message));
        }
        findings
    }
}

fn check_rows(contents: &TableContents, keys: &Keys, findings: &mut Vec<Finding>) {
    let mut seen_row_keys = HashSet::new();
    for row in contents.rows() {
        let is_duplicate = !seen_row_keys.insert(row.key().to_owned());
        if is_duplicate && let Err(error) = contents.find(row.key()) {
            findings.push(Finding::error(describe(&error)));
        }
        if let Err(error) = validate(&row) {
            findings.push(Finding::error(describe(&error)));
        }
        if let Err(error) = keys.open(&row) {
            findings.push(Finding::error(describe(&error)));
        }
        if row.password().is_some_and(|stored| !is_sealed(stored)) {
            let error = row.column_error(PASSWORD, "it is stored in clear; run `csf params seal`");
            findings.push(Finding::warning(error.to_string()));
        }
    }
}
