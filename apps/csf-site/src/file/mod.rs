//! The site file as text.

mod parse;
mod print;
mod schema;

pub use parse::MAX_FILE_BYTES;
pub(crate) use parse::parse;
pub(crate) use print::print;
pub(crate) use schema::schema;

/// The site file that `csf init` writes. Applied as it is, it changes nothing.
pub const STARTER: &str = include_str!("starter.toml");
