use super::{Me, Shown, audit, level_fields};
use crate::pages::input::Input;
use crate::pages::view::{Cell, Field, Form, Page, Refusal, Table};
use crate::server::{App, Shared};
use axum::Extension;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Redirect, Response};
use csf_core::Timestamp;
use csf_notification::Silence;
use csf_notification::internal::SilenceExt;

const PATH: &str = "/console/silences";

async fn page(shared: &Shared, typed: &Input) -> Result<Page, Refusal> {
    let (now, mut silences) = (Timestamp::now(), shared.silences.list().await.shown()?);
    silences.sort_by_key(|silence| (silence.end <= now, std::cmp::Reverse(silence.id)));
    let row = |silence: &Silence| {
        let state = if silence.covers(now) {
            "in force"
        } else if silence.end > now {
            "to come"
        } else {
            "ended"
        };
        let end = (silence.end > now)
            .then(|| Cell::button("End now", format!("{PATH}/{}/end", silence.id)));
        [
            Cell::word(silence.id),
            Cell::badge(state),
            Cell::text(silence.conditions()),
            Cell::time(silence.start),
            Cell::time(silence.end),
            Cell::text(&silence.reason),
            end.unwrap_or_default(),
        ]
    };
    let table = Table::new(
        ["Id", "State", "Of", "Start", "End", "Reason", "Action"],
        silences.iter().take(200).map(row),
        "There are no silences.",
    );
    let rest = [
        Field::text("source", "Source").hint("* is any text"),
        Field::new("datetime-local", "start", "Start").hint("Now, if it is empty"),
        Field::text("for", "Duration")
            .value("2h")
            .required()
            .hint("Such as 30m, 2h or 1d"),
        Field::new("textarea", "reason", "Reason").required(),
    ];
    let fields = [Field::text("code", "Code")]
        .into_iter()
        .chain(level_fields(shared, Some("Any")).await)
        .chain(rest);
    let page = Page::new(
        "Silences",
        "A silence holds back mails, pages, traps, webhooks and cases. Files and tables still get every event.",
    );
    Ok(page.section("", [table.into()]).section(
        "Add a silence",
        [Form::post(PATH, fields, "Add the silence")
            .in_a_row()
            .filled(typed)
            .into()],
    ))
}

pub(super) async fn list(State(shared): App, query: Input) -> Result<Page, Refusal> {
    let done = query.get("done").map(|what| {
        if what == "ended" {
            "The silence has ended."
        } else {
            "The silence has been added."
        }
    });
    Ok(page(&shared, &Input::default()).await?.confirming(done))
}

fn read(input: &Input) -> Result<Silence, String> {
    let start = input.time("start")?.unwrap_or_else(Timestamp::now);
    let duration = input.parsed(
        "for",
        "a duration such as 2h",
        csf_core::internal::text::duration,
    )?;
    let (mut silence, text) = (
        Silence::new(
            start,
            start + duration.unwrap_or_default(),
            input.raw("reason").trim(),
        ),
        |name| input.get(name).map(String::from),
    );
    (
        silence.code,
        silence.severity,
        silence.class,
        silence.source,
    ) = (
        input.code()?,
        text("severity"),
        text("class"),
        text("source"),
    );
    if silence.conditions().is_empty() {
        Err("give a code, a severity, a class or a source; the source * silences everything".into())
    } else {
        Ok(silence)
    }
}

pub(super) async fn add(
    State(shared): App,
    Extension(user): Me,
    input: Input,
) -> Result<Response, Refusal> {
    match async {
        shared
            .silences
            .add(read(&input).map_err(Refusal::invalid)?)
            .await
            .shown()
    }
    .await
    {
        Ok(silence) => {
            audit::note(
                &shared,
                &user,
                "silences",
                &format!("added, for {}, {silence}", silence.conditions()),
            )
            .await
        }
        Err(refusal) => {
            return Ok(page(&shared, &input)
                .await?
                .refusing(Some(refusal))
                .into_response());
        }
    }
    Ok(Redirect::to(&format!("{PATH}?done=added")).into_response())
}

pub(super) async fn end(
    State(shared): App,
    Extension(user): Me,
    Path(id): Path<String>,
) -> Result<Redirect, Refusal> {
    let silence = shared.silences.end(id.parse().unwrap_or(0)).await.shown()?;
    audit::note(&shared, &user, "silences", &format!("ended {silence}")).await;
    Ok(Redirect::to(&format!("{PATH}?done=ended")))
}
