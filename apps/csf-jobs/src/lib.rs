//! Reports the runs of a batch job to CSF, which raises an event when the job fails, does not run,
//! hangs or recovers.
//!
//! ```no_run
//! # fn load() -> Result<(), std::io::Error> { Ok(()) }
//! # fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let run = csf_jobs::Run::start(&csf_core::Settings::load()?, "nightly-load")?;
//! load()?; // If this fails or panics, `run` is dropped, and counts as failed.
//! run.succeed()?;
//! # Ok(()) }
//! ```
//!
//! ```text
//! Run, `csf run` or a ping ──report──▶ queue ──watcher──▶ state, runs and events, in one transaction
//! ```

#[cfg(feature = "service")]
mod crontab;
mod error;
mod report;
mod reporter;
mod run;
#[cfg(feature = "service")]
mod service;
#[cfg(feature = "service")]
mod wrapper;

pub use error::JobError;
pub use run::Run;

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    #[cfg(feature = "service")]
    pub use crate::crontab::{Imported, import_crontab};
    pub use crate::report::{Kind, MAX_OUTPUT_BYTES, Report, check_name};
    pub use crate::reporter::Reporter;
    #[cfg(feature = "service")]
    pub use crate::service::{
        JobSection, JobView, JobWithRuns, Jobs, Outcome, RunRecord, RunSummary, Status, Watcher,
    };
    #[cfg(feature = "service")]
    pub use crate::wrapper::Wrapper;
}
