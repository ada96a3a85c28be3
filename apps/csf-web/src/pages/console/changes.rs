//! The safeguards that edits and imports share.

use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::{Field, PageError, ShowCause};
use crate::random;
use axum::http::StatusCode;
use csf_core::FindingLevel;
use csf_data_access::{DataAccessError, Table, Transaction};
use csf_site::internal::{begin_change, new_findings};
use std::fmt::Debug;

const MAX_SHOWN_ERRORS: usize = 10;

/// Begins a transaction for changing a table. Its lock makes all changes run one at a
/// time.
pub(super) async fn begin(state: &PagesState, table: &str) -> Result<Transaction, DataAccessError> {
    begin_change(&state.datasource_of(table)?).await
}

/// Returns the hash of a row. A form keeps it in its hidden field `seen`.
pub(super) fn fingerprint(row: &impl Debug) -> String {
    random::hash(&format!("{row:?}"))
}

/// Fails if the stored row has changed since the form was shown.
pub(super) fn require_unchanged(stored: &impl Debug, input: &Input) -> Result<(), PageError> {
    match input.get("seen") {
        Some(seen) if fingerprint(stored) != seen => Err(PageError::new(
            StatusCode::CONFLICT,
            "Someone else has changed this row meanwhile. Open it again from the table.",
        )),
        _ => Ok(()),
    }
}

/// Returns the check box that turns [`check_routing`] off.
pub(super) fn skip_check_field() -> Field {
    Field::new(
        "checkbox",
        "insist",
        "Save it even if the check finds errors",
    )
}

/// Fails if the uncommitted change to `table` would give `csf check` a new error, unless the form
/// asks to skip the check.
pub(super) async fn check_routing(
    state: &PagesState,
    transaction: &mut Transaction,
    table: &Table,
    input: &Input,
) -> Result<(), PageError> {
    if input.get("insist").is_some() {
        return Ok(());
    }
    let findings = new_findings(&state.inspector, transaction, table)
        .await
        .show_cause()?;
    let new_errors: Vec<_> = findings
        .iter()
        .filter(|finding| finding.level() == FindingLevel::Error)
        .map(|finding| finding.message())
        .take(MAX_SHOWN_ERRORS)
        .collect();
    if new_errors.is_empty() {
        return Ok(());
    }
    Err(PageError::invalid(format!(
        "Nothing was saved, since the check would then find:\n{}",
        new_errors.join("\n")
    )))
}
