use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A port that is free for TCP and UDP. It lies below those that the kernel hands to outgoing
/// connections, so it stays free while its server restarts.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let candidate = || {
        10_000
            + (std::process::id()
                .wrapping_mul(997)
                .wrapping_add(TAKEN.fetch_add(1, Relaxed))
                % 22_000) as u16
    };
    let is_free = |port: &u16| {
        TcpListener::bind(("127.0.0.1", *port)).is_ok()
            && UdpSocket::bind(("127.0.0.1", *port)).is_ok()
    };
    std::iter::repeat_with(candidate)
        .take(22_000)
        .find(is_free)
        .expect("no port is free")
}

/// Whether the condition came to hold in time.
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

/// The deadline only ends a test that would hang; it measures nothing.
#[track_caller]
pub fn wait_for(what: &str, condition: impl FnMut() -> bool) {
    assert!(
        wait_up_to(Duration::from_secs(90), condition),
        "still waiting for {what}"
    );
}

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

/// Runs a command that must succeed, and gives its output.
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

/// A process of ours, which is killed when this is dropped.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Its output is appended to `log`.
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

    /// A name such as `TERM` or `STOP`. An id is ours only until its process has been waited for.
    pub fn signal(&mut self, name: &str) {
        if self.is_running() {
            run(
                Command::new("sh").args(["-c", "kill -s $0 $1", name, &self.id().to_string()]),
                "",
            );
        }
    }

    /// `None` if it is still running by then.
    pub fn wait_up_to(&mut self, limit: Duration) -> Option<ExitStatus> {
        wait_up_to(limit, || !self.is_running());
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        self.wait_up_to(Duration::from_secs(90))
            .unwrap_or_else(|| panic!("the process is still running: {}", self.log()))
    }

    /// Stops it with SIGTERM, which it must take as a success.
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
