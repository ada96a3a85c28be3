//! `csf explain`: says what would happen to an event, without raising it.

use super::raise::EventArguments;
use super::{Call, Exit};
use csf_notification::ExplainedRoute;

pub(crate) async fn run(call: &Call, event: EventArguments) -> Exit {
    let event = event.into_event();
    let explanation = call.inspector()?.explain(&event).await?;
    let verdict = if explanation.logged {
        "logged"
    } else {
        "filtered, so nobody is told"
    };
    let mut lines = vec![
        format!("gate   {verdict}: {}", explanation.gate),
        format!("text   {}", explanation.text),
    ];
    for route in &explanation.routes {
        let condition = if explanation.logged {
            ""
        } else {
            ", if it were logged"
        };
        lines.push(format!(
            "route  {}/{} by {}{condition}",
            route.transport, route.distribution, route.reason
        ));
        for detail in route_details(route) {
            lines.push(format!("       {detail}"));
        }
    }
    for miss in &explanation.near_misses {
        lines.push(format!("miss   route {}: {}", miss.route, miss.reason));
    }
    for note in &explanation.notes {
        lines.push(format!("note   {note}"));
    }
    call.done(&explanation, lines)
}

/// Says where a route leads, what holds its event back, and which lane is its fallback.
fn route_details(route: &ExplainedRoute) -> Vec<String> {
    let mut details = Vec::new();
    if let Some(problem) = &route.problem {
        details.push(format!("becomes a dead letter: {problem}"));
    } else {
        let destination = route.destination.as_deref().unwrap_or_default();
        details.push(format!("to {destination}: {}", route.recipients.join(", ")));
    }
    if let Some(silence) = &route.silence {
        details.push(format!("held back by {silence}"));
    } else if let Some(digest) = &route.digest {
        details.push(digest.clone());
    }
    if let Some(lane) = &route.fallback {
        details.push(format!("if it gives up, {lane} gets the event"));
    }
    details
}
