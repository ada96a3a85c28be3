//! The log files of the services. A thread writes them, so that no call waits for a disk.

use csf_core::{Timestamp, describe};
use csf_data_access::FlatFile;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;
use tokio::sync::oneshot;

/// While this many lines wait to be written, further ones are dropped and counted.
const MAX_PENDING_LINES: usize = 32_768;
/// The thread pauses this long after each batch, so that one sync serves many lines.
const BATCH_INTERVAL: Duration = Duration::from_millis(50);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);
/// The length of the date at the start of a timestamp.
const DATE_BYTES: usize = "2026-01-02".len();

/// The kind of a line. The name of the variant is written to the log.
#[derive(Debug, Clone, Copy)]
pub(crate) enum LineKind {
    Start,
    Error,
    End,
    Success,
    Warning,
    Info,
}

impl LineKind {
    /// Returns the lowest `LogLevel` at which lines of this kind are written.
    pub(crate) fn level(self) -> u32 {
        match self {
            Self::Start | Self::Error | Self::End => 1,
            Self::Success => 2,
            Self::Warning => 3,
            Self::Info => 4,
        }
    }
}

/// A request to the thread that writes the logs.
enum Command {
    Write {
        file: Arc<PathBuf>,
        time: Timestamp,
        line: String,
    },
    /// Asks for a signal when all earlier lines have been written.
    Flush(oneshot::Sender<()>),
}

pub(crate) struct TraceLog {
    retention: Option<Duration>,
    /// The channel to the thread, which starts when the first line is written.
    commands: OnceLock<mpsc::SyncSender<Command>>,
    dropped_lines: Arc<AtomicU64>,
}

impl TraceLog {
    pub(crate) fn new(retention: Option<Duration>) -> Self {
        Self {
            retention,
            commands: OnceLock::new(),
            dropped_lines: Arc::default(),
        }
    }

    pub(crate) fn write(&self, file: &Arc<PathBuf>, line: String) {
        let commands = self.commands.get_or_init(|| self.start_thread());
        let command = Command::Write {
            file: file.clone(),
            time: Timestamp::now(),
            line,
        };
        if commands.try_send(command).is_err() {
            self.dropped_lines.fetch_add(1, Relaxed);
        }
    }

    fn start_thread(&self) -> mpsc::SyncSender<Command> {
        let (sender, receiver) = mpsc::sync_channel(MAX_PENDING_LINES);
        let dropped_lines = self.dropped_lines.clone();
        let retention = self.retention;
        let thread = std::thread::Builder::new().name("csf-trace-log".into());
        if let Err(error) = thread.spawn(move || run_writer(&receiver, &dropped_lines, retention)) {
            tracing::warn!(
                error = describe(&error),
                "cannot start the thread that writes the services' logs"
            );
        }
        sender
    }

    /// Waits until the pending lines are written, but no longer than [`FLUSH_TIMEOUT`].
    pub(crate) async fn flush(&self) {
        let Some(commands) = self.commands.get().cloned() else {
            return;
        };
        let (reply_to, flushed) = oneshot::channel();
        // Sending blocks while the channel is full.
        tokio::task::spawn_blocking(move || {
            let _ = commands.send(Command::Flush(reply_to));
        });
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, flushed).await;
    }
}

/// Returns the file for one day in UTC. For example, `orders.log` gives `orders-2026-01-02.log`.
fn dated_path(file: &Path, date: &str) -> PathBuf {
    let mut name = file.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-{date}"));
    file.with_file_name(name)
        .with_added_extension(file.extension().unwrap_or_default())
}

/// Deletes the dated files of one log whose day ended more than `retention` ago.
fn prune(file: &Path, retention: Duration) {
    const DAY: Duration = Duration::from_secs(86_400);
    let Some(Ok(entries)) = file.parent().map(std::fs::read_dir) else {
        return;
    };
    let date_start = file.file_stem().unwrap_or_default().len() + 1;
    for path in entries.flatten().map(|entry| entry.path()) {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let date = name
            .get(date_start..date_start + DATE_BYTES)
            .unwrap_or_default();
        let Ok(day) = format!("{date}T00:00:00Z").parse::<Timestamp>() else {
            continue;
        };
        let age_micros = u64::try_from(Timestamp::now().as_micros() - day.as_micros()).unwrap_or(0);
        if Duration::from_micros(age_micros) > retention.saturating_add(DAY)
            && path == dated_path(file, date)
            && let Err(error) = std::fs::remove_file(&path)
        {
            tracing::warn!(file = %path.display(), %error, "cannot delete an old log");
        }
    }
}

/// Writes lines in batches until the channel closes.
fn run_writer(
    commands: &mpsc::Receiver<Command>,
    dropped_lines: &AtomicU64,
    retention: Option<Duration>,
) {
    let mut last_pruned = BTreeMap::new();
    let mut previous_batch_failed = false;
    while let Ok(first) = commands.recv() {
        let mut lines_by_file_and_date = BTreeMap::<_, Vec<String>>::new();
        let mut flush_waiters = Vec::new();
        let pending = commands.try_iter().take(MAX_PENDING_LINES);
        for command in std::iter::once(first).chain(pending) {
            match command {
                Command::Flush(reply_to) => flush_waiters.push(reply_to),
                Command::Write { file, time, line } => {
                    let line = format!("{time} {line}");
                    let date = line[..DATE_BYTES].to_owned();
                    let lines = lines_by_file_and_date.entry((file, date)).or_default();
                    lines.push(line);
                }
            }
        }

        let mut batch_failed = false;
        for ((file, date), lines) in &lines_by_file_and_date {
            if let Some(retention) = retention
                && last_pruned.insert(file.clone(), date.clone()).as_ref() != Some(date)
            {
                prune(file, retention);
            }
            if let Err(error) = FlatFile::new(dated_path(file, date)).append_all(lines) {
                batch_failed = true;
                // A lasting failure is logged only when it starts.
                if !previous_batch_failed {
                    tracing::warn!(error = describe(&error), "cannot write a service's log");
                }
            }
        }
        previous_batch_failed = batch_failed;

        let count = dropped_lines.swap(0, Relaxed);
        if count > 0 {
            tracing::warn!(
                count,
                "dropped lines of the services' logs, which came faster than the disk took them"
            );
        }
        for reply_to in flush_waiters {
            let _ = reply_to.send(());
        }
        std::thread::sleep(BATCH_INTERVAL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_day_has_its_file() {
        let folder = tempfile::tempdir().unwrap();
        let (sender, receiver) = mpsc::channel();
        for (file, time) in [
            ("a.b.log", "2026-01-01T23:59:59.999Z"),
            ("a.b.log", "2026-01-02T00:00:00Z"),
            ("plain", "2026-01-02T00:00:00Z"),
        ] {
            let command = Command::Write {
                file: folder.path().join(file).into(),
                time: time.parse().unwrap(),
                line: "x\ny".into(),
            };
            sender.send(command).unwrap();
        }
        drop(sender);
        run_writer(&receiver, &AtomicU64::new(0), None);
        let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
        assert_eq!(
            read("a.b-2026-01-01.log"),
            "2026-01-01T23:59:59.999Z x\\ny\n"
        );
        assert_eq!(read("a.b-2026-01-02.log"), read("plain-2026-01-02"));
    }
}
