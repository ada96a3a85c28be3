//! Runs the job's process, passes signals on to it, and ends it when its time is over.

use super::output::Capture;
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process, kill_process_group, test_kill_process_group};
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::ExitStatus;
use std::time::Duration;
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

const FORWARDED: [Signal; 7] = [
    Signal::HUP,
    Signal::INT,
    Signal::QUIT,
    Signal::TERM,
    Signal::USR1,
    Signal::USR2,
    Signal::ALARM,
];
/// The time from SIGTERM to SIGKILL.
const KILL_DELAY: Duration = Duration::from_secs(5);

// These statuses are those of the shell, of `timeout` and of sysexits.h.
const OUTPUT_LOST_STATUS: u8 = 74;
const TIMEOUT_STATUS: u8 = 124;
const CANNOT_START_STATUS: u8 = 126;
const NOT_FOUND_STATUS: u8 = 127;
const SIGNAL_STATUS_BASE: i32 = 128;

pub(super) struct Ending {
    pub(super) status: u8,
    /// Why the run failed.
    pub(super) detail: String,
    /// The end of the output.
    pub(super) output: Vec<u8>,
    is_interrupted: bool,
}

impl Ending {
    pub(super) fn new(status: u8, detail: impl Into<String>) -> Self {
        Self {
            status,
            detail: detail.into(),
            output: Vec::new(),
            is_interrupted: false,
        }
    }

    fn of(status: ExitStatus) -> Self {
        match (status.code(), status.signal().unwrap_or_default()) {
            (Some(0), _) => Self::new(0, ""),
            (Some(code), _) => Self::new(code as u8, format!("exit status {code}")),
            (None, signal) => Self {
                is_interrupted: signal == Signal::INT.as_raw(),
                ..Self::new(
                    (SIGNAL_STATUS_BASE + signal) as u8,
                    status.to_string().replace(':', ""),
                )
            },
        }
    }

    /// Makes an ending that the job's own output does not explain, and says so.
    fn announced(status: u8, detail: String) -> Self {
        let _ = writeln!(io::stderr(), "csf: {detail}");
        Self::new(status, detail)
    }
}

fn has_terminal() -> bool {
    std::fs::File::open("/dev/tty").is_ok()
}

/// Dies of SIGINT if Ctrl-C has ended the job, since only that makes a shell stop its script.
pub(super) fn repeat_interrupt(ending: &Ending) {
    if ending.is_interrupted && has_terminal() {
        // A new program has none of our signal handlers.
        let _ = std::process::Command::new("/bin/sh")
            .args(["-c", "kill -INT $$"])
            .exec();
    }
}

pub(super) async fn run(words: &[OsString], timeout: Option<Duration>, is_quiet: bool) -> Ending {
    let program = words.first().cloned().unwrap_or_default();
    // Only the terminal's own process group may read from it, and that group gets its Ctrl-C.
    let has_own_group = timeout.is_some() || !has_terminal();
    let capture = Capture::start(is_quiet);
    let spawn = |command: &mut Command| {
        if has_own_group {
            command.process_group(0);
        }
        capture.attach(command.as_std_mut());
        command.spawn()
    };
    let signals = catch_signals();
    let mut spawned = spawn(Command::new(&program).args(words.iter().skip(1)));
    // cron's shell also runs a script that has no `#!` line.
    if spawned
        .as_ref()
        .is_err_and(|error| Errno::from_io_error(error) == Some(Errno::NOEXEC))
    {
        spawned = spawn(
            Command::new("/bin/sh")
                .args(["-c", r#"exec "$@""#, "sh"])
                .args(words),
        );
    }
    let mut ending = match spawned {
        Ok(child) => wait(child, signals, has_own_group, timeout).await,
        Err(error) => {
            let status = if error.kind() == io::ErrorKind::NotFound {
                NOT_FOUND_STATUS
            } else {
                CANNOT_START_STATUS
            };
            Ending::announced(
                status,
                format!("cannot start {}: {error}", program.display()),
            )
        }
    };
    let captured = capture.finish(ending.status != 0);
    // On its own, the job would have seen this error. A dump that is cut short is no success.
    if let Some(error) = captured.write_error.filter(|_| ending.status == 0) {
        ending = Ending::announced(
            OUTPUT_LOST_STATUS,
            format!("cannot write the job's output: {error}"),
        );
    }
    Ending {
        output: captured.tail,
        ..ending
    }
}

/// Returns the signals that we get from now on. One that is ignored, as under `nohup`, is left so,
/// since the job inherits that.
fn catch_signals() -> mpsc::Receiver<Signal> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let (sender, receiver) = mpsc::channel(FORWARDED.len());
    for forwarded in FORWARDED {
        let is_ignored = mask.unwrap_or(0) & (1 << (forwarded.as_raw() - 1)) != 0;
        if !is_ignored && let Ok(mut caught) = signal(SignalKind::from_raw(forwarded.as_raw())) {
            let sender = sender.clone();
            tokio::spawn(async move {
                while caught.recv().await.is_some() && sender.send(forwarded).await.is_ok() {}
            });
        }
    }
    receiver
}

async fn wait(
    mut child: Child,
    mut signals: mpsc::Receiver<Signal>,
    has_own_group: bool,
    timeout: Option<Duration>,
) -> Ending {
    let pid = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
    let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    loop {
        tokio::select! {
            biased;
            status = child.wait() => return match status {
                Ok(status) => Ending::of(status),
                Err(error) => Ending::announced(CANNOT_START_STATUS, format!("cannot wait for the job: {error}")),
            },
            Some(signal) = signals.recv() => pid.into_iter().for_each(|pid| forward(signal, pid, has_own_group)),
            () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => break,
        }
    }
    if let Some(group) = pid {
        end_group(&mut child, group).await;
    }
    Ending::announced(
        TIMEOUT_STATUS,
        format!("timed out after {:?}", timeout.unwrap_or_default()),
    )
}

/// The job may have just ended, so a failure means nothing.
fn forward(signal: Signal, job: Pid, has_own_group: bool) {
    if has_own_group {
        let _ = kill_process_group(job, signal);
    } else if signal != Signal::INT && signal != Signal::QUIT {
        let _ = kill_process(job, signal);
    }
}

async fn end_group(child: &mut Child, group: Pid) {
    // A process that is stopped acts on SIGTERM only once it continues.
    for signal in [Signal::TERM, Signal::CONT] {
        let _ = kill_process_group(group, signal);
    }
    let all_ended = async {
        let _ = child.wait().await;
        while test_kill_process_group(group).is_ok() {
            sleep(Duration::from_millis(20)).await;
        }
    };
    if tokio::time::timeout(KILL_DELAY, all_ended).await.is_err() {
        let _ = kill_process_group(group, Signal::KILL);
    }
}
