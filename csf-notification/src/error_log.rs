use csf_core::internal::text::one_line;
use csf_core::{Timestamp, describe};
use csf_data_access::FlatFile;
use std::path::Path;

/// The notifier's errors go to its own log, and to `notification.error_log`.
#[derive(Debug, Clone)]
pub(crate) struct ErrorLog(FlatFile);

impl ErrorLog {
    pub(crate) fn new(path: &Path) -> Self {
        Self(FlatFile::new(path))
    }

    pub(crate) async fn write(&self, error: impl Into<String>) {
        self.write_all(vec![error.into()]).await;
    }

    pub(crate) async fn write_all(&self, errors: Vec<String>) {
        let log = self.clone();
        let _ = tokio::task::spawn_blocking(move || log.write_blocking(&errors)).await;
    }

    pub(crate) fn write_blocking(&self, errors: &[String]) {
        match errors {
            [] => return,
            [only] => tracing::error!("{}", one_line(only)),
            [first, more @ ..] => {
                tracing::error!(
                    "{} (and {} more in {})",
                    one_line(first),
                    more.len(),
                    self.0.path().display()
                )
            }
        }
        let now = Timestamp::now();
        if let Err(error) = self
            .0
            .append_all(errors.iter().map(|error| format!("{now} {error}")))
        {
            tracing::error!("{}", describe(&error));
        }
    }
}
