//! The services' own logs. A thread writes them, so no call waits for a disk.

use csf_core::{Timestamp, describe};
use csf_data_access::FlatFile;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;
use tokio::sync::oneshot;

/// While this many wait, further ones are dropped and counted.
const WAITING_LINES: usize = 32_768;
/// So that one sync serves many lines.
const GATHER: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Kind {
    Start,
    Error,
    End,
    Success,
    Warning,
    Info,
}

impl Kind {
    pub(crate) fn level(self) -> u32 {
        match self {
            Self::Start | Self::Error | Self::End => 1,
            Self::Success => 2,
            Self::Warning => 3,
            Self::Info => 4,
        }
    }
}

enum Entry {
    Line(Arc<PathBuf>, Timestamp, String),
    Flush(oneshot::Sender<()>),
}

#[derive(Default)]
pub(crate) struct TraceLog {
    /// The thread starts with the first line.
    entries: OnceLock<mpsc::SyncSender<Entry>>,
    dropped: Arc<AtomicU64>,
}

impl TraceLog {
    pub(crate) fn write(&self, file: &Arc<PathBuf>, line: String) {
        let start = || {
            let ((entries, waiting), dropped) =
                (mpsc::sync_channel(WAITING_LINES), self.dropped.clone());
            if let Err(error) = std::thread::Builder::new()
                .name("csf-trace-log".into())
                .spawn(move || run(&waiting, &dropped))
            {
                tracing::warn!("the services' logs cannot be written: {error}");
            }
            entries
        };
        if self
            .entries
            .get_or_init(start)
            .try_send(Entry::Line(file.clone(), Timestamp::now(), line))
            .is_err()
        {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    pub(crate) async fn flush(&self) {
        let (Some(entries), (done, flushed)) = (self.entries.get().cloned(), oneshot::channel())
        else {
            return;
        };
        tokio::task::spawn_blocking(move || drop(entries.send(Entry::Flush(done))));
        let _ = tokio::time::timeout(Duration::from_secs(5), flushed).await;
    }
}

/// `orders.log` is `orders-2026-01-02.log` on that day, in UTC.
fn of_day(file: &Path, day: &str) -> PathBuf {
    let mut name = file.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-{day}"));
    file.with_file_name(name)
        .with_added_extension(file.extension().unwrap_or_default())
}

fn run(waiting: &mpsc::Receiver<Entry>, dropped: &AtomicU64) {
    let mut is_failing = false;
    while let Ok(first) = waiting.recv() {
        let (mut files, mut flushes) = (BTreeMap::<_, Vec<String>>::new(), Vec::new());
        for entry in [first]
            .into_iter()
            .chain(waiting.try_iter().take(WAITING_LINES))
        {
            match entry {
                Entry::Flush(done) => flushes.push(done),
                Entry::Line(file, time, line) => {
                    let line = format!("{time} {line}");
                    files
                        .entry((file, line[.."2026-01-02".len()].to_owned()))
                        .or_default()
                        .push(line);
                }
            }
        }
        let appended = files
            .iter()
            .map(|((file, day), lines)| FlatFile::new(of_day(file, day)).append_all(lines));
        let errors: Vec<_> = appended.filter_map(Result::err).collect();
        errors
            .iter()
            .filter(|_| !is_failing)
            .for_each(|error| tracing::warn!("{}", describe(error)));
        is_failing = !errors.is_empty();
        if let count @ 1.. = dropped.swap(0, Relaxed) {
            tracing::warn!(
                "the services' logs lack {count} lines that came faster than the disk took them"
            );
        }
        flushes.into_iter().for_each(|done| _ = done.send(()));
        std::thread::sleep(GATHER);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_day_has_its_file() {
        let (folder, (entries, waiting)) = (tempfile::tempdir().unwrap(), mpsc::channel());
        for (file, time) in [
            ("a.b.log", "2026-01-01T23:59:59.999Z"),
            ("a.b.log", "2026-01-02T00:00:00Z"),
            ("plain", "2026-01-02T00:00:00Z"),
        ] {
            entries
                .send(Entry::Line(
                    folder.path().join(file).into(),
                    time.parse().unwrap(),
                    "x\ny".into(),
                ))
                .unwrap();
        }
        drop(entries);
        run(&waiting, &AtomicU64::new(0));
        let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
        assert_eq!(
            read("a.b-2026-01-01.log"),
            "2026-01-01T23:59:59.999Z x\\ny\n"
        );
        assert_eq!(read("a.b-2026-01-02.log"), read("plain-2026-01-02"));
    }
}
