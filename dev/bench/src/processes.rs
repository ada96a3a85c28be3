//! Starting CSF's programs, and watching their memory.

use csf_testkit::{Process, Site, wait_for};
use std::path::Path;
use std::time::Duration;

/// Starts `csf raise --jsonl` on a file.
pub(crate) fn start_raising(site: &Site, input: &Path) -> Process {
    let mut command = site.command(&[], "csf");
    site.start(command.args(["raise", "--jsonl"]).arg(input))
}

/// Starts a notifier, and gives it the time to start its lanes.
pub(crate) fn start_notifier(site: &Site) -> Process {
    site.drain();
    let notifier = site.notifier(&[]);
    wait_for("the notifier", || notifier.log().contains("starts with"));
    std::thread::sleep(Duration::from_millis(700));
    notifier
}

/// Returns the peak resident memory of a running process, in MiB.
pub(crate) fn peak_mib(process: &Process) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).ok()?;
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    let kib: f64 = peak.trim().strip_suffix(" kB")?.parse().ok()?;
    Some(kib / 1024.0)
}

/// Waits for a process that must succeed. Returns its peak memory in MiB, as last read a few
/// milliseconds before it ended.
pub(crate) fn finish(mut process: Process) -> f64 {
    let mut peak = 0.0;
    while process.is_running() {
        peak = peak_mib(&process).unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(2));
    }
    assert!(process.wait().success(), "{}", process.log());
    peak
}
