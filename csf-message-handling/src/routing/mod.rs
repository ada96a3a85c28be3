//! Routing: from raised events to notices on their lanes.
//!
//! A `Catalogue` is a snapshot of the tables. Routing is a function of that snapshot, and does no
//! I/O.

mod catalogue;
mod catalogue_source;
mod check;
mod conditions;
mod formatter;
mod index;
mod lane_frames;
mod named;
mod preview;
mod teams;

pub use catalogue::{Catalogue, Route};
pub use catalogue_source::CatalogueSource;
pub use conditions::{Conditions, Facts, LevelNames};
pub use formatter::{EventRef, Formatted, Formatter, Rejected};
pub use lane_frames::UnpackedFrame;
pub use preview::Preview;
pub use teams::Teams;
