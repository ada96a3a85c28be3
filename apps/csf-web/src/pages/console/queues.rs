//! Listing the queues, and browsing one without consuming its messages.

use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::url;
use crate::pages::view::{Cell, Page, PageError, ShowCause, Table, format_duration};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use csf_core::internal::text::truncate;
use csf_notification::internal::{InspectorExt, QueueState, Queues};
use csf_queue::{Limits, Queue, Queued};
use std::sync::Arc;

const PATH: &str = "/console/queues";
const MAX_PAGE_MESSAGES: usize = 20;
const MAX_PAGE_BYTES: usize = 512 << 10;
const MAX_EVENTS_PER_MESSAGE: usize = 3;
const MAX_EVENT_BYTES: usize = 500;
const MAX_BODY_BYTES: usize = 1000;

fn queue_path(name: &str) -> String {
    format!("{PATH}/{}", url::encode(name))
}

pub(super) async fn list(State(state): State<Arc<PagesState>>) -> Result<Page, PageError> {
    let Some(queues) = state.backlogs.get().await else {
        let detail = "The queue cannot be reached.";
        return Err(PageError::new(StatusCode::SERVICE_UNAVAILABLE, detail));
    };
    let table = Table::new(
        ["Queue", "Lane", "Messages", "Bytes", "Oldest"],
        queues.iter().map(queue_row),
        "No queue has been used yet.",
    );
    let page = Page::new("Queues", "One message holds one event or several hundred.");
    Ok(page.section("", [table.into()]))
}

fn queue_row(queue: &QueueState) -> [Cell; 5] {
    let oldest_age = queue.oldest_age_seconds.map(format_duration);
    [
        Cell::word(&queue.queue).link_to(queue_path(&queue.queue)),
        Cell::word(queue.lane.as_deref().unwrap_or_default()),
        Cell::number(queue.depth),
        Cell::number(queue.bytes),
        Cell::word(oldest_age.unwrap_or_default()),
    ]
}

/// Shows the messages of a queue. `name` may also be a lane, which can have several queues.
pub(super) async fn browse(
    State(state): State<Arc<PagesState>>,
    Path(name): Path<String>,
    query: Input,
) -> Result<Page, PageError> {
    let after = query.number("after");
    let all_queues = state.inspector.queues().show_cause()?;
    let queues = all_queues.find(&name).await.show_cause()?;
    let mut page = Page::new(&name, "Looking consumes nothing.").link("All queues", PATH);
    if let [queue] = queues.as_slice() {
        let table = message_table(queue, &queue_path(&name), after).await?;
        return Ok(page.section("", [table.into()]));
    }
    for queue in &queues {
        let table = message_table(queue, &queue_path(queue.name()), after).await?;
        page = page.section(queue.name(), [table.into()]);
    }
    Ok(page)
}

/// Lists the messages whose sequence number is above `after`. The paging links lead to `path`.
async fn message_table(queue: &Queue, path: &str, after: Option<u64>) -> Result<Table, PageError> {
    let limits = Limits::up_to(MAX_PAGE_MESSAGES).bytes(MAX_PAGE_BYTES);
    let messages = queue.browse(after.unwrap_or(0), limits).await;
    let messages = messages.show_cause()?;
    let mut table = Table::new(
        ["Number", "Stored", "Content"],
        messages.iter().map(message_row),
        "Nothing is waiting here.",
    );
    if after.is_some() {
        table.add_page_link("Oldest", path);
    }
    if let Some(last) = messages.last() {
        let following = queue.browse(last.sequence(), Limits::up_to(1)).await;
        if following.is_ok_and(|following| !following.is_empty()) {
            let sequence = last.sequence().to_string();
            let href = url::with_query(path, [("after", sequence.as_str())]);
            table.add_page_link("Later", href);
        }
    }
    Ok(table)
}

fn message_row(queued: &Queued) -> [Cell; 3] {
    [
        Cell::number(queued.sequence()),
        Cell::time(queued.time()),
        Cell::code(preview(queued)),
    ]
}

/// Returns the first events of a message, or the start of its body if it holds no events.
fn preview(queued: &Queued) -> String {
    let Some(events) = Queues::events_in(queued.message()) else {
        let body = queued.message().body();
        return match std::str::from_utf8(body) {
            Ok(text) => truncate(text, MAX_BODY_BYTES).into(),
            Err(_) => format!("{} bytes", body.len()),
        };
    };
    let mut lines = Vec::new();
    for event in events.iter().take(MAX_EVENTS_PER_MESSAGE) {
        lines.push(truncate(event, MAX_EVENT_BYTES).into_owned());
    }
    let omitted = events.len() - lines.len();
    if omitted > 0 {
        lines.push(format!("and {omitted} more events"));
    }
    lines.join("\n")
}
