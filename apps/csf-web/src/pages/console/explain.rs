use super::{Shown, level_fields};
use crate::pages::input::Input;
use crate::pages::view::{Cell, Field, Form, Page, Part, Refusal, Table};
use crate::server::App;
use axum::extract::State;
use csf_message_handling::Event;
use csf_notification::ExplainedRoute;

fn row(route: &ExplainedRoute) -> [Cell; 4] {
    let silence = route
        .silence
        .as_ref()
        .map(|silence| format!("held back by {silence}"));
    let dies = route
        .problem
        .as_ref()
        .map(|problem| format!("becomes a dead letter: {problem}"));
    let fallback = route
        .fallback
        .as_ref()
        .map(|lane| format!("if it gives up, {lane} gets the event"));
    let remarks: Vec<_> = [dies, silence.or(route.digest.clone()), fallback]
        .into_iter()
        .flatten()
        .collect();
    [
        Cell::word(format!("{}/{}", route.transport, route.distribution)),
        Cell::text(route.recipients.join("\n")),
        Cell::text(remarks.join("\n")),
        Cell::code(&route.reason),
    ]
}

pub(super) async fn show(State(shared): App, query: Input) -> Page {
    let rest = [
        Field::text("source", "Source"),
        Field::new("textarea", "params", "Parameters").hint("One on each line"),
    ];
    let fields = [Field::text("code", "Code").required()]
        .into_iter()
        .chain(
            level_fields(&shared, Some("Choose one"))
                .await
                .map(Field::required),
        )
        .chain(rest);
    let page = Page::new(
        "Explain",
        "Who would be told of an event, and why. Nothing is sent.",
    );
    let page = page.section(
        "",
        [Form::get("/console/explain", fields, "Explain")
            .filled(&query)
            .into()],
    );
    let explained = async {
        let Some(code) = query.code().map_err(Refusal::invalid)? else {
            return Ok(None);
        };
        let event = Event::new(code, query.raw("severity"), query.raw("class"))
            .source(query.raw("source").trim())
            .params(query.raw("params").lines());
        shared.inspector.explain(&event).await.shown().map(Some)
    };
    let explanation = match explained.await {
        Ok(Some(explanation)) => explanation,
        outcome => return page.refusing(outcome.err()),
    };
    let mut facts = vec![
        (
            "Gate",
            Cell::badge(if explanation.logged {
                "logged"
            } else {
                "filtered"
            }),
        ),
        ("Because", Cell::text(&explanation.gate)),
        ("Text", Cell::text(&explanation.text)),
    ];
    facts.extend(
        explanation
            .notes
            .iter()
            .map(|note| ("Note", Cell::text(note))),
    );
    let routes = Table::new(
        ["Lane", "To", "Remarks", "By the route"],
        explanation.routes.iter().map(row),
        "No route matches.",
    );
    page.section("The event", [Part::Facts(facts)]).section(
        if explanation.logged {
            "Its routes"
        } else {
            "Its routes, if it were logged"
        },
        [routes.into()],
    )
}
