//! Running child processes, finding free ports, and waiting for conditions.

use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The ports that tests use lie below those that the kernel assigns to outgoing connections, so a
/// port stays free while its server restarts.
const FIRST_PORT: u16 = 10_000;
const PORT_COUNT: u32 = 22_000;

/// This limit only ends a test that would otherwise hang. It is not a check of speed.
const HANG_TIMEOUT: Duration = Duration::from_secs(90);

/// Returns a loopback port that is free for both TCP and UDP.
pub fn free_port() -> u16 {
    static PORTS_TRIED: AtomicU32 = AtomicU32::new(0);
    // Each process starts at a different offset, so that concurrent test runs rarely collide.
    let start = std::process::id().wrapping_mul(997);
    for _ in 0..PORT_COUNT {
        let offset = start.wrapping_add(PORTS_TRIED.fetch_add(1, Relaxed)) % PORT_COUNT;
        let port = FIRST_PORT + offset as u16;
        let address = ("127.0.0.1", port);
        if TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok() {
            return port;
        }
    }
    panic!("no port is free")
}

/// Polls the condition, and returns true if it holds within the limit.
pub fn wait_up_to(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        if started.elapsed() > limit {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}

/// Polls the condition until it holds, and fails the test if that takes more than 90 seconds.
#[track_caller]
pub fn wait_for(what: &str, condition: impl FnMut() -> bool) {
    assert!(
        wait_up_to(HANG_TIMEOUT, condition),
        "still waiting for {what}"
    );
}

/// Runs a command with this standard input, and returns its status and output.
pub fn output(command: &mut Command, input: &[u8]) -> Output {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    })
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command, input: &str) -> String {
    let done = output(command, input.as_bytes());
    assert!(
        done.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&done.stderr)
    );
    String::from_utf8_lossy(&done.stdout).into()
}

/// A child process, which is killed when this value is dropped.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts a process, and appends its output to `log`.
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let file = std::fs::File::options()
            .append(true)
            .create(true)
            .open(log)
            .unwrap();
        let child = command
            .stdin(Stdio::null())
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")),
            log: log.into(),
        }
    }

    /// Starts a server, and waits until it listens.
    pub fn serve(command: &mut Command, log: &Path, port: u16) -> Self {
        let mut server = Self::start(command, log);
        wait_for("a server to listen", || {
            assert!(
                server.is_running(),
                "{command:?} has ended: {}",
                server.log()
            );
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Sends a signal, named like `TERM` or `STOP`. Does nothing if the process has exited, because
    /// its id may then belong to another process.
    pub fn signal(&mut self, name: &str) {
        if self.is_running() {
            let id = self.id().to_string();
            run(
                Command::new("sh").args(["-c", "kill -s $0 $1", name, &id]),
                "",
            );
        }
    }

    /// Waits for the process to exit. Returns `None` if it is still running after the limit.
    pub fn wait_up_to(&mut self, limit: Duration) -> Option<ExitStatus> {
        wait_up_to(limit, || !self.is_running());
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        self.wait_up_to(HANG_TIMEOUT)
            .unwrap_or_else(|| panic!("the process is still running: {}", self.log()))
    }

    /// Sends SIGTERM, asserts that the process exits successfully, and returns its log.
    #[track_caller]
    pub fn stop(mut self) -> String {
        self.signal("TERM");
        assert!(self.wait().success(), "the process failed: {}", self.log());
        self.log()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
