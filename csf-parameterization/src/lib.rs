//! Connection profiles with sealed passwords, and named values for everything else.
//!
//! A sealed password is stored encrypted. This crate only describes connections: the one connection
//! that it opens is to the database that holds its tables.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use csf_parameterization::Parameters;
//!
//! let parameters = Parameters::connect(&csf_core::Settings::load()?).await?;
//! let orders = parameters.publish_profile("ORDERS")?;
//! let server = &orders.connection;
//! println!("{}:{} by {}", server.hostname, server.port, server.ftp_type);
//! let batch_size: u32 = parameters.value("orders.batch_size")?.number()?;
//! # Ok(()) }
//! ```

mod choices;
mod error;
mod keys;
mod kind;
mod parameters;
mod profile;
mod row;
mod store;
mod value;

pub use choices::{FileMode, FtpType, ListingStyle, PostAction};
pub use error::ParameterizationError;
pub use kind::ParameterKind;
pub use parameters::Parameters;
pub use profile::{ConnectionProfile, PublishProfile, SubscribeProfile};
pub use row::ParameterRow;
pub use store::ParameterStore;
pub use value::NamedValue;

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::kind::ParameterKindExt;
    pub use crate::store::ParameterStoreExt;
}
