//! A thread that runs `csf raise --jsonl` again and again, and writes down what was accepted.

use super::ledger::Ledger;
use anyhow::{Context, Result, ensure};
use csf_testkit::{Process, Site, wait_up_to};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// Between two runs, so that a fault's share of the events is spread over its time.
const PAUSE: Duration = Duration::from_millis(100);
const RUNS_PER_FAULT: u64 = 8;

pub(super) struct Runner {
    binary: PathBuf,
    folder: PathBuf,
    ledger: Ledger,
}

impl Runner {
    /// Raises `count` events, and gives the error if they were not all accepted. With a `life`, it
    /// is killed then.
    pub(super) fn raise(
        &mut self,
        count: u64,
        life: Option<Duration>,
        adjust: impl FnOnce(&mut Command),
    ) -> Result<(), String> {
        let (numbers, input, log) = (
            self.ledger.offer(count),
            self.folder.join("events.jsonl"),
            self.folder.join("producer.log"),
        );
        std::fs::write(
            &input,
            numbers
                .clone()
                .map(|number| Ledger::event(number) + "\n")
                .collect::<String>(),
        )
        .unwrap();
        let _ = std::fs::remove_file(&log);
        let mut command = Command::new(&self.binary);
        adjust(&mut command);
        command
            .args(["raise", "--jsonl"])
            .arg(input)
            .current_dir(&self.folder);
        let mut process = Process::start(&mut command, &log);
        let status = match life {
            Some(life) => {
                std::thread::sleep(life);
                process.signal("KILL");
                process.wait()
            }
            None => process.wait(),
        };
        // Its word counts even if it was killed just after giving it.
        if process
            .log()
            .contains(&format!("{count} accepted, 0 filtered, 0 rejected"))
        {
            self.ledger.accept(numbers);
            return Ok(());
        }
        Err(format!("{status}: {}", process.log()))
    }

    /// Raises `count` events at a time until the queue says that it is full.
    pub(super) fn raise_until_full(
        &mut self,
        count: u64,
        adjust: impl Fn(&mut Command),
    ) -> Result<()> {
        let refusal = (0..60).find_map(|_| self.raise(count, None, &adjust).err());
        let refusal = refusal.context("a full queue refused nothing")?;
        ensure!(
            refusal.contains("is full"),
            "a full queue did not say so: {refusal}"
        );
        Ok(())
    }
}

#[derive(Default)]
struct Orders {
    target: AtomicU64,
    run_size: AtomicU64,
    is_over: AtomicBool,
}

pub(super) struct Producer {
    runner: Arc<Mutex<Runner>>,
    orders: Arc<Orders>,
    thread: Option<JoinHandle<()>>,
}

impl Producer {
    pub(super) fn start(binaries: &Path, site: &Site) -> Self {
        let runner = Arc::new(Mutex::new(Runner {
            binary: binaries.join("csf"),
            folder: site.path(""),
            ledger: Ledger::default(),
        }));
        let orders = Arc::<Orders>::default();
        let (shared, given) = (runner.clone(), orders.clone());
        let thread = std::thread::spawn(move || {
            while !given.is_over.load(SeqCst) {
                let (mut runner, started) = (shared.lock().unwrap(), Instant::now());
                // A trickle goes on when the target is met, so that no fault finds the pipeline
                // idle.
                let is_behind = runner.ledger.accepted() < given.target.load(SeqCst);
                let _ = runner.raise(
                    if is_behind {
                        given.run_size.load(SeqCst)
                    } else {
                        50
                    },
                    None,
                    |_| {},
                );
                drop(runner);
                std::thread::sleep(PAUSE.saturating_sub(started.elapsed()).max(PAUSE / 10));
            }
        });
        Self {
            runner,
            orders,
            thread: Some(thread),
        }
    }

    /// Lets it go on until `target` events have been accepted in all.
    pub(super) fn allow(&self, target: u64, share: u64) {
        self.orders
            .run_size
            .store(share.div_ceil(RUNS_PER_FAULT), SeqCst);
        self.orders.target.store(target, SeqCst);
    }

    /// Pauses it, for a fault that does its own raising.
    pub(super) fn take_over(&self) -> MutexGuard<'_, Runner> {
        self.runner.lock().unwrap()
    }

    /// For a fault that keeps it paused while it changes the world.
    pub(super) fn runner(&self) -> Arc<Mutex<Runner>> {
        self.runner.clone()
    }

    pub(super) fn finish(&mut self) -> Result<Ledger> {
        let is_met = wait_up_to(Duration::from_secs(300), || {
            self.take_over().ledger.accepted() >= self.orders.target.load(SeqCst)
        });
        self.stop();
        ensure!(
            is_met,
            "events are no longer accepted: {:?}",
            self.take_over().raise(1, None, |_| {})
        );
        Ok(std::mem::take(&mut self.take_over().ledger))
    }

    fn stop(&mut self) {
        self.orders.is_over.store(true, SeqCst);
        self.thread
            .take()
            .into_iter()
            .for_each(|thread| drop(thread.join()));
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        self.stop();
    }
}
