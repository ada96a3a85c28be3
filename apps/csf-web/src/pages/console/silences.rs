//! Listing, adding and ending silences.

use super::audit;
use super::names::severity_and_class_fields;
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::{Cell, Field, Form, Page, PageError, ShowCause, Table};
use axum::Extension;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Redirect, Response};
use csf_core::Timestamp;
use csf_core::internal::text;
use csf_notification::Silence;
use csf_notification::internal::SilenceExt;
use std::cmp::Reverse;
use std::sync::Arc;

const PATH: &str = "/console/silences";
const MAX_SHOWN_SILENCES: usize = 200;

pub(super) async fn list(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    let page = silences_page(&state, &Input::default()).await?;
    Ok(match query.get("done") {
        Some("ended") => page.with_confirmation("The silence has ended."),
        Some(_) => page.with_confirmation("The silence has been added."),
        None => page,
    })
}

pub(super) async fn add(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    input: Input,
) -> Result<Response, PageError> {
    let added = match silence_from_form(&input) {
        Ok(silence) => state.silences.add(silence).await.show_cause(),
        Err(error) => Err(error),
    };
    match added {
        Ok(silence) => {
            let detail = format!("added, for {}, {silence}", silence.conditions());
            audit::record(&state, &user, "silences", &detail).await;
            Ok(Redirect::to(&format!("{PATH}?done=added")).into_response())
        }
        Err(error) => {
            let page = silences_page(&state, &input).await?;
            Ok(page.with_error(error).into_response())
        }
    }
}

pub(super) async fn end(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    Path(id): Path<String>,
) -> Result<Redirect, PageError> {
    // No silence has the id 0, so an id that is no number is reported as not found.
    let id = id.parse().unwrap_or(0);
    let silence = state.silences.end(id).await.show_cause()?;
    audit::record(&state, &user, "silences", &format!("ended {silence}")).await;
    Ok(Redirect::to(&format!("{PATH}?done=ended")))
}

async fn silences_page(state: &PagesState, rejected_form: &Input) -> Result<Page, PageError> {
    let now = Timestamp::now();
    let mut silences = state.silences.list().await.show_cause()?;
    // The newest silences come first, and those that have ended come after all others.
    silences.sort_by_key(|silence| (silence.end <= now, Reverse(silence.id)));
    silences.truncate(MAX_SHOWN_SILENCES);
    let table = Table::new(
        ["Id", "State", "Of", "Start", "End", "Reason", "Action"],
        silences.iter().map(|silence| silence_row(silence, now)),
        "There are no silences.",
    );
    let [severity, class] = severity_and_class_fields(state, "Any").await;
    let fields = [
        Field::text("code", "Code"),
        severity,
        class,
        Field::text("source", "Source").hint("* is any text"),
        Field::new("datetime-local", "start", "Start").hint("Now, if it is empty"),
        Field::text("for", "Duration")
            .value("2h")
            .required()
            .hint("Such as 30m, 2h or 1d"),
        Field::labels(),
        Field::new("textarea", "reason", "Reason").required(),
    ];
    let form = Form::post(PATH, fields, "Add the silence")
        .in_a_row()
        .filled(rejected_form);
    let lead = "A silence holds back mails, pages, traps, webhooks and cases. \
                Files and tables still get every event.";
    Ok(Page::new("Silences", lead)
        .section("", [table.into()])
        .section("Add a silence", [form.into()]))
}

fn silence_row(silence: &Silence, now: Timestamp) -> [Cell; 7] {
    let has_ended = silence.end <= now;
    let status = if silence.covers(now) {
        "in force"
    } else if has_ended {
        "ended"
    } else {
        "to come"
    };
    let action = if has_ended {
        Cell::default()
    } else {
        Cell::button("End now", format!("{PATH}/{}/end", silence.id))
    };
    [
        Cell::word(silence.id),
        Cell::badge(status),
        Cell::text(silence.conditions()),
        Cell::time(silence.start),
        Cell::time(silence.end),
        Cell::text(&silence.reason),
        action,
    ]
}

fn silence_from_form(input: &Input) -> Result<Silence, PageError> {
    let start = input.time("start")?.unwrap_or_else(Timestamp::now);
    let duration = input.parse("for", "a duration such as 2h", text::duration)?;
    let end = start + duration.unwrap_or_default();
    let mut silence = Silence::new(start, end, input.raw("reason").trim());
    silence.code = input.code()?;
    silence.severity = input.get("severity").map(String::from);
    silence.class = input.get("class").map(String::from);
    silence.source = input.get("source").map(String::from);
    let labels = input.labels()?.into_iter();
    silence.labels = labels
        .map(|(name, value)| (name.into(), value.into()))
        .collect();
    if silence.conditions().is_empty() {
        return Err(PageError::invalid(
            "give a code, a severity, a class, a source or a label; the source * silences everything",
        ));
    }
    Ok(silence)
}
