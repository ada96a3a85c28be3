//! `FF`: a line in a file for each event, as text or as JSON.

#[cfg(test)]
mod tests;

use super::registry::{BuiltIn, Dependencies};
use crate::failure::{Failure, catch_panic};
use crate::open_files::{OpenFiles, classify};
use crate::transport::BulkTransport;
use csf_data_access::internal::{Lines, confine};
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use futures_util::future::BoxFuture;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(super) const BUILT_IN: BuiltIn = BuiltIn {
    register: |dependencies, transports| {
        let settings = dependencies.settings;
        let roots = Roots {
            base_folder: settings.folder().into(),
            allowed: settings.notification.file_roots.clone(),
        };
        let transport = FileTransport {
            roots: Some(roots.into()),
            files: dependencies.files.clone(),
        };
        transports.add_bulk(&settings.notification.transport_codes.file, transport);
        Ok(())
    },
    #[cfg(test)]
    fixture: tests::fixture,
};

/// The default log is a setting and not a row of a table, so it may lie outside the file roots.
pub(super) fn for_default_log(dependencies: &Dependencies<'_>) -> impl BulkTransport + 'static {
    FileTransport {
        roots: None,
        files: dependencies.files.clone(),
    }
}

/// Where the files of destinations may be.
struct Roots {
    /// The folder at which a relative destination starts.
    base_folder: PathBuf,
    allowed: Vec<PathBuf>,
}

#[derive(Clone)]
struct FileTransport {
    roots: Option<Arc<Roots>>,
    files: Arc<OpenFiles>,
}

impl FileTransport {
    /// Follows links, and so touches the disk.
    fn path(&self, destination: &str) -> Result<PathBuf, Failure> {
        match &self.roots {
            Some(roots) => {
                confine(destination, &roots.base_folder, &roots.allowed).map_err(classify)
            }
            None => Ok(destination.into()),
        }
    }

    async fn append(&self, destination: &str, notices: &[Notice<'_>]) -> Result<(), Failure> {
        // A mount that hangs must not take a thread that other lanes need.
        let transport = self.clone();
        let owned_destination = destination.to_owned();
        let resolving = tokio::task::spawn_blocking(move || transport.path(&owned_destination));
        let path = resolving.await.map_err(Failure::unreachable)??;

        let extension = Path::new(destination).extension();
        let is_json = extension.is_some_and(|extension| extension.eq_ignore_ascii_case("jsonl"));
        let estimated_bytes = notices.iter().map(|notice| notice.text().len() + 128).sum();
        let mut lines = Lines::with_capacity(estimated_bytes);
        for notice in notices {
            if is_json {
                lines.push(notice.origin(), |out| notice.write_json(out));
            } else {
                lines.push(notice.origin(), |out| notice.write_line(out));
            }
        }
        self.files.append(&path, lines).await
    }
}

/// The file's journal goes beside the file, so the folder must be writable too.
fn check_writable(path: &Path) -> std::io::Result<()> {
    let existing_folder = path.ancestors().skip(1).find(|folder| folder.exists());
    tempfile::tempfile_in(existing_folder.unwrap_or(path))?;
    if path.exists() {
        std::fs::File::options().append(true).open(path)?;
    }
    Ok(())
}

impl BulkTransport for FileTransport {
    fn deliver<'a>(
        &'a self,
        destination: &'a str,
        notices: &'a [Notice<'a>],
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(catch_panic(self.append(destination, notices)))
    }

    fn look_up(&self, _: &str) -> Result<(), Failure> {
        Ok(())
    }

    fn describe(&self, destination: &str) -> Result<String, Failure> {
        Ok(self.path(destination)?.display().to_string())
    }

    fn probe<'a>(&'a self, destination: &'a str) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async {
            let path = self.path(destination)?;
            check_writable(&path).map_err(|error| {
                Failure::unreachable(format_args!("cannot write {}: {error}", path.display()))
            })
        })
    }

    fn drops_repeats(&self) -> bool {
        true
    }
}
