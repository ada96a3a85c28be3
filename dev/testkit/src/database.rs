//! Empty SQLite and Postgres databases.

use crate::programs::{command, is_root};
use crate::{Process, free_port, run, scratch, wait_for};
use std::os::unix::process::CommandExt;
use std::process::Command;
use tempfile::TempDir;

/// The system account that runs a server.
#[derive(Clone, Copy)]
struct Account {
    uid: u32,
    gid: u32,
}

impl Account {
    fn postgres() -> Self {
        let id = |flag| {
            let output = run(command("id").args([flag, "postgres"]), "");
            output.trim().parse().unwrap()
        };
        Self {
            uid: id("-u"),
            gid: id("-g"),
        }
    }
}

/// A Postgres server with its data in a scratch folder.
pub struct Postgres {
    pub port: u16,
    process: Option<Process>,
    /// Set when the tests run as root, because Postgres refuses to run as root.
    owner: Option<Account>,
    folder: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        let mut server = Self {
            port: free_port(),
            process: None,
            owner: is_root().then(Account::postgres),
            folder: scratch(),
        };
        let uid = server.owner.map(|owner| owner.uid);
        std::os::unix::fs::chown(server.folder.path(), uid, None).unwrap();
        let arguments = "-N -A trust -U csf -E UTF8 --no-locale data".split(' ');
        run(server.as_owner("initdb").args(arguments), "");
        server.start_again();
        server
    }

    fn as_owner(&self, program: &str) -> Command {
        let mut command = command(program);
        if let Some(owner) = self.owner {
            command.uid(owner.uid).gid(owner.gid);
        }
        command.current_dir(self.folder.path());
        command
    }

    pub fn start_again(&mut self) {
        let mut server = self.as_owner("postgres");
        let port = self.port.to_string();
        server.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-p", &port]);
        let log = self.folder.path().join("log");
        self.process = Some(Process::serve(&mut server, &log, self.port));
        wait_for("Postgres", || {
            command("pg_isready")
                .args(["-q", "-h", "127.0.0.1", "-p", &port])
                .status()
                .unwrap()
                .success()
        });
    }

    /// Shuts the server down immediately, so that its next start needs crash recovery. This uses
    /// SIGQUIT, because SIGKILL would orphan the server's child processes.
    pub fn crash(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal("QUIT");
            process.wait_up_to(std::time::Duration::from_secs(20));
        }
    }

    pub fn url(&self) -> String {
        format!("postgres://csf@127.0.0.1:{}/postgres", self.port)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

/// An empty database, which tests query through its command-line client.
pub enum Database {
    Sqlite(TempDir),
    Postgres(Postgres),
}

impl Database {
    pub fn sqlite() -> Self {
        Self::Sqlite(scratch())
    }

    pub fn postgres() -> Self {
        Self::Postgres(Postgres::start())
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    pub fn url(&self) -> String {
        match self {
            Self::Sqlite(folder) => format!("sqlite://{}/arch.db", folder.path().display()),
            Self::Postgres(server) => server.url(),
        }
    }

    /// Returns the setting that makes this database the datasource `archdb`.
    pub fn setting(&self) -> String {
        format!("datasources.archdb.url = '{}'\n", self.url())
    }

    /// Runs a script with `sqlite3` or `psql`, and returns its rows with `|` between their cells.
    #[track_caller]
    pub fn sql(&self, script: &str) -> Vec<String> {
        let output = match self {
            Self::Sqlite(folder) => run(
                command("sqlite3")
                    .args(["-bail", "-cmd", ".timeout 20000"])
                    .arg(folder.path().join("arch.db")),
                script,
            ),
            Self::Postgres(server) => run(
                command("psql")
                    .args(["-XqAt", "-v", "ON_ERROR_STOP=1", &server.url()])
                    .env("PGCLIENTENCODING", "UTF8"),
                script,
            ),
        };
        output.lines().map(String::from).collect()
    }

    /// Simulates an outage. Open connections to a SQLite file would survive the file's removal, so
    /// on SQLite the tables are renamed instead.
    pub fn go_down(&mut self) {
        match self {
            Self::Sqlite(_) => self.rename_tables(|name| format!("down_{name}")),
            Self::Postgres(server) => server.crash(),
        }
    }

    /// Ends the outage that [`go_down`](Self::go_down) began.
    pub fn come_back(&mut self) {
        match self {
            Self::Sqlite(_) => self.rename_tables(|name| name.trim_start_matches("down_").into()),
            Self::Postgres(server) => server.start_again(),
        }
    }

    fn rename_tables(&self, new_name: impl Fn(&str) -> String) {
        let names = self.sql(
            "SELECT name FROM sqlite_schema WHERE type = 'table' \
             AND name NOT LIKE '%arch_data' AND name NOT LIKE 'sqlite%';",
        );
        let renames: String = names
            .iter()
            .map(|name| format!("ALTER TABLE {name} RENAME TO {};", new_name(name)))
            .collect();
        self.sql(&format!("BEGIN IMMEDIATE; {renames} COMMIT;"));
    }
}
