//! The audit trail, which records who changed what.

use super::paging::PAGE_SIZE;
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::{Cell, Page, PageError, ShowCause, Table};
use axum::extract::State;
use csf_core::internal::TimestampExt;
use csf_core::internal::tables::AUDIT;
use csf_core::internal::text::truncate;
use csf_core::{Timestamp, describe};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{DataAccessError, Row, Transaction, Value};
use csf_site::internal::AuditEntry;
use std::borrow::Cow;
use std::sync::Arc;

const PATH: &str = "/console/audit";
/// The limit for a detail on the page and in the log.
const MAX_SHOWN_DETAIL_BYTES: usize = 2000;

/// Records a change that has been made already.
pub(super) async fn record(state: &PagesState, user: &User, subject: &str, detail: &str) {
    let entry = AuditEntry {
        user: &user.name,
        subject,
        detail,
    };
    log_if_lost(
        entry,
        entry.record(&state.settings, &state.datasources).await,
    );
}

/// Commits a change and records it. If the audit trail is in the same database, both happen in one
/// transaction.
pub(super) async fn commit_and_record(
    state: &PagesState,
    transaction: Transaction,
    user: &User,
    subject: &str,
    detail: &str,
) -> Result<(), DataAccessError> {
    let entry = AuditEntry {
        user: &user.name,
        subject,
        detail,
    };
    log_if_lost(
        entry,
        entry
            .commit_with(transaction, &state.settings, &state.datasources)
            .await?,
    );
    Ok(())
}

/// The page must not say that the change failed, so an entry that cannot be stored goes to the log.
fn log_if_lost(entry: AuditEntry<'_>, stored: Result<(), DataAccessError>) {
    if let Err(error) = stored {
        tracing::error!(
            user = entry.user,
            subject = entry.subject,
            detail = &*truncate(entry.detail, MAX_SHOWN_DETAIL_BYTES),
            error = describe(&error),
            "a change was made, and the audit trail lacks it"
        );
    }
}

fn text<'a>(entry: &'a Row, column: &str) -> Cow<'a, str> {
    let value = entry.get(column).and_then(Value::to_text);
    value.unwrap_or_default()
}

fn entry_row(entry: &Row) -> [Cell; 4] {
    let time = Timestamp::from_sql(&text(entry, "made_at"));
    [
        time.map(Cell::time).unwrap_or_default(),
        Cell::word(text(entry, "username")),
        Cell::word(text(entry, "subject")),
        Cell::text(truncate(&text(entry, "detail"), MAX_SHOWN_DETAIL_BYTES)),
    ]
}

/// Reads the entries below an id, the latest first. One more than a page shows that a next page
/// exists.
async fn read_entries(state: &PagesState, before_id: i64) -> Result<Vec<Row>, DataAccessError> {
    let sql = "SELECT {id} AS id, {made_at} AS made_at, {username} AS username, \
               {subject} AS subject, {detail} AS detail \
               FROM {} WHERE {id} < $1 ORDER BY 1 DESC LIMIT $2";
    let values = [before_id.into(), (PAGE_SIZE as i64 + 1).into()];
    let mut connection = state.connect_for(AUDIT.name()).await?;
    connection.query_on(&AUDIT, sql, &values).await
}

pub(super) async fn list(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    let before = query.number("before");
    let entries = read_entries(&state, before.unwrap_or(i64::MAX))
        .await
        .show_cause()?;
    let mut table = Table::new(
        ["Time", "Who", "What", "Change"],
        entries.iter().take(PAGE_SIZE).map(entry_row),
        "Nothing has been changed yet.",
    );
    if before.is_some() {
        table.add_page_link("Latest", PATH);
    }
    if entries.len() > PAGE_SIZE {
        let last_id = text(&entries[PAGE_SIZE - 1], "id");
        table.add_page_link("Older", query.url_with(PATH, &[("before", &last_id)]));
    }
    let lead = "What was changed in the console, by csf apply and by csf table, the latest first. \
                Changes by SQL are not here.";
    Ok(Page::new("Audit trail", lead).section("", [table.into()]))
}
