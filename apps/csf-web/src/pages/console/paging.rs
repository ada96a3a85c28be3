//! What the console's lists share: the size of a page, and how they search.

use crate::pages::input::Input;
use csf_data_access::Dialect;
use std::time::Duration;

pub(super) const PAGE_SIZE: usize = 50;

const QUICK_SEARCH_TIME: Duration = Duration::from_millis(30);
const LONG_SEARCH_TIME: Duration = Duration::from_secs(10);

/// Returns how long a page may search data that has no index. The page then shows what it has
/// found, with a link that sets `further` to ask for more time.
pub(super) fn search_time_limit(query: &Input) -> Duration {
    if query.get("further").is_some() {
        LONG_SEARCH_TIME
    } else {
        QUICK_SEARCH_TIME
    }
}

/// Returns the SQL operator that matches a pattern in any letter case.
pub(super) fn like_operator(dialect: Dialect) -> &'static str {
    if dialect == Dialect::Postgres {
        "ILIKE"
    } else {
        "LIKE"
    }
}
