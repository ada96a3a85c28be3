//! Listing, showing and replaying dead letters.

use super::audit;
use super::paging::{PAGE_SIZE, search_time_limit};
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::{Cell, Field, Form, Page, PageError, Part, ShowCause, Table};
use axum::Extension;
use axum::extract::{Path, State};
use axum::response::Redirect;
use csf_core::internal::text::truncate;
use csf_notification::internal::DeadLetterScanExt;
use csf_notification::{DeadFilter, DeadLetter, NotificationError};
use std::sync::Arc;

const PATH: &str = "/console/dead";
const REPLAY_PATH: &str = "/console/dead/replay";
const MAX_SELECTED: usize = 1000;
const MAX_SHOWN_MESSAGE_BYTES: usize = 20_000;

fn filter_from_form(input: &Input) -> Result<DeadFilter, PageError> {
    let mut filter = DeadFilter::default();
    filter.lane = input.get("lane").map(String::from);
    filter.code = input.code()?;
    Ok(filter)
}

fn filter_for_id(id: &str) -> Result<DeadFilter, PageError> {
    let mut filter = DeadFilter::default();
    filter.id = Some(id.parse().map_err(|_| not_found())?);
    Ok(filter)
}

fn not_found() -> PageError {
    PageError::not_found("There is no such dead letter. It may have been replayed or purged.")
}

fn lane_cell(dead_letter: &DeadLetter) -> Cell {
    match dead_letter.lane() {
        Some(lane) => Cell::word(lane),
        None => Cell::word("formatter"),
    }
}

fn dead_letter_row(dead_letter: &DeadLetter) -> [Cell; 6] {
    let id = dead_letter.id();
    let target = dead_letter.recipient().or(dead_letter.destination());
    let text = match dead_letter.notice() {
        Some(notice) => notice.text(),
        None => "A message that cannot be read",
    };
    [
        Cell::checkbox(format!("Pick dead letter {id}"), id),
        Cell::time(dead_letter.time()).link_to(format!("{PATH}/{id}")),
        lane_cell(dead_letter),
        Cell::brief(target.unwrap_or_default()),
        Cell::brief(text),
        Cell::brief(dead_letter.error()),
    ]
}

pub(super) async fn list(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    let fields = [
        Field::text("lane", "Transport or lane").hint("Such as EM, or EM/OPS"),
        Field::text("code", "Code"),
    ];
    let form = Form::get(PATH, fields, "Filter").filled(&query);
    let lead = "What could not be delivered, the oldest first. \
                A replay goes only to what failed, by today's tables.";
    let mut page = Page::new("Dead letters", lead);
    if let Some(count) = query.number::<u64>("done") {
        page = page.with_confirmation(format!("{count} replayed."));
    }
    let mut filter = match filter_from_form(&query) {
        Ok(filter) => filter,
        Err(error) => return Ok(page.section("", [form.into()]).with_error(error)),
    };
    filter.after = query.number("after");

    let scan = state.dead_letters.scan(&filter).await.show_cause()?;
    let first_page = scan.first(PAGE_SIZE, search_time_limit(&query));
    let first_page = first_page.await.show_cause()?;
    let dead_letters = first_page.letters;
    let resume_after = first_page.resume_after;
    let ran_out_of_time = resume_after.is_some() && dead_letters.len() < PAGE_SIZE;
    let is_filtered = filter.lane.is_some() || filter.code.is_some();

    let if_empty = if ran_out_of_time {
        "No dead letter matches so far."
    } else if is_filtered {
        "No dead letter matches."
    } else {
        "There are no dead letters."
    };
    let mut table = Table::new(
        ["Pick", "Died", "Lane", "To", "Text", "Error"],
        dead_letters.iter().map(dead_letter_row),
        if_empty,
    );
    table.add_selection_form(REPLAY_PATH, "Replay the picked ones");
    if filter.after.is_some() {
        table.add_page_link("Oldest", query.url_with(PATH, &[("after", "")]));
    }
    if let Some(id) = resume_after {
        let id = id.to_string();
        let url = |further| query.url_with(PATH, &[("after", &id), ("further", further)]);
        if ran_out_of_time {
            table.add_page_link("Search further", url("1"));
        } else {
            table.add_page_link("Later", url(""));
        }
    }
    page = page.section("", [form.into(), table.into()]);
    if !dead_letters.is_empty() {
        let note = "Also those on the other pages. Fix the cause first, or they fail again.";
        let form = replay_all_form(&query, is_filtered);
        page = page.section("All at once", [Part::note(note), form.into()]);
    }
    Ok(page)
}

