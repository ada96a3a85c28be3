//! The PgBouncer connection pooler.

use crate::programs::{command, is_root};
use crate::{Postgres, Process, free_port, scratch};
use tempfile::TempDir;

/// PgBouncer, running in front of a test's Postgres server.
pub struct PgBouncer {
    port: u16,
    _process: Process,
    _folder: TempDir,
}

impl PgBouncer {
    pub fn in_front_of(server: &Postgres, pool_mode: &str) -> Self {
        let port = free_port();
        let folder = scratch();
        let config = format!(
            "[databases]\n\
             postgres = host=127.0.0.1 port={}\n\
             [pgbouncer]\n\
             listen_addr = 127.0.0.1\n\
             listen_port = {port}\n\
             unix_socket_dir =\n\
             auth_type = trust\n\
             auth_file = users.txt\n\
             pool_mode = {pool_mode}\n",
            server.port
        );
        std::fs::write(folder.path().join("pgbouncer.ini"), config).unwrap();
        std::fs::write(folder.path().join("users.txt"), "\"csf\" \"\"\n").unwrap();
        let mut pooler = command("pgbouncer");
        if is_root() {
            // PgBouncer refuses to run as root.
            pooler.arg("--user=postgres");
        }
        pooler.arg("pgbouncer.ini").current_dir(folder.path());
        Self {
            port,
            _process: Process::serve(&mut pooler, &folder.path().join("log"), port),
            _folder: folder,
        }
    }

    pub fn url(&self) -> String {
        format!("postgres://csf@127.0.0.1:{}/postgres", self.port)
    }
}
