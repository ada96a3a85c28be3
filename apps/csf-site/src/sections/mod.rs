//! The sections that every installation has.

mod classes;
mod messages;
mod routes;
mod teams;

use crate::section::Section;
use std::sync::Arc;

/// Returns the sections. Each comes after those that it refers to.
pub(crate) fn built_in() -> Vec<Arc<dyn Section>> {
    vec![
        Arc::new(classes::Classes),
        Arc::new(messages::Messages),
        Arc::new(teams::Teams),
        Arc::new(routes::Routes),
    ]
}
