use crate::{Database, Nats, NatsVersion, Process, scratch};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use tempfile::TempDir;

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
    next_number: AtomicU32,
    folder: TempDir,
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// It failed, with an error that has all these words.
    #[track_caller]
    pub fn fails_with(self, words: &[&str]) -> Self {
        assert!(
            words.iter().all(|word| self.err.contains(word)) && !self.err.contains("panicked"),
            "expected {words:?} in {self:?}"
        );
        self.exits(1)
    }
}

/// A Critical event of the class that logs everything. Code 1 reads `Starting <param>`.
pub fn event(code: u32, param: impl ToString) -> Value {
    json!({"code": code, "severity": 4, "class": 3, "event_type": "check", "source": "tests", "params": [param.to_string()]})
}

impl Site {
    /// After `csf init`. Retries are quick, so that tests are.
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
        site.set("notification.retry.first = '50ms'\nnotification.retry.longest = '400ms'\nmessage_handling.refresh = '200ms'");
        site
    }

    /// With the default settings, and not initialised.
    pub fn on(binaries: &Path, database: Database, nats: Option<Nats>) -> Self {
        let settings = database.setting()
            + &nats.as_ref().map_or(String::new(), |nats| {
                format!("queue.url = '{}'", nats.url())
            });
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
            self.settings
                .retain(|known| known.split(' ').next() != line.split(' ').next());
            self.settings.push(line.into());
        }
        self.write("arch.toml", self.settings.join("\n"));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// In one step, since a running process may be reading it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(".new"), content)
            .and_then(|()| std::fs::rename(self.path(".new"), self.path(name)))
            .unwrap();
    }

    /// The whole lines of a file; none if there is no file.
    pub fn lines(&self, name: &str) -> Vec<String> {
        let text = String::from_utf8_lossy(&std::fs::read(self.path(name)).unwrap_or_default())
            .into_owned();
        text.split_inclusive('\n')
            .filter_map(|line| line.strip_suffix('\n'))
            .map(String::from)
            .collect()
    }

    /// The event texts of a text log.
    pub fn texts(&self, name: &str) -> Vec<String> {
        self.lines(name)
            .iter()
            .map(|line| {
                line.split_once(": ")
                    .map_or(line.as_str(), |(_, text)| text)
                    .into()
            })
            .collect()
    }

    /// One of our binaries, behind a wrapper such as `strace` if one is given.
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
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"CSF_"))
        {
            command.env_remove(name);
        }
        command
    }

    pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Ran {
        let done = crate::process::output(command, input.as_ref());
        let [out, err] =
            [done.stdout, done.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into());
        Ran {
            code: done.status.code(),
            out,
            err,
        }
    }

    pub fn csf(&self, arguments: &[&str]) -> Ran {
        self.csf_with(arguments, "")
    }

    pub fn csf_with(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Ran {
        Self::run(self.command(&[], "csf").args(arguments), input)
    }

    /// The JSON result of a command that must succeed.
    #[track_caller]
    pub fn ask(&self, arguments: &[&str]) -> Value {
        self.csf(&[&["--json"], arguments].concat()).exits(0).json()
    }

    #[track_caller]
    pub fn raise_all(&self, events: impl IntoIterator<Item = Value>) {
        let lines: Vec<_> = events.into_iter().map(|event| event.to_string()).collect();
        let counts = self
            .csf_with(&["--json", "raise", "--jsonl", "-"], lines.join("\n"))
            .exits(0)
            .json();
        assert_eq!(counts["accepted"], lines.len());
    }

    /// Raises what [`event`] gives, and gives its id.
    #[track_caller]
    pub fn raise(&self, code: u32, param: &str) -> String {
        self.ask(&[
            "raise",
            &code.to_string(),
            param,
            "--severity",
            "4",
            "--class",
            "3",
        ])["id"]
            .as_str()
            .unwrap()
            .into()
    }

    pub fn start(&self, command: &mut Command) -> Process {
        Process::start(
            command,
            &self.path(&format!(
                "process-{}.log",
                self.next_number.fetch_add(1, Relaxed)
            )),
        )
    }

    pub fn notifier(&self, arguments: &[&str]) -> Process {
        self.start(self.command(&[], "csf-notifier").args(arguments))
    }

    /// Gives the notifier's log.
    #[track_caller]
    pub fn drain(&self) -> String {
        let mut notifier = self.notifier(&["--drain"]);
        assert!(notifier.wait().success(), "{}", notifier.log());
        notifier.log()
    }

    #[track_caller]
    pub fn dead_letters(&self) -> Vec<Value> {
        self.ask(&["dead", "list"]).as_array().unwrap().clone()
    }

    /// The messages in a queue, or in the queues of a lane.
    pub fn depth(&self, name: &str) -> u64 {
        let queues = self.ask(&["queue", "list"]);
        let meant = queues
            .as_array()
            .unwrap()
            .iter()
            .filter(|queue| queue["queue"] == name || queue["lane"] == name);
        meant.map(|queue| queue["depth"].as_u64().unwrap()).sum()
    }

    #[track_caller]
    pub fn sql(&self, script: &str) -> Vec<String> {
        self.database.sql(script)
    }

    /// Sends a code, or every code, to a new distribution with this destination, and gives the
    /// lane's name.
    pub fn route(&self, code: Option<u32>, transport: &str, destination: &str) -> String {
        let (number, code) = (
            self.next_number.fetch_add(1, Relaxed),
            code.map_or("NULL".into(), |code| code.to_string()),
        );
        self.sql(&format!(
            "BEGIN;
            INSERT INTO notif_distr_code VALUES ({number}, 'D{number}');
            INSERT INTO notif_distr_matrix VALUES ('{transport}', 'D{number}', '{destination}');
            INSERT INTO mh_dist_trans_code_table
                SELECT {code}, NULL, {number}, int_trans_code FROM notif_trans_code WHERE char_trans_code = '{transport}';
            COMMIT;"
        ));
        format!("{transport}/D{number}")
    }

    /// A mail group whose members are `NAME@example.com`.
    pub fn mail_group<'a>(&self, name: &'a str, members: &[&str]) -> &'a str {
        let member = |member| {
            format!(
                "INSERT INTO notif_email_groups VALUES ('{name}', '{member}@example.com', '{member}');"
            )
        };
        let members: String = members.iter().map(member).collect();
        self.sql(&format!(
            "INSERT INTO notif_email_group_info VALUES ('{name}', 'csf@example.com', 'CSF', 'Alert'); {members}"
        ));
        name
    }
}