fn replay_all_form(query: &Input, is_filtered: bool) -> Form {
    let fields = [
        Field::hidden("all", "yes"),
        Field::hidden("lane", query.raw("lane")),
        Field::hidden("code", query.raw("code")),
    ];
    let button = if is_filtered {
        "Replay all that match"
    } else {
        "Replay all"
    };
    Form::post(REPLAY_PATH, fields, button)
}

async fn find(state: &PagesState, id: &str) -> Result<DeadLetter, PageError> {
    let filter = filter_for_id(id)?;
    let mut scan = state.dead_letters.scan(&filter).await.show_cause()?;
    let found = scan.next_page().await.show_cause()?;
    found
        .and_then(|mut found| found.pop())
        .ok_or_else(not_found)
}

pub(super) async fn show(
    State(state): State<Arc<PagesState>>,
    Path(id): Path<String>,
) -> Result<Page, PageError> {
    let dead_letter = find(&state, &id).await?;
    let mut facts = vec![
        ("Died", Cell::time(dead_letter.time())),
        ("Lane", lane_cell(&dead_letter)),
    ];
    if let Some(destination) = dead_letter.destination() {
        facts.push(("Destination", Cell::text(destination)));
    }
    if let Some(recipient) = dead_letter.recipient() {
        facts.push(("Recipient", Cell::text(recipient)));
    }
    facts.push(("Attempts", Cell::number(dead_letter.attempts().into())));
    facts.push(("Error", Cell::text(dead_letter.error())));
    if let Some(event_id) = dead_letter.event_id() {
        let link = Cell::code(event_id).link_to(format!("/console/events/{event_id}"));
        facts.push(("Event", link));
    }
    if let Some(notice) = dead_letter.notice() {
        facts.extend([
            ("Severity", Cell::badge(notice.severity())),
            ("Code", Cell::word(format!("{:04}", notice.code()))),
            ("Source", Cell::text(notice.source())),
            ("Text", Cell::text(notice.text())),
        ]);
    }
    if let Some(bytes) = dead_letter.bytes() {
        let message = String::from_utf8_lossy(bytes);
        facts.push((
            "Message",
            Cell::code(truncate(&message, MAX_SHOWN_MESSAGE_BYTES)),
        ));
    }
    let id = dead_letter.id().to_string();
    let replay = Form::post(REPLAY_PATH, [Field::hidden("id", &id)], "Replay");
    Ok(Page::new(format!("Dead letter {id}"), "")
        .link("All dead letters", PATH)
        .section("", [Part::Facts(facts), replay.into()]))
}

/// The dead letters that a form asks to replay.
struct Selection {
    filters: Vec<DeadFilter>,
    /// The selection in words, for the audit trail.
    description: String,
}

impl Selection {
    fn from_form(input: &Input) -> Result<Self, PageError> {
        if input.get("all").is_some() {
            let lane = input.get("lane").unwrap_or("any");
            let code = input.get("code").unwrap_or("any");
            return Ok(Self {
                filters: vec![filter_from_form(input)?],
                description: format!("all of lane {lane} and code {code}"),
            });
        }
        let ids: Vec<_> = input.all("id").take(MAX_SELECTED).collect();
        if ids.is_empty() {
            return Err(PageError::invalid(
                "No dead letter was picked. Go back, and tick those that you want to replay.",
            ));
        }
        let filters = ids.iter().map(|id| filter_for_id(id));
        Ok(Self {
            filters: filters.collect::<Result<_, _>>()?,
            description: format!("numbers {}", ids.join(", ")),
        })
    }
}

/// Returns how many dead letters were replayed. An error does not stop the rest of the selection,
/// and the first one is returned at the end.
async fn replay_and_record(
    state: Arc<PagesState>,
    user: User,
    selection: Selection,
) -> Result<u64, NotificationError> {
    let mut replayed = 0;
    let mut first_error = None;
    for filter in &selection.filters {
        match state.dead_letters.replay(filter).await {
            Ok(report) => replayed += report.replayed,
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    let detail = format!("replayed {replayed}: {}", selection.description);
    audit::record(&state, &user, "dead letters", &detail).await;
    match first_error {
        Some(error) => Err(error),
        None => Ok(replayed),
    }
}

pub(super) async fn replay(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    input: Input,
) -> Result<Redirect, PageError> {
    let selection = Selection::from_form(&input)?;
    // In a task of their own, the replay and its audit entry finish even if the request times out.
    let task = tokio::spawn(replay_and_record(state, user, selection));
    let replayed = task.await.map_err(PageError::internal)?.show_cause()?;
    Ok(Redirect::to(&format!("{PATH}?done={replayed}")))
}
