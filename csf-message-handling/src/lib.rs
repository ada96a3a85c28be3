//! Raise an event by code, and let the operators' tables decide whether it is logged, how it reads
//! and who is told.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use csf_message_handling::{Event, MessageHandler, Settings, Severity};
//!
//! let handler = MessageHandler::connect(&Settings::load()?).await?;
//! let event = Event::new(4, Severity::CRITICAL, "INTERFACES")
//!     .params(["timeout", "load", "orders"])
//!     .source("orders/import");
//! let outcome = handler.raise(event).await?;
//! # Ok(()) }
//! ```
//!
//! This crate also holds the part of the formatter that does no I/O: the gate, the templates and
//! the routes. It does not depend on any transport.

#![cfg_attr(
    not(feature = "routing"),
    allow(dead_code, reason = "the routing uses parts of the other modules")
)]

mod error;
mod event;
mod extras;
mod formatting;
mod gate;
mod id;
mod json;
mod json_scan;
mod labels;
#[cfg(feature = "tracing")]
mod layer;
mod level;
mod level_file;
mod names;
mod params;
mod raising;
mod record;
#[cfg(feature = "routing")]
mod routing;

pub use csf_core::{Settings, Timestamp};
pub use error::MessageHandlingError;
pub use event::Event;
pub use formatting::{Digest, Lane, Notice, SampleNotice};
pub use gate::FilterReason;
pub use id::EventId;
pub use labels::Labels;
#[cfg(feature = "tracing")]
pub use layer::EventLayer;
pub use level::{Class, Severity};
pub use raising::{Batch, BlockingHandler, MessageHandler, Outcome};

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::formatting::fill as fill_template;
    pub use crate::formatting::{DigestExt, LaneExt, NoticeExt, RESOLVED_PREFIX};
    pub use crate::id::EventIdExt;
    pub use crate::json::MAX_JSON_BYTES;
    pub use crate::json_scan::scan as scan_json;
    pub use crate::labels::{LabelSet, host_first};
    pub use crate::names::Names;
    pub use crate::raising::Spool;
    pub use crate::record::{encode, event_record_json, frame_past_the_gate, holds_event};
    #[cfg(feature = "routing")]
    pub use crate::routing::*;
}
