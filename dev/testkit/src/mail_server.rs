//! A third-party SMTP server, for the tests of TLS and logins.

use crate::programs::tool;
use crate::{Certificates, Process, free_port, scratch};
use tempfile::TempDir;

/// aiosmtpd, an independent SMTP server with TLS and AUTH.
pub struct MailServer {
    pub port: u16,
    process: Process,
    _folder: TempDir,
}

impl MailServer {
    /// Starts the server. `tls` is `none`, `starttls` or `implicit`. With a `mechanism`, the server
    /// requires the user `csf`, with the password `s3cret pass` or the token `fresh`.
    pub fn start(certificates: &Certificates, tls: &str, mechanism: Option<&str>) -> Self {
        let port = free_port();
        let folder = scratch();
        let mut python = tool("python");
        python.args([
            "-c",
            include_str!("mail_server.py"),
            &port.to_string(),
            tls,
            mechanism.unwrap_or_default(),
        ]);
        python.args([&certificates.certificate, &certificates.key]);
        Self {
            port,
            process: Process::serve(&mut python, &folder.path().join("log"), port),
            _folder: folder,
        }
    }

    /// Returns the mails received. Each has `tls`, `mechanism`, `to`, `headers`, `subject` and
    /// `body`, as Python's mail parser reads them.
    pub fn mails(&self) -> Vec<serde_json::Value> {
        self.process
            .log()
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .collect()
    }
}
