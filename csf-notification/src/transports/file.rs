//! `FF`: a line for each event, as text or as JSON.

use crate::Failure;
use csf_core::internal::lock;
use csf_core::{ErrorKind, Fault, Settings, describe};
use csf_data_access::DataAccessError;
use csf_data_access::internal::{Lines, OnceFile, confine};
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

/// A journal can take 10 MiB of memory.
const FILES_WITH_WHOLE_JOURNALS: usize = 8;

fn failure(error: DataAccessError) -> Failure {
    match error.kind() {
        ErrorKind::Refused | ErrorKind::InvalidInput => Failure::permanent(describe(&error)),
        _ => Failure::unreachable(describe(&error)),
    }
}

/// The one writer of each file, whichever lanes lead to it.
#[derive(Default)]
pub(crate) struct OpenFiles(Mutex<HashMap<PathBuf, Arc<tokio::sync::Mutex<OnceFile>>>>);

impl OpenFiles {
    pub(crate) async fn append(&self, path: &Path, lines: Lines) -> Result<(), Failure> {
        let new = || Arc::new(OnceFile::new(path.into()).into());
        let file = lock(&self.0).entry(path.into()).or_insert_with(new).clone();
        let is_one_of_many = lock(&self.0).len() > FILES_WITH_WHOLE_JOURNALS;
        let mut file = file.lock_owned().await;
        let append = move || {
            file.append(&lines).inspect(|()| {
                if is_one_of_many {
                    file.save_memory()
                }
            })
        };
        let appended = tokio::task::spawn_blocking(append).await;
        appended.map_err(Failure::unreachable)?.map_err(failure)
    }
}

pub(crate) struct FileTransport {
    /// The folder that destinations start at, and the roots that they must lie in. The default log
    /// is a setting, and is not confined like what a table says.
    confinement: Option<(PathBuf, Vec<PathBuf>)>,
    files: Arc<OpenFiles>,
}

impl FileTransport {
    pub(super) fn confined(settings: &Settings, files: Arc<OpenFiles>) -> Self {
        Self {
            confinement: Some((
                settings.folder().into(),
                settings.notification.file_roots.clone(),
            )),
            files,
        }
    }

    pub(super) fn unconfined(files: Arc<OpenFiles>) -> Self {
        Self {
            confinement: None,
            files,
        }
    }

    pub(super) fn path(&self, destination: &str) -> Result<PathBuf, Failure> {
        match &self.confinement {
            Some((folder, roots)) => confine(destination, folder, roots).map_err(failure),
            None => Ok(destination.into()),
        }
    }

    pub(super) async fn deliver(
        self: &Arc<Self>,
        destination: &str,
        notices: &[Notice<'_>],
    ) -> Result<(), Failure> {
        // Following links touches the disk, and a mount that hangs must not take a thread that
        // other lanes need.
        let (transport, named) = (self.clone(), destination.to_owned());
        let path = tokio::task::spawn_blocking(move || transport.path(&named))
            .await
            .map_err(Failure::unreachable)??;
        let is_json = Path::new(destination)
            .extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("jsonl"));
        let mut lines =
            Lines::with_capacity(notices.iter().map(|notice| notice.text().len() + 128).sum());
        for notice in notices {
            lines.push(notice.origin(), |out| {
                if is_json {
                    notice.write_json(out)
                } else {
                    notice.write_line(out)
                }
            });
        }
        self.files.append(&path, lines).await
    }

    /// Whether the file, and its journal beside it, could be written. It leaves nothing behind.
    pub(super) fn probe(&self, destination: &str) -> Result<(), Failure> {
        let path = self.path(destination)?;
        let folder = path
            .ancestors()
            .skip(1)
            .find(|folder| folder.exists())
            .unwrap_or(&path);
        let file = || {
            if path.exists() {
                std::fs::File::options().append(true).open(&path).map(drop)
            } else {
                Ok(())
            }
        };
        let outcome = tempfile::tempfile_in(folder).and_then(|_| file());
        outcome.map_err(|error| {
            Failure::unreachable(format_args!("cannot write {}: {error}", path.display()))
        })
    }
}
