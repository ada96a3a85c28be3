//! Taking measurements and printing them.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Repeated measurements of one figure, usually one from each round.
#[derive(Default, Clone)]
pub(crate) struct Samples {
    sorted: Vec<f64>,
}

impl Samples {
    pub(crate) fn push(&mut self, figure: f64) {
        self.sorted.push(figure);
        self.sorted.sort_by(f64::total_cmp);
    }

    /// Returns the figure that this share of the samples does not exceed.
    pub(crate) fn quantile(&self, share: f64) -> f64 {
        let position = (self.sorted.len() - 1) as f64 * share;
        self.sorted[position.round() as usize]
    }

    pub(crate) fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    pub(crate) fn max(&self) -> f64 {
        self.quantile(1.0)
    }

    /// Prints the median, the range, and the ratio of the median to that of each named baseline.
    pub(crate) fn print(&self, name: &str, unit: &str, baselines: &[(&str, &Self)]) {
        let median = format_figure(self.median());
        let min = format_figure(self.quantile(0.0));
        let max = format_figure(self.max());
        let mut line = format!("{name:<44} {median:>9} {unit} ({min} to {max})");
        for (baseline_name, baseline) in baselines {
            let ratio = format_figure(self.median() / baseline.median());
            line += &format!("  {ratio}x {baseline_name}");
        }
        println!("{line}");
    }
}

/// Formats a figure with fewer decimals, the larger it is.
pub(crate) fn format_figure(figure: f64) -> String {
    let decimals = match figure {
        100.0.. => 0,
        10.0.. => 1,
        _ => 2,
    };
    format!("{figure:.decimals$}")
}

/// Returns how long `work` takes, including the drop of its result.
pub(crate) fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

pub(crate) fn describe_machine() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info
        .lines()
        .find_map(|line| line.strip_prefix("model name"))
        .unwrap_or_default()
        .trim_start_matches([':', ' ', '\t']);
    let mut file = tempfile::tempfile().unwrap();
    let mut sync_ms = Samples::default();
    for _ in 0..200 {
        file.write_all(&[0; 200]).unwrap();
        sync_ms.push(seconds(|| file.sync_data().unwrap()) * 1e3);
    }
    format!(
        "{} cores of {model}; a small append syncs in {} ms.",
        std::thread::available_parallelism().unwrap(),
        format_figure(sync_ms.median())
    )
}

/// The processors' time since the machine started.
pub(crate) struct CpuTicks {
    /// The time that this virtual machine wanted, and did not get from its host.
    pub(crate) stolen: f64,
    pub(crate) total: f64,
}

impl CpuTicks {
    pub(crate) fn now() -> Self {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        // After the word "cpu" come user, nice, system, idle, iowait, irq, softirq and steal.
        let fields = stat.split_whitespace().skip(1).take(8);
        let ticks: Vec<f64> = fields.map(|ticks| ticks.parse().unwrap()).collect();
        Self {
            stolen: ticks[7],
            total: ticks.iter().sum(),
        }
    }
}

/// Counts the lines of a growing file, which may not exist yet.
pub(crate) struct Tail {
    path: PathBuf,
    file: Option<File>,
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

    /// Returns how many lines the file has by now.
    pub(crate) fn lines(&mut self) -> usize {
        if self.file.is_none() {
            self.file = File::open(&self.path).ok();
        }
        let Some(file) = &mut self.file else {
            return 0;
        };
        while let length @ 1.. = file.read(&mut self.buffer).unwrap() {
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
