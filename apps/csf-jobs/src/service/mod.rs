//! The notifier's side: it reads the reports, keeps each job's state, and raises the events.

mod definition;
mod jobs;
mod run_record;
mod section;
mod state;
mod store;
mod trouble;
mod view;
mod watcher;

pub(crate) use definition::Definition;
pub use jobs::{JobWithRuns, Jobs};
pub use run_record::{Outcome, RunRecord, RunSummary};
pub use section::JobSection;
pub use view::{JobView, Status};
pub use watcher::Watcher;
