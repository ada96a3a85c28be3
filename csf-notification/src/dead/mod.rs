//! Dead letters: what could not be delivered, kept on the queue back end until an operator decides.

mod burial;
mod fallback;
mod letter;
mod store;

pub(crate) use burial::Graveyard;
pub(crate) use fallback::Fallback;
pub use letter::DeadLetter;
pub use store::{DeadFilter, DeadLetterScan, DeadLetterScanExt, DeadLetters, ReplayReport};
