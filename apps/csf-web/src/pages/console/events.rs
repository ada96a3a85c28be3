//! The pages of the event log, and of what became of one event.

use super::names::severity_and_class_fields;
use super::paging::{PAGE_SIZE, search_time_limit};
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::url;
use crate::pages::view::{Cell, Field, Form, Page, PageError, Part, ShowCause, Table, format_time};
use axum::extract::{Path, State};
use csf_message_handling::internal::host_first;
use csf_message_handling::{EventId, Lane};
use csf_notification::internal::{Cursor, EventFilter, Found, HistoryWithin, LoggedEvent, Order};
use csf_notification::{History, TraceEntry};
use std::sync::Arc;

const PATH: &str = "/console/events";
const MAX_SHOWN_ATTEMPTS: usize = 1000;

fn time_cell(event: &LoggedEvent) -> Cell {
    event.time.map(Cell::time).unwrap_or_default()
}

fn code_cell(event: &LoggedEvent) -> Cell {
    Cell::word(format!("{:04}", event.code))
}

pub(super) const EVENT_HEADINGS: [&str; 6] =
    ["Time", "Severity", "Code", "Class", "Source", "Text"];

pub(super) fn event_row(event: &LoggedEvent) -> [Cell; 6] {
    let labels = event.labels.borrowed();
    let text = if labels.is_empty() {
        event.text.clone()
    } else {
        format!("{} [{labels}]", event.text)
    };
    [
        time_cell(event).link_to(format!("{PATH}/{}", url::encode(&event.id))),
        Cell::badge(&event.severity),
        code_cell(event),
        Cell::word(&event.class),
        Cell::brief(&event.source),
        Cell::brief(&text),
    ]
}

async fn filter_form(state: &PagesState, query: &Input) -> Form {
    let [severity, class] = severity_and_class_fields(state, "Any").await;
    let fields = [
        Field::new("search", "q", "Text or event id"),
        severity,
        class,
        Field::text("code", "Code"),
        Field::text("source", "Source"),
        Field::new("datetime-local", "from", "From"),
        Field::new("datetime-local", "to", "To"),
    ];
    Form::get(PATH, fields, "Filter").filled(query)
}

fn filter_from_query(query: &Input) -> Result<EventFilter, PageError> {
    let text = |name| query.get(name).map(String::from);
    Ok(EventFilter {
        since: query.time("from")?,
        until: query.time("to")?,
        code: query.code()?,
        severity: text("severity"),
        class: text("class"),
        in_source: text("source"),
        in_text: text("q"),
        conditions: None,
    })
}

pub(super) async fn list(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    if let Some(id) = query.get("q").and_then(|text| text.parse().ok()) {
        return event_page(&state, id, &query).await;
    }
    let page = Page::new(
        "Events",
        "What is routed to the event log, the latest first.",
    );
    let mut parts = vec![Part::Form(filter_form(&state, &query).await)];
    let filter = match filter_from_query(&query) {
        Ok(filter) => filter,
        Err(error) => return Ok(page.section("", parts).with_error(error)),
    };
    let cursor = query.get("before").and_then(Cursor::parse);
    let search = state.event_log.search(
        &filter,
        Order::LatestFirst,
        cursor,
        PAGE_SIZE,
        search_time_limit(&query),
    );
    let Found { events, next } = search.await.show_cause()?;
    let ran_out_of_time = next.is_some() && events.len() < PAGE_SIZE;

    let if_empty = if query.fields.is_empty() {
        "No event is in the log yet."
    } else if ran_out_of_time {
        "No event matches so far."
    } else {
        "No event matches."
    };
    let mut table = Table::new(EVENT_HEADINGS, events.iter().map(event_row), if_empty);
    let url = |before: &str, further: &str| {
        query.url_with(PATH, &[("before", before), ("further", further)])
    };
    if query.get("before").is_some() {
        table.add_page_link("Latest", url("", ""));
    }
    if let Some(next) = next {
        let before = next.to_string();
        if ran_out_of_time {
            let time = format_time(next.time);
            parts.push(Part::note(format!(
                "The log has been searched back to {time}."
            )));
            table.add_page_link("Search further back", url(&before, "1"));
        } else {
            table.add_page_link("Older", url(&before, ""));
        }
    }
    parts.push(table.into());
    Ok(page.section("", parts))
}

pub(super) async fn show(
    State(state): State<Arc<PagesState>>,
    Path(id): Path<String>,
    query: Input,
) -> Result<Page, PageError> {
    let id = id.parse().map_err(|_| not_found())?;
    event_page(&state, id, &query).await
}

fn not_found() -> PageError {
    PageError::not_found(
        "Nothing is known of this event. A delivery to a file is recorded only in that file.",
    )
}

async fn event_page(state: &PagesState, id: EventId, query: &Input) -> Result<Page, PageError> {
    let history = state.inspector.history_within(id, search_time_limit(query));
    let history = history.await.show_cause()?;
    if history.is_empty() && history.gaps.is_empty() {
        return Err(not_found());
    }
    let mut facts = vec![("Id", Cell::code(id))];
    // The history is worth showing even if the event log cannot be read.
    if let Ok(Some(event)) = state.event_log.find(id).await {
        facts.extend([
            ("Time", time_cell(&event)),
            ("Severity", Cell::badge(&event.severity)),
            ("Code", code_cell(&event)),
            ("Class", Cell::text(&event.class)),
            ("Source", Cell::text(&event.source)),
            ("Type", Cell::text(&event.event_type)),
            ("Text", Cell::text(&event.text)),
        ]);
        let labels =
            host_first(event.labels.borrowed()).map(|(name, value)| format!("{name}={value}"));
        let labels = Vec::from_iter(labels).join("\n");
        facts.extend((!labels.is_empty()).then(|| ("Labels", Cell::text(labels))));
        facts.extend(event.key.map(|key| ("Key", Cell::text(key))));
    }
    for queue in &history.waiting_in {
        facts.push(("Waiting in", Cell::text(queue)));
    }
    for dead_letter in &history.dead_letters {
        let href = format!("/console/dead/{}", dead_letter.id());
        facts.push(("Dead letter", Cell::text(dead_letter.error()).link_to(href)));
    }
    Ok(Page::new("Event", "")
        .link("All events", PATH)
        .section("", [Part::Facts(facts)])
        .section("Trace", trace_parts(id, &history)))
}

fn trace_parts(id: EventId, history: &History) -> Vec<Part> {
    let mut parts = Vec::new();
    for gap in &history.gaps {
        parts.push(Part::note(format!("Not searched: {gap}")));
    }
    let attempts = history.attempts.iter().take(MAX_SHOWN_ATTEMPTS);
    let mut table = Table::new(
        ["Time", "Lane", "To", "Outcome", "Reply"],
        attempts.map(attempt_row),
        "No attempt is on record. A delivery to a file or a table is traced only if it fails.",
    );
    if !history.gaps.is_empty() {
        table.add_page_link("Search further", format!("{PATH}/{id}?further=1"));
    }
    parts.push(table.into());
    parts
}

fn attempt_row(entry: &TraceEntry) -> [Cell; 5] {
    let target = entry.recipient.as_deref().or(entry.destination.as_deref());
    [
        Cell::time(entry.time),
        Cell::word(Lane::new(&entry.transport, &entry.distribution)),
        Cell::text(target.unwrap_or_default()),
        Cell::badge(&entry.outcome),
        Cell::text(&entry.reply),
    ]
}
