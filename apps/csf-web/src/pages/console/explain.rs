//! Shows who would be told of an event, without sending anything.

use super::names::severity_and_class_fields;
use super::site_form::ROUTES;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::{Cell, Field, Form, Page, PageError, Part, ShowCause, Table};
use axum::extract::State;
use csf_message_handling::{Event, Timestamp};
use csf_notification::{ExplainedRoute, Explanation, NearMiss};
use std::sync::Arc;

pub(super) async fn show(State(state): State<Arc<PagesState>>, query: Input) -> Page {
    let [severity, class] = severity_and_class_fields(&state, "Choose one").await;
    let fields = [
        Field::text("code", "Code").required(),
        severity.required(),
        class.required(),
        Field::text("source", "Source"),
        Field::text("event_type", "Type"),
        Field::new("datetime-local", "time", "Time").hint("In UTC; now, if it is empty"),
        Field::labels(),
        Field::new("textarea", "params", "Parameters").hint("One on each line"),
    ];
    let form = Form::get("/console/explain", fields, "Explain").filled(&query);
    let lead = "Who would be told of an event, and why. Nothing is sent.";
    let page = Page::new("Explain", lead).section("", [form.into()]);
    match explain(&state, &query).await {
        Ok(Some(explanation)) => with_explanation(page, &explanation),
        Ok(None) => page,
        Err(error) => page.with_error(error),
    }
}

/// Returns `None` if the form has not been filled in yet.
async fn explain(state: &PagesState, query: &Input) -> Result<Option<Explanation>, PageError> {
    let Some(code) = query.code()? else {
        return Ok(None);
    };
    let event = Event::new(code, query.raw("severity"), query.raw("class"))
        .source(query.raw("source").trim())
        .event_type(query.raw("event_type").trim())
        .time(query.time("time")?.unwrap_or_else(Timestamp::now))
        .labels(query.labels()?)
        .params(query.raw("params").lines());
    state.inspector.explain(&event).await.show_cause().map(Some)
}

fn with_explanation(page: Page, explanation: &Explanation) -> Page {
    let verdict = if explanation.logged {
        "logged"
    } else {
        "filtered"
    };
    let mut facts = vec![
        ("Gate", Cell::badge(verdict)),
        ("Because", Cell::text(&explanation.gate)),
        ("Text", Cell::text(&explanation.text)),
    ];
    for note in &explanation.notes {
        facts.push(("Note", Cell::text(note)));
    }
    let routes = Table::new(
        ["Lane", "To", "Remarks", "By the route"],
        explanation.routes.iter().map(route_row),
        "No route matches.",
    );
    let routes_title = if explanation.logged {
        "Its routes"
    } else {
        "Its routes, if it were logged"
    };
    let page = page
        .section("The event", [Part::Facts(facts)])
        .section(routes_title, [routes.into()]);
    if explanation.near_misses.is_empty() {
        return page;
    }
    let miss_row = |miss: &NearMiss| {
        [
            Cell::text(&miss.route).link_to(ROUTES.form_path(&miss.route)),
            Cell::text(&miss.reason),
        ]
    };
    let misses = Table::new(
        ["Route", "Why not"],
        explanation.near_misses.iter().map(miss_row),
        "",
    );
    page.section("Routes that miss by one condition", [misses.into()])
}

fn route_row(route: &ExplainedRoute) -> [Cell; 4] {
    let mut remarks = Vec::new();
    if let Some(problem) = &route.problem {
        remarks.push(format!("becomes a dead letter: {problem}"));
    }
    if let Some(silence) = &route.silence {
        remarks.push(format!("held back by {silence}"));
    } else if let Some(digest) = &route.digest {
        remarks.push(digest.clone());
    }
    if let Some(lane) = &route.fallback {
        remarks.push(format!("if it gives up, {lane} gets the event"));
    }
    [
        Cell::word(format!("{}/{}", route.transport, route.distribution)),
        Cell::text(route.recipients.join("\n")),
        Cell::text(remarks.join("\n")),
        Cell::code(&route.reason),
    ]
}
