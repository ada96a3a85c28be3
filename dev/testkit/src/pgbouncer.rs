use crate::programs::{command, is_root};
use crate::{Postgres, Process, free_port, scratch};
use tempfile::TempDir;

/// The connection pooler, in front of one of our Postgres servers.
pub struct PgBouncer {
    port: u16,
    _process: Process,
    _folder: TempDir,
}

impl PgBouncer {
    pub fn before(server: &Postgres, pool_mode: &str) -> Self {
        let port = free_port();
        let folder = scratch();
        let config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = users.txt\npool_mode = {pool_mode}\n",
            server.port
        );
        std::fs::write(folder.path().join("pgbouncer.ini"), config).unwrap();
        std::fs::write(folder.path().join("users.txt"), "\"csf\" \"\"\n").unwrap();
        let mut pooler = command("pgbouncer");
        // It refuses to run as root.
        pooler
            .args(is_root().then_some("--user=postgres"))
            .arg("pgbouncer.ini")
            .current_dir(folder.path());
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
