//! Taking figures and printing them.

use csf_testkit::{Process, Site, wait_for};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// One figure from each round.
#[derive(Default, Clone)]
pub(crate) struct Samples(Vec<f64>);

impl Samples {
    pub(crate) fn push(&mut self, figure: f64) {
        self.0.push(figure);
        self.0.sort_by(f64::total_cmp);
    }

    /// The figure that this share of them do not exceed.
    pub(crate) fn quantile(&self, share: f64) -> f64 {
        self.0[((self.0.len() - 1) as f64 * share).round() as usize]
    }

    pub(crate) fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// With the ratio of its median to each peer's.
    pub(crate) fn print(&self, name: &str, unit: &str, peers: &[(&str, &Self)]) {
        let [median, least, most] = [0.5, 0.0, 1.0].map(|share| shown(self.quantile(share)));
        let ratios: String = peers
            .iter()
            .map(|(peer, theirs)| format!("  {}x {peer}", shown(self.median() / theirs.median())))
            .collect();
        println!("{name:<44} {median:>9} {unit} ({least} to {most}){ratios}");
    }
}

pub(crate) fn shown(figure: f64) -> String {
    format!(
        "{figure:.*}",
        if figure >= 100.0 {
            0
        } else if figure >= 10.0 {
            1
        } else {
            2
        }
    )
}

pub(crate) fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

pub(crate) fn machine() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info
        .lines()
        .find_map(|line| line.strip_prefix("model name"))
        .unwrap_or_default()
        .trim_start_matches([':', ' ', '\t']);
    let (mut file, mut syncs) = (tempfile::tempfile().unwrap(), Samples::default());
    for _ in 0..200 {
        std::io::Write::write_all(&mut file, &[0; 200]).unwrap();
        syncs.push(seconds(|| file.sync_data().unwrap()) * 1e3);
    }
    format!(
        "{} cores of {model}; a small append syncs in {} ms.",
        std::thread::available_parallelism().unwrap(),
        shown(syncs.median())
    )
}

/// The time that a virtual machine wanted and did not get, and all its time.
pub(crate) fn stolen_ticks() -> [f64; 2] {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = stat
        .split_whitespace()
        .skip(1)
        .take(8)
        .map(|ticks| ticks.parse().unwrap())
        .collect();
    [ticks[7], ticks.iter().sum()]
}

/// The most memory that a running process has had, in MiB.
pub(crate) fn peak_mib(process: &Process) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).ok()?;
    let kib: f64 = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?
        .trim()
        .strip_suffix(" kB")?
        .parse()
        .ok()?;
    Some(kib / 1024.0)
}

/// Waits for a process that must succeed, and gives its peak memory as of its last milliseconds.
pub(crate) fn finish(mut process: Process) -> f64 {
    let mut peak = 0.0;
    while process.is_running() {
        peak = peak_mib(&process).unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(2));
    }
    assert!(process.wait().success(), "{}", process.log());
    peak
}

/// A notifier that has had the time to start its lanes.
pub(crate) fn running_notifier(site: &Site) -> Process {
    site.drain();
    let notifier = site.notifier(&[]);
    wait_for("the notifier", || notifier.log().contains("starts with"));
    std::thread::sleep(Duration::from_millis(700));
    notifier
}

/// Follows a file that may not exist yet.
pub(crate) struct Tail {
    path: PathBuf,
    file: Option<std::fs::File>,
    buffer: Vec<u8>,
    lines: usize,
}

impl Tail {
    pub(crate) fn new(path: &Path) -> Self {
        Self {
            path: path.into(),
            file: None,
            buffer: vec![0; 256 << 10],
            lines: 0,
        }
    }

    /// How many lines it has by now.
    pub(crate) fn lines(&mut self) -> usize {
        self.file = self
            .file
            .take()
            .or_else(|| std::fs::File::open(&self.path).ok());
        while let Some(length @ 1..) = self
            .file
            .as_mut()
            .map(|file| file.read(&mut self.buffer).unwrap())
        {
            self.lines += memchr::memchr_iter(b'\n', &self.buffer[..length]).count();
        }
        self.lines
    }

    pub(crate) fn wait_for(&mut self, lines: usize) {
        let started = Instant::now();
        while self.lines() < lines {
            assert!(
                started.elapsed() < Duration::from_secs(600),
                "{} has only {} of {lines} lines",
                self.path.display(),
                self.lines
            );
            std::thread::sleep(Duration::from_millis(4));
        }
    }
}
