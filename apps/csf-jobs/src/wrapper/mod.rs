//! `csf run`, which runs a command and reports it. Whatever is wrong with CSF is only a warning.

mod child;
mod output;
mod overlap;

use crate::Run;
use crate::report::Kind;
use crate::service::Definition;
use child::Ending;
use csf_core::internal::calendar::Zone;
use csf_core::internal::text::{self, one_line};
use csf_core::{Settings, SettingsError, describe};
use std::ffi::OsString;
use std::io::Write;
use std::time::Duration;

/// `EX_TEMPFAIL` of sysexits.h.
const SKIPPED_STATUS: u8 = 75;

/// The arguments of `csf run`. The values are unchecked, since a bad one must not stop the job.
#[derive(Debug, Default)]
pub struct Wrapper {
    /// The job's name.
    pub name: String,
    /// When the job is due.
    pub schedule: Option<String>,
    /// The zone of the schedule. The default is this machine's.
    pub zone: Option<String>,
    /// How late a run may start.
    pub grace: Option<String>,
    /// After how long the job is ended.
    pub timeout: Option<String>,
    /// Whether the output is shown only after a failure.
    pub quiet: bool,
    /// Whether the run is skipped while another is going.
    pub no_overlap: bool,
    /// The program and its arguments.
    pub command: Vec<OsString>,
}

fn warn(problem: impl std::fmt::Display) {
    let _ = writeln!(
        std::io::stderr(),
        "csf: warning: {}",
        one_line(&problem.to_string())
    );
}

impl Wrapper {
    /// Runs the command, and returns the status to exit with. `load` may fail or hang.
    pub async fn run(
        self,
        load: impl FnOnce() -> Result<Settings, SettingsError> + Send + 'static,
    ) -> u8 {
        let run = Run::start_with(&self.name, self.job_settings(), load);
        let lock = self
            .no_overlap
            .then(|| overlap::lock(&self.name))
            .and_then(|lock| {
                lock.inspect_err(|error| {
                    warn(format_args!(
                        "cannot tell whether the job is running already: {error}"
                    ))
                })
                .ok()
            });
        let (kind, ending) = if let Some(None) = lock {
            warn("this run is skipped, since the job is still running");
            (
                Kind::Skipped,
                Ending::new(SKIPPED_STATUS, "the job was still running"),
            )
        } else {
            let ending = child::run(&self.command, self.timeout(), self.quiet).await;
            (
                if ending.status == 0 {
                    Kind::Success
                } else {
                    Kind::Failure
                },
                ending,
            )
        };
        drop(lock);
        if let Err(error) = run.and_then(|mut run| run.end(kind, &ending.detail, &ending.output)) {
            warn(format_args!(
                "the run has not been reported: {}",
                describe(&error)
            ));
        }
        child::repeat_interrupt(&ending);
        ending.status
    }

    /// Returns the flags that are valid. A schedule with no valid zone would raise false alarms.
    fn job_settings(&self) -> Vec<(String, String)> {
        let mut definition = Definition::default();
        let mut check = |setting: &str, value: Option<&str>| {
            let value = value?;
            definition
                .set(setting, value)
                .inspect_err(|problem| warn(format_args!("--{setting} is ignored: {problem}")))
                .ok()?;
            Some((setting.to_owned(), value.to_owned()))
        };
        let schedule = check("schedule", self.schedule.as_deref());
        let zone = match &self.zone {
            None if schedule.is_some() => {
                let zone = Zone::of_this_machine();
                if zone.is_none() {
                    warn("--schedule is ignored: this machine's zone has no name, so give --zone");
                }
                check("zone", zone.as_ref().map(Zone::name))
            }
            zone => check("zone", zone.as_deref()),
        };
        let timing = schedule.zip(zone).into_iter().flat_map(<[_; 2]>::from);
        timing
            .chain(check("grace", self.grace.as_deref()))
            .collect()
    }

    fn timeout(&self) -> Option<Duration> {
        let given = self.timeout.as_deref()?;
        // The command `timeout` takes plain seconds, so people write those.
        let timeout = text::duration(given)
            .or_else(|| text::duration(&format!("{given}s")))
            .filter(|timeout| !timeout.is_zero());
        if timeout.is_none() {
            warn(format_args!(
                "--timeout is ignored: {given:?} is not a duration such as 30m"
            ));
        }
        timeout
    }
}
