//! A thread that runs `csf raise --jsonl` repeatedly, and records which events were accepted.

use super::events;
use super::ledger::Ledger;
use anyhow::{Result, bail, ensure};
use csf_testkit::{Process, Site, wait_up_to};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// The time between the starts of two runs, which spreads a fault's events over its duration.
const RUN_INTERVAL: Duration = Duration::from_millis(100);
const RUNS_PER_FAULT: u64 = 8;
/// The size of a run once the target is met. The runs continue so that no fault finds the pipeline
/// idle.
const IDLE_RUN_EVENTS: u64 = 50;
const MAX_RUNS_UNTIL_FULL: usize = 60;
const FINISH_TIMEOUT: Duration = Duration::from_secs(300);

/// The names and values of environment variables that override settings for one run.
type Env<'a> = &'a [(&'a str, &'a str)];

/// Runs `csf raise`, and keeps the ledger.
pub(super) struct Runner {
    binary: PathBuf,
    folder: PathBuf,
    ledger: Ledger,
}

impl Runner {
    /// Raises `count` events. Returns the command's status and output as the error, unless all the
    /// events were accepted.
    pub(super) fn raise(&mut self, count: u64, env: Env<'_>) -> Result<(), String> {
        self.run(count, env, None)
    }

    /// Starts to raise `count` events, and kills the command after `delay`.
    pub(super) fn raise_and_kill(&mut self, count: u64, delay: Duration) {
        let _ = self.run(count, &[], Some(delay));
    }

    /// Raises `count` events at a time until the queue reports that it is full.
    pub(super) fn raise_until_full(&mut self, count: u64, env: Env<'_>) -> Result<()> {
        for _ in 0..MAX_RUNS_UNTIL_FULL {
            if let Err(error) = self.raise(count, env) {
                ensure!(
                    error.contains("is full"),
                    "a full queue did not say so: {error}"
                );
                return Ok(());
            }
        }
        bail!("a full queue refused nothing")
    }

    fn run(
        &mut self,
        count: u64,
        env: Env<'_>,
        kill_after: Option<Duration>,
    ) -> Result<(), String> {
        let numbers = self.ledger.allocate(count);
        let lines: String = numbers
            .clone()
            .map(|number| events::to_json(number) + "\n")
            .collect();
        let input = self.folder.join("events.jsonl");
        std::fs::write(&input, lines).unwrap();
        let log = self.folder.join("producer.log");
        let _ = std::fs::remove_file(&log);

        let mut command = Command::new(&self.binary);
        command
            .envs(env.iter().copied())
            .args(["raise", "--jsonl"])
            .arg(input)
            .current_dir(&self.folder);
        let mut process = Process::start(&mut command, &log);
        if let Some(delay) = kill_after {
            std::thread::sleep(delay);
            process.signal("KILL");
        }
        let status = process.wait();

        // The printed summary decides, because the command may have been killed just after it
        // reported the events as accepted.
        let output = process.log();
        if !output.contains(&format!("{count} accepted, 0 filtered, 0 rejected")) {
            return Err(format!("{status}: {output}"));
        }
        self.ledger.mark_accepted(numbers);
        Ok(())
    }
}

/// The values by which the harness controls the producer's thread.
#[derive(Default)]
struct Control {
    target_events: AtomicU64,
    events_per_run: AtomicU64,
    is_stopped: AtomicBool,
}

fn produce(runner: &Mutex<Runner>, control: &Control) {
    while !control.is_stopped.load(SeqCst) {
        let mut runner = runner.lock().unwrap();
        let started = Instant::now();
        let count = if runner.ledger.accepted_count() < control.target_events.load(SeqCst) {
            control.events_per_run.load(SeqCst)
        } else {
            IDLE_RUN_EVENTS
        };
        let _ = runner.raise(count, &[]);
        drop(runner);
        // Even after a slow run the thread sleeps a little, so that a fault can take the lock.
        let remaining = RUN_INTERVAL.saturating_sub(started.elapsed());
        std::thread::sleep(remaining.max(RUN_INTERVAL / 10));
    }
}

pub(super) struct Producer {
    runner: Arc<Mutex<Runner>>,
    control: Arc<Control>,
    thread: Option<JoinHandle<()>>,
}

impl Producer {
    pub(super) fn start(binaries: &Path, site: &Site) -> Self {
        let runner = Arc::new(Mutex::new(Runner {
            binary: binaries.join("csf"),
            folder: site.path(""),
            ledger: Ledger::default(),
        }));
        let control = Arc::<Control>::default();
        let thread = std::thread::spawn({
            let runner = runner.clone();
            let control = control.clone();
            move || produce(&runner, &control)
        });
        Self {
            runner,
            control,
            thread: Some(thread),
        }
    }

    /// Makes the thread raise events at full rate until `target_events` have been accepted in all.
    pub(super) fn set_target(&self, target_events: u64, events_per_fault: u64) {
        let events_per_run = events_per_fault.div_ceil(RUNS_PER_FAULT);
        self.control.events_per_run.store(events_per_run, SeqCst);
        self.control.target_events.store(target_events, SeqCst);
    }

    /// Pauses the thread until the guard is dropped, so that a fault can raise events itself.
    pub(super) fn pause(&self) -> MutexGuard<'_, Runner> {
        self.runner.lock().unwrap()
    }

    /// Raises `count` events at once. They may be refused, because a fault may be active.
    pub(super) fn burst(&self, count: u64) {
        let _ = self.pause().raise(count, &[]);
    }

    /// Returns the runner. Locking it pauses the thread without borrowing the producer, so a fault
    /// can change the installation in the meantime.
    pub(super) fn runner(&self) -> Arc<Mutex<Runner>> {
        self.runner.clone()
    }

    /// Waits until the target is met, stops the thread, and returns the ledger.
    pub(super) fn finish(&mut self) -> Result<Ledger> {
        let is_target_met = wait_up_to(FINISH_TIMEOUT, || {
            self.pause().ledger.accepted_count() >= self.control.target_events.load(SeqCst)
        });
        self.stop();
        ensure!(
            is_target_met,
            "events are no longer accepted: {:?}",
            self.pause().raise(1, &[])
        );
        Ok(std::mem::take(&mut self.pause().ledger))
    }

    fn stop(&mut self) {
        self.control.is_stopped.store(true, SeqCst);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        self.stop();
    }
}
