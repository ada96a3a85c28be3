//! The bearer tokens of the API.

mod cache;
mod scope;
mod store;

pub(crate) use cache::{LookupError, TokenCache};
pub use scope::Scope;
pub use store::{Token, Tokens};
