//! Dead letters: what could not be delivered. They stay on the queue back end until an operator
//! replays or purges them.

mod alert_mail;
mod fallback_lane;
mod letter;
mod store;
mod writer;

pub(crate) use alert_mail::AlertMail;
pub(crate) use fallback_lane::FallbackLanes;
pub use letter::DeadLetter;
pub use store::{
    DeadFilter, DeadLetterPage, DeadLetterScan, DeadLetterScanExt, DeadLetters, ReplayReport,
};
pub(crate) use writer::DeadLetterWriter;
