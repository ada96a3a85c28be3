//! Notices: formatted events, with their text, their stored form and their lanes.

mod digest;
mod lane;
mod lines;
mod notice;
pub(crate) mod notice_record;
pub(crate) mod sample;
pub(crate) mod template;

pub use digest::{Digest, DigestExt};
pub use lane::{Lane, LaneExt};
pub use notice::{Notice, NoticeExt, RESOLVED_PREFIX};
pub use sample::SampleNotice;
pub use template::fill;
