//! The key file, and the state of all passwords.

use super::{Contents, ParameterStore, by_key};
use crate::keys::{Keys, is_sealed};
use crate::profile::validate;
use crate::row::PASSWORD;
use crate::{ParameterKind, ParameterizationError};
use csf_core::{Finding, describe};
use csf_data_access::internal::create_private;
use csf_data_access::{FlatFile, Transaction};
use std::os::unix::fs::PermissionsExt;

impl ParameterStore {
    /// Makes a key file that only its owner can read, and says whether it did: one that exists is
    /// left alone.
    pub fn create_key(&self) -> Result<bool, ParameterizationError> {
        Ok(create_private(
            &self.key_file,
            format!("{}\n", Keys::generate(&self.key_file)?).as_bytes(),
        )?)
    }

    /// Seals every password that is still clear, all or nothing, and gives their number.
    pub async fn seal(&self) -> Result<usize, ParameterizationError> {
        self.reseal(self.begin().await?, |stored| !is_sealed(stored))
            .await
    }

    /// Adds a new key to the key file, seals every password with it, and gives their number.
    ///
    /// The old keys stay in the file, so that a crash halfway loses nothing and backups still open.
    pub async fn rekey(&self) -> Result<usize, ParameterizationError> {
        let (mut transaction, old) = (self.begin().await?, Keys::read(&self.key_file));
        for kind in ParameterKind::PROFILES {
            Contents::read(&mut transaction, kind)
                .await?
                .all()
                .try_for_each(|row| old.open(&row).map(drop))?;
        }
        if !self.create_key()? {
            let line = Keys::generate(&self.key_file)?;
            FlatFile::new(&self.key_file).update(|lines| lines.insert(0, line))?;
        }
        self.reseal(transaction, |_| true).await
    }

    async fn reseal(
        &self,
        mut transaction: Transaction,
        is_due: fn(&str) -> bool,
    ) -> Result<usize, ParameterizationError> {
        let (keys, mut count) = (Keys::read(&self.key_file), 0);
        for kind in ParameterKind::PROFILES {
            let contents = Contents::read(&mut transaction, kind).await?;
            for row in contents
                .all()
                .filter(|row| row.password().is_some_and(is_due))
            {
                // Of two rows with one key, each would get the other's password.
                contents.find(row.key())?;
                let Some(password) = keys.open(&row)? else {
                    continue;
                };
                let sealed = contents.sealed(&keys, &row, password.expose())?;
                transaction
                    .update(&contents.table, &[(PASSWORD, sealed.into())], &by_key(&row))
                    .await?;
                count += 1;
            }
        }
        Ok(transaction.commit().await.map(|()| count)?)
    }

    /// Bad rows, passwords that are clear or do not open, and a key file that others can read.
    pub async fn check(&self) -> Vec<Finding> {
        let (keys, mut findings) = (Keys::read(&self.key_file), Vec::new());
        for kind in [
            ParameterKind::Publish,
            ParameterKind::Subscribe,
            ParameterKind::Value,
        ] {
            let contents = match self.contents(kind).await {
                Ok(contents) => contents,
                Err(error) => {
                    findings.push(Finding::error(describe(&error)));
                    continue;
                }
            };
            let mut keys_seen = std::collections::HashSet::new();
            for row in contents.all() {
                let repeated = (!keys_seen.insert(row.key().to_owned()))
                    .then(|| contents.find(row.key()).err())
                    .flatten();
                let errors = [repeated, validate(&row).err(), keys.open(&row).err()];
                findings.extend(
                    errors
                        .iter()
                        .flatten()
                        .map(|error| Finding::error(describe(error))),
                );
                if row.password().is_some_and(|stored| !is_sealed(stored)) {
                    findings.push(Finding::warning(
                        row.bad(PASSWORD, "it is stored in clear; run `csf params seal`")
                            .to_string(),
                    ));
                }
            }
        }
        if std::fs::metadata(&self.key_file)
            .is_ok_and(|file| file.permissions().mode() & 0o007 != 0)
        {
            findings.push(Finding::warning(format!(
                "every user can read {}; run `chmod 600` on it",
                self.key_file.display()
            )));
        }
        findings
    }
}
