//! Code tables, cached whole and looked up by any column.
//!
//! Codes are text: `008` stays `008`. This crate does not depend on queues or events.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use csf_codedecode::CodeDecode;
//!
//! let codes = CodeDecode::new(&csf_core::Settings::load()?)?;
//! let namibia = codes.record("countries", "alpha2", "NA").await?;
//!
//! // In a loop: synchronous, with no lock and no allocation.
//! let by_code = codes.index("countries", &["alpha2"]).await?;
//! if let Some(country) = by_code.record("CH")? {
//!     println!("{:?}", country.get("name"));
//! }
//! # Ok(()) }
//! ```

mod cache;
mod de;
mod error;
mod handle;
mod index;
mod indexed_table;
mod record;

pub use error::CodeLookupError;
pub use handle::CodeDecode;
pub use index::Index;
pub use record::Record;
