use super::Shown;
use crate::pages::input::{Input, address, escaped};
use crate::pages::view::{Cell, Page, Refusal, Table, span};
use crate::server::App;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use csf_core::internal::text::cut;
use csf_notification::internal::{InspectorExt, QueueState, Queues};
use csf_queue::{Limits, Queued};

const PATH: &str = "/console/queues";
const MESSAGES: usize = 20;
const EVENTS_OF_A_MESSAGE: usize = 3;

pub(super) async fn list(State(shared): App) -> Result<Page, Refusal> {
    let states = shared.backlogs.get().await.ok_or_else(|| {
        Refusal::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "The queue cannot be reached.",
        )
    })?;
    let row = |state: &QueueState| {
        let (name, age) = (
            Cell::word(&state.queue).to(format!("{PATH}/{}", escaped(&state.queue))),
            state.oldest_age_seconds.map(span),
        );
        [
            name,
            Cell::word(state.lane.as_deref().unwrap_or_default()),
            Cell::number(state.depth),
            Cell::number(state.bytes),
            Cell::word(age.unwrap_or_default()),
        ]
    };
    let table = Table::new(
        ["Queue", "Lane", "Messages", "Bytes", "Oldest"],
        states.iter().map(row),
        "No queue has been used yet.",
    );
    Ok(
        Page::new("Queues", "One message holds one event or several hundred.")
            .section("", [table.into()]),
    )
}

fn content(queued: &Queued) -> String {
    let Some(events) = Queues::events_in(queued.message()) else {
        let body = queued.message().body();
        return std::str::from_utf8(body).map_or_else(
            |_| format!("{} bytes", body.len()),
            |text| cut(text, 1000).into(),
        );
    };
    let more = (events.len() > EVENTS_OF_A_MESSAGE)
        .then(|| format!("and {} more events", events.len() - EVENTS_OF_A_MESSAGE));
    events
        .iter()
        .take(EVENTS_OF_A_MESSAGE)
        .map(|event| cut(event, 500).into())
        .chain(more)
        .collect::<Vec<_>>()
        .join("\n")
}

pub(super) async fn browse(
    State(shared): App,
    Path(name): Path<String>,
    query: Input,
) -> Result<Page, Refusal> {
    let (after, mut page) = (
        query.get("after").and_then(|number| number.parse().ok()),
        Page::new(&name, "Looking consumes nothing.").link("All queues", PATH),
    );
    let queues = shared
        .inspector
        .queues()
        .shown()?
        .find(&name)
        .await
        .shown()?;
    for queue in &queues {
        let messages = queue
            .browse(after.unwrap_or(0), Limits::up_to(MESSAGES).bytes(512 << 10))
            .await
            .shown()?;
        let row = |queued: &Queued| {
            [
                Cell::number(queued.sequence()),
                Cell::time(queued.time()),
                Cell::code(content(queued)),
            ]
        };
        let own = format!(
            "{PATH}/{}",
            escaped(if queues.len() > 1 {
                queue.name()
            } else {
                &name
            })
        );
        let has_more = async |last: &Queued| {
            queue
                .browse(last.sequence(), Limits::up_to(1))
                .await
                .is_ok_and(|more| !more.is_empty())
        };
        let later = match messages.last() {
            Some(last) if has_more(last).await => Some(address(
                &own,
                [("after", last.sequence().to_string().as_str())],
            )),
            _ => None,
        };
        let table = Table::new(
            ["Number", "Stored", "Content"],
            messages.iter().map(row),
            "Nothing is waiting here.",
        );
        page = page.section(
            if queues.len() > 1 { queue.name() } else { "" },
            [table
                .paging("Oldest", after.map(|_| own.clone()))
                .paging("Later", later)
                .into()],
        );
    }
    Ok(page)
}
