//! The operator's questions, answered by the code that the service runs on.

mod backlog;
mod check;
mod explain;
mod history;
mod inspector;
mod routing;
mod routing_check;
mod test_delivery;

pub use backlog::{QueueState, Queues};
pub use check::CheckTables;
pub use explain::{ExplainedRoute, Explanation, NearMiss};
pub use history::{History, HistoryWithin};
pub use inspector::{Inspector, InspectorExt};
pub use test_delivery::{ChannelTest, TestResult};
