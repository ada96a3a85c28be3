//! Formatting: from raised events to notices on their lanes.
//!
//! A `Catalogue` is a snapshot of the tables. Formatting is a function of that snapshot, and does
//! no I/O.

mod catalogue;
mod catalogue_source;
mod check;
mod digest;
mod formatter;
mod lane;
mod lane_frames;
mod lines;
mod notice;
mod notice_record;
mod preview;
mod sample;
mod template;

pub use catalogue::{Catalogue, Route};
pub use catalogue_source::CatalogueSource;
pub use digest::{Digest, DigestExt};
pub use formatter::{EventRef, Formatted, Formatter, Rejected};
pub use lane::{Lane, LaneExt};
pub use lane_frames::UnpackedFrame;
pub use notice::{Notice, NoticeExt};
pub use preview::Preview;
pub use sample::SampleNotice;
pub use template::fill;
