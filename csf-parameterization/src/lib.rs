//! Connection profiles with sealed passwords, and named values for everything else.
//!
//! This crate describes connections; it opens none but to its own database.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use csf_parameterization::Parameters;
//!
//! let parameters = Parameters::connect(&csf_core::Settings::load()?).await?;
//! let orders = parameters.publish_profile("ORDERS")?;
//! println!("{}:{} by {}", orders.connection.hostname, orders.connection.port, orders.connection.ftp_type);
//! let batch_size: u32 = parameters.value("orders.batch_size")?.number()?;
//! # Ok(()) }
//! ```

mod choices;
mod error;
mod keys;
mod parameters;
mod profile;
mod row;
mod store;
mod value;

pub use choices::{FileMode, FtpType, ListingStyle, PostAction};
pub use error::ParameterizationError;
pub use parameters::Parameters;
pub use profile::{ConnectionProfile, PublishProfile, SubscribeProfile};
pub use row::{ParameterKind, ParameterRow};
pub use store::ParameterStore;
pub use value::NamedValue;

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::store::{ParameterKindExt, ParameterStoreExt};
}
