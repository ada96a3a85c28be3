//! Time zones, and what happens at set local times. Only this module knows jiff.

mod cron;
mod window;
mod zone;

pub use cron::Cron;
pub use window::{TimeOfWeek, Window};
pub use zone::Zone;
