use crate::programs::command;
use crate::{run, scratch};
use std::path::PathBuf;
use tempfile::TempDir;

/// A private certificate authority, and its certificate for `localhost`, good for servers and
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

    pub fn with(extensions: &str) -> Self {
        let folder = scratch();
        let request = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        for own in [
            "-subj /CN=authority -keyout ca.key -out ca.pem",
            &format!(
                "-subj /CN=localhost -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key -addext {extensions}"
            ),
        ] {
            run(
                command("openssl")
                    .args(request.split(' ').chain(own.split(' ')))
                    .current_dir(folder.path()),
                "",
            );
        }
        let [authority, certificate, key] =
            ["ca.pem", "cert.pem", "key.pem"].map(|name| folder.path().join(name));
        Self {
            authority,
            certificate,
            key,
            _folder: folder,
        }
    }
}
