//! Scratch installations of CSF.

use crate::{Database, Nats, NatsVersion, Process, scratch};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use tempfile::TempDir;

/// The back ends that a [`Site`] uses.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    /// SQLite, and the embedded queue.
    Embedded,
    /// Postgres and NATS.
    Servers(NatsVersion),
}

/// An installation in a scratch folder, driven through its binaries and plain SQL.
pub struct Site {
    pub database: Database,
    pub nats: Option<Nats>,
    binaries: PathBuf,
    /// Lines of the form `a.b = value`.
    settings: Vec<String>,
    /// Makes the names of process logs and distributions unique.
    next_number: AtomicU32,
    folder: TempDir,
}

/// The exit code and output of a command that has finished.
#[derive(Debug)]
pub struct CommandOutput {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl CommandOutput {
    /// Asserts that the command exited with this code.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Asserts that the command failed without a panic, and that its error has all these words.
    #[track_caller]
    pub fn fails_with(self, words: &[&str]) -> Self {
        for word in words {
            assert!(self.err.contains(word), "expected {word:?} in {self:?}");
        }
        assert!(!self.err.contains("panicked"), "unexpected panic: {self:?}");
        self.exits(1)
    }
}

/// Returns a Critical event of class 3, for which every severity is logged. The text of code 1 is
/// `Starting <param>`.
pub fn event(code: u32, param: impl ToString) -> Value {
    json!({
        "code": code,
        "severity": 4,
        "class": 3,
        "event_type": "check",
        "source": "tests",
        "params": [param.to_string()],
    })
}

impl Site {
    /// Creates a site and runs `csf init`. Retry delays are short, to keep the tests fast.
    pub fn new(binaries: &Path, mode: Mode) -> Self {
        let site = Self::uninitialised(binaries, mode);
        site.csf(&["init"]).exits(0);
        site
    }

    pub fn uninitialised(binaries: &Path, mode: Mode) -> Self {
        let mut site = match mode {
            Mode::Embedded => Self::on(binaries, Database::sqlite(), None),
            Mode::Servers(version) => {
                Self::on(binaries, Database::postgres(), Some(Nats::start(version)))
            }
        };
        site.set("notification.retry.first = '50ms'");
        site.set("notification.retry.longest = '400ms'");
        site.set("message_handling.refresh = '200ms'");
        site
    }

    /// Creates a site on these back ends with the default settings, without running `csf init`.
    pub fn on(binaries: &Path, database: Database, nats: Option<Nats>) -> Self {
        let mut settings = database.setting();
        if let Some(nats) = &nats {
            settings += &format!("queue.url = '{}'", nats.url());
        }
        let mut site = Self {
            database,
            nats,
            binaries: binaries.into(),
            settings: Vec::new(),
            next_number: 100.into(),
            folder: scratch(),
        };
        site.set(&settings);
        site
    }

    /// Adds or replaces settings, one `a.b = value` a line.
    pub fn set(&mut self, lines: &str) {
        for line in lines.lines().map(str::trim) {
            let key = line.split(' ').next();
            self.settings.retain(|known| known.split(' ').next() != key);
            self.settings.push(line.into());
        }
        self.write("arch.toml", self.settings.join("\n"));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces a file atomically, because a running process may be reading it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let temporary = self.path(".new");
        std::fs::write(&temporary, content).unwrap();
        std::fs::rename(temporary, self.path(name)).unwrap();
    }

    /// Returns the complete lines of a file, or no lines if the file does not exist.
    pub fn lines(&self, name: &str) -> Vec<String> {
        let bytes = std::fs::read(self.path(name)).unwrap_or_default();
        String::from_utf8_lossy(&bytes)
            .split_inclusive('\n')
            .filter_map(|line| line.strip_suffix('\n'))
            .map(String::from)
            .collect()
    }

    /// Returns the text of each event in a log file, without the fields that precede it.
    pub fn texts(&self, name: &str) -> Vec<String> {
        self.lines(name)
            .iter()
            .map(|line| match line.split_once(": ") {
                Some((_, text)) => text.to_owned(),
                None => line.clone(),
            })
            .collect()
    }

