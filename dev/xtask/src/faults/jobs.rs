//! Jobs that fail just before each fault, and jobs that are missed during the faults. Each must be
//! raised exactly once.

use csf_testkit::Site;
use std::time::{Duration, Instant};

const MISSED_JOBS: u64 = 10;

pub(super) struct Jobs {
    /// The start of the text of each event that must be raised.
    pub(super) expected: Vec<String>,
    /// The same for the runs whose wrapper has warned, which may or may not have been reported.
    pub(super) possible: Vec<String>,
    all_missed_at: Instant,
}

/// Returns true if a text is that of a job's event.
pub(super) fn is_of_job(text: &str) -> bool {
    text.starts_with("Job ")
}

impl Jobs {
    /// Declares jobs that never run, and are missed one second after each other.
    pub(super) fn declare(site: &Site) -> Self {
        let section =
            |number| format!("[jobs.never-{number}]\nevery = '{number}s'\ngrace = '1s'\n");
        site.csf_with(
            &["apply", "-"],
            String::from_iter((1..=MISSED_JOBS).map(section)),
        )
        .exits(0);
        // This starts the jobs' clocks.
        site.drain();
        Self {
            expected: (1..=MISSED_JOBS)
                .map(|number| format!("Job never-{number} did not start"))
                .collect(),
            possible: Vec::new(),
            all_missed_at: Instant::now() + Duration::from_secs(MISSED_JOBS + 1),
        }
    }

    pub(super) fn fail_one(&mut self, site: &Site) {
        let name = format!("fails-{}", self.expected.len() + self.possible.len());
        let warnings = site.csf(&["run", &name, "--", "false"]).exits(1).err;
        let list = if warnings.contains("has not been reported") {
            &mut self.possible
        } else {
            &mut self.expected
        };
        list.push(format!("Job {name} failed"));
    }

    pub(super) fn wait_until_all_are_missed(&self) {
        std::thread::sleep(self.all_missed_at.saturating_duration_since(Instant::now()));
    }
}
