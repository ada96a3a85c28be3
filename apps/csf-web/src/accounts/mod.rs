//! Who may use the pages, and who is signed in.

mod logins;
mod password;
mod throttle;
mod users;

pub(crate) use logins::Logins;
pub use users::{Group, User, Users};
