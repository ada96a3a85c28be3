//! The one writer of each file in this process, whichever lanes lead to that file.

use crate::failure::Failure;
use csf_core::internal::lock;
use csf_core::{ErrorKind, Fault, describe};
use csf_data_access::DataAccessError;
use csf_data_access::internal::{Lines, OnceFile};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

/// A journal can take 10 MiB of memory. With more files than this, each keeps only a summary.
const MAX_FILES_WITH_WHOLE_JOURNALS: usize = 8;

/// A bad path is the operator's to fix. Anything else may pass.
pub(crate) fn classify(error: DataAccessError) -> Failure {
    match error.kind() {
        ErrorKind::Refused | ErrorKind::InvalidInput => Failure::permanent(describe(&error)),
        _ => Failure::unreachable(describe(&error)),
    }
}

#[derive(Default)]
pub(crate) struct OpenFiles {
    by_path: Mutex<HashMap<PathBuf, Arc<tokio::sync::Mutex<OnceFile>>>>,
}

impl OpenFiles {
    pub(crate) async fn append(&self, path: &Path, lines: Lines) -> Result<(), Failure> {
        let open = || Arc::new(OnceFile::new(path.into()).into());
        let file = lock(&self.by_path)
            .entry(path.into())
            .or_insert_with(open)
            .clone();
        let is_one_of_many = lock(&self.by_path).len() > MAX_FILES_WITH_WHOLE_JOURNALS;
        let mut file = file.lock_owned().await;
        let append = move || {
            file.append(&lines).map_err(classify)?;
            if is_one_of_many {
                file.save_memory();
            }
            Ok(())
        };
        tokio::task::spawn_blocking(append)
            .await
            .map_err(Failure::unreachable)?
    }
}
