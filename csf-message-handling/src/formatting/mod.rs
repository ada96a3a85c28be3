//! The second hop, as pure functions of a snapshot: from raised events to notices on their lanes.

mod catalogue;
mod formatter;
mod inspect;
mod lane;
mod lines;
mod notice;
mod template;

pub use catalogue::{Catalogue, CatalogueSource, Route};
pub use formatter::{Formatted, Formatter, Rejected};
pub use inspect::Preview;
pub use lane::{Lane, LaneExt};
pub use notice::{Digest, DigestExt, Notice, NoticeExt};
pub use template::fill;
