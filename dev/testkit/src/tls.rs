//! Certificates for the tests of TLS.

use crate::programs::command;
use crate::{run, scratch};
use std::path::PathBuf;
use tempfile::TempDir;

/// A private certificate authority, and a certificate for `localhost` that works for servers and
/// clients.
pub struct Certificates {
    pub authority: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
    _folder: TempDir,
}

impl Certificates {
    pub fn generate() -> Self {
        Self::with("subjectAltName=DNS:localhost,IP:127.0.0.1 -addext basicConstraints=CA:FALSE")
    }

    /// Generates the certificates. `extensions` is passed to `openssl req` after `-addext`.
    pub fn with(extensions: &str) -> Self {
        let folder = scratch();
        let openssl_req = |arguments: &str| {
            let common = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
            let mut openssl = command("openssl");
            openssl.args(common.split(' '));
            openssl.args(arguments.split(' '));
            run(openssl.current_dir(folder.path()), "");
        };
        openssl_req("-subj /CN=authority -keyout ca.key -out ca.pem");
        openssl_req(&format!(
            "-subj /CN=localhost -keyout key.pem -out cert.pem \
             -CA ca.pem -CAkey ca.key -addext {extensions}"
        ));
        Self {
            authority: folder.path().join("ca.pem"),
            certificate: folder.path().join("cert.pem"),
            key: folder.path().join("key.pem"),
            _folder: folder,
        }
    }
}
