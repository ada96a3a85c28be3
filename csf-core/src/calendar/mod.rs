//! Time zones, and what happens at set local times. Only this module knows jiff.

mod window;
mod zone;

pub use window::{TimeOfWeek, Window};
pub use zone::Zone;