    /// Returns a command for one of CSF's binaries, run by a wrapper such as `strace` if one is
    /// given. The command inherits no environment variable that would change its settings.
    pub fn command(&self, wrapper: &[&str], binary: &str) -> Command {
        let mut words = wrapper
            .iter()
            .map(PathBuf::from)
            .chain([self.binaries.join(binary)]);
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .current_dir(self.folder.path())
            .env_remove("ENV_VARIABLE_FILEPATH");
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"CSF_") {
                command.env_remove(name);
            }
        }
        command
    }

    pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> CommandOutput {
        let output = crate::process::output(command, input.as_ref());
        CommandOutput {
            code: output.status.code(),
            out: String::from_utf8_lossy(&output.stdout).into(),
            err: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    pub fn csf(&self, arguments: &[&str]) -> CommandOutput {
        self.csf_with(arguments, "")
    }

    /// Runs `csf` with this standard input.
    pub fn csf_with(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> CommandOutput {
        Self::run(self.command(&[], "csf").args(arguments), input)
    }

    /// Runs `csf --json`, asserts that it succeeds, and returns its result.
    #[track_caller]
    pub fn csf_json(&self, arguments: &[&str]) -> Value {
        self.csf(&[&["--json"], arguments].concat()).exits(0).json()
    }

    /// Raises the events, and asserts that all are accepted.
    #[track_caller]
    pub fn raise_all(&self, events: impl IntoIterator<Item = Value>) {
        let lines: Vec<_> = events.into_iter().map(|event| event.to_string()).collect();
        let counts = self
            .csf_with(&["--json", "raise", "--jsonl", "-"], lines.join("\n"))
            .exits(0)
            .json();
        assert_eq!(counts["accepted"], lines.len());
    }

    /// Raises a Critical event of class 3, and returns its id.
    #[track_caller]
    pub fn raise(&self, code: u32, param: &str) -> String {
        let code = code.to_string();
        let outcome = self.csf_json(&["raise", &code, param, "--severity", "4", "--class", "3"]);
        outcome["id"].as_str().unwrap().into()
    }

    pub fn start(&self, command: &mut Command) -> Process {
        let number = self.next_number.fetch_add(1, Relaxed);
        Process::start(command, &self.path(&format!("process-{number}.log")))
    }

    pub fn notifier(&self, arguments: &[&str]) -> Process {
        self.start(self.command(&[], "csf-notifier").args(arguments))
    }

    /// Runs a notifier until the queues are empty, and returns its log.
    #[track_caller]
    pub fn drain(&self) -> String {
        let mut notifier = self.notifier(&["--drain"]);
        assert!(notifier.wait().success(), "{}", notifier.log());
        notifier.log()
    }

    #[track_caller]
    pub fn dead_letters(&self) -> Vec<Value> {
        self.csf_json(&["dead", "list"]).as_array().unwrap().clone()
    }

    /// Returns the number of messages in a queue, or in the queues of a lane.
    pub fn depth(&self, name: &str) -> u64 {
        let queues = self.csf_json(&["queue", "list"]);
        let matching = queues
            .as_array()
            .unwrap()
            .iter()
            .filter(|queue| queue["queue"] == name || queue["lane"] == name);
        matching.map(|queue| queue["depth"].as_u64().unwrap()).sum()
    }

    #[track_caller]
    pub fn sql(&self, script: &str) -> Vec<String> {
        self.database.sql(script)
    }

    /// Sends a code, or every code, to a new distribution with this destination, and returns the
    /// lane's name.
    pub fn route(&self, code: Option<u32>, transport: &str, destination: &str) -> String {
        let number = self.next_number.fetch_add(1, Relaxed);
        let code = code.map_or("NULL".into(), |code| code.to_string());
        self.sql(&format!(
            "BEGIN;
            INSERT INTO notif_distr_code VALUES ({number}, 'D{number}');
            INSERT INTO notif_distr_matrix VALUES ('{transport}', 'D{number}', '{destination}');
            INSERT INTO mh_dist_trans_code_table
                SELECT {code}, NULL, {number}, int_trans_code FROM notif_trans_code \
                WHERE char_trans_code = '{transport}';
            COMMIT;"
        ));
        format!("{transport}/D{number}")
    }

    /// Creates a mail group whose members have the addresses `MEMBER@example.com`, and returns its
    /// name.
    pub fn mail_group<'a>(&self, name: &'a str, members: &[&str]) -> &'a str {
        let mut script = format!(
            "INSERT INTO notif_email_group_info \
             VALUES ('{name}', 'csf@example.com', 'CSF', 'Alert'); "
        );
        for member in members {
            script += &format!(
                "INSERT INTO notif_email_groups \
                 VALUES ('{name}', '{member}@example.com', '{member}');"
            );
        }
        self.sql(&script);
        name
    }
}
