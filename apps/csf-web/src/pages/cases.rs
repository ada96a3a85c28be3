//! The helpdesk: `/user` for case logging, and `/system` for case management.

use super::input::Input;
use super::state::{PagesState, Routes};
use super::view::{Cell, Field, Form, Page, PageError, Part, Step, Table, format_time};
use crate::accounts::User;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::LOCATION;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Extension, Router};
use csf_core::Timestamp;
use csf_helpdesk::internal::{
    Case, CaseUpdate, CaseWithHistory, Entry, HelpdeskExt, NewCase, Status,
};
use std::sync::Arc;

const PAGE_SIZE: usize = 50;
/// One case more than a page is fetched, to learn whether there is a next page.
const FETCH_LIMIT: u32 = PAGE_SIZE as u32 + 1;
/// For this long after a case was logged, its page confirms the id.
const NEW_CASE_SECONDS: u64 = 60;
const USER_PATH: &str = "/user/cases";
const SYSTEM_PATH: &str = "/system/cases";

pub(super) fn user_routes() -> Routes {
    Router::new()
        .route("/cases", get(my_cases).post(log_case))
        .route("/cases/{id}", get(my_case))
}

pub(super) fn system_routes() -> Routes {
    Router::new()
        .route("/cases", get(open_cases))
        .route("/cases/{id}", get(any_case).post(update_case))
}

fn parse_case_id(text: &str) -> Result<u64, PageError> {
    let digits = text.trim().trim_start_matches('#');
    digits
        .parse()
        .map_err(|_| PageError::not_found("A case's id is a number, such as 10001."))
}

fn status_badge(case: &Case) -> Cell {
    match case.status {
        Some(status) => Cell::badge(status),
        None => Cell::badge("sent"),
    }
}

/// Shows one page of `cases`, which were fetched with [`FETCH_LIMIT`].
fn case_table(path: &str, query: &Input, cases: &[Case], if_empty: &str) -> Table {
    let row = |case: &Case| {
        [
            Cell::word(case.id).link_to(format!("{path}/{}", case.id)),
            status_badge(case),
            Cell::brief(&case.name),
            Cell::word(&case.location),
            Cell::brief(&case.description),
            Cell::time(case.opened),
        ]
    };
    let mut table = Table::new(
        ["Id", "Status", "Name", "Location", "Description", "Opened"],
        cases.iter().take(PAGE_SIZE).map(row),
        if_empty,
    );
    if query.number::<u64>("before").is_some() {
        table.add_page_link("Latest", query.url_with(path, &[("before", "")]));
    }
    if cases.len() > PAGE_SIZE {
        let last_id = cases[PAGE_SIZE - 1].id.to_string();
        table.add_page_link("Older", query.url_with(path, &[("before", &last_id)]));
    }
    table
}

fn history_step(entry: &Entry) -> Step {
    let time = format_time(entry.time);
    Step {
        badge: Cell::badge(entry.status),
        byline: match &entry.author {
            Some(author) => format!("{time} by {author}"),
            None => time,
        },
        comment: entry.comment.clone(),
    }
}

fn case_page(case: &Case, history: &[Entry]) -> Page {
    let facts = vec![
        ("Status", status_badge(case)),
        ("Name", Cell::text(&case.name)),
        ("Location", Cell::text(&case.location)),
        ("Opened", Cell::time(case.opened)),
        ("Description", Cell::text(&case.description)),
    ];
    let mut history_parts = Vec::new();
    if let Some(first) = history.first() {
        if first.number > 1 {
            let note = format!("The {} earlier entries are not shown.", first.number - 1);
            history_parts.push(Part::note(note));
        }
        history_parts.push(Part::Steps(history.iter().map(history_step).collect()));
    } else {
        history_parts.push(Part::note(
            "The case is stored, and on its way to the helpdesk. \
             Load this page again to see the answer.",
        ));
    }
    Page::new(format!("Case {}", case.id), "")
        .section("", [Part::Facts(facts)])
        .section("History", history_parts)
}

/// Shows the user's cases and the form for a new one. `rejected_form` fills that form in again.
async fn my_cases_page(
    state: &PagesState,
    user: &User,
    query: &Input,
    rejected_form: &Input,
) -> Result<Page, PageError> {
    let logging = state.helpdesk.logging();
    let locations = logging.locations().await?;
    let before = query.number("before");
    let cases = logging.cases(&user.name, before, FETCH_LIMIT).await?;

    let location_hint = if locations.is_empty() {
        "There are none yet. An admin adds them in the console, under Tables."
    } else {
        ""
    };
    let fields = [
        Field::text("name", "Your name")
            .required()
            .autocomplete("name"),
        Field::select("location", "Location", Some("Choose one"), locations)
            .required()
            .hint(location_hint),
        Field::new("textarea", "description", "What is wrong?").required(),
        Field::idempotency_key(),
    ];
    let form = Form::post(USER_PATH, fields, "Log the case").filled(rejected_form);
    let id_field = Field::new("search", "id", "Case id").required();
    let search = Form::get(USER_PATH, [id_field], "Find").filled(query);
    let table = case_table(USER_PATH, query, &cases, "You have logged no case yet.");
    let lead = "Tell the helpdesk what is wrong, and follow what becomes of it.";
    Ok(Page::new("My cases", lead)
        .section("Log a case", [form.into()])
        .section("Your cases", [search.into(), table.into()]))
}

async fn my_cases(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    query: Input,
) -> Result<Page, PageError> {
    let Some(id) = query.get("id") else {
        return my_cases_page(&state, &user, &query, &Input::default()).await;
    };
    let find_case = async {
        let id = parse_case_id(id)?;
        Ok(state.helpdesk.logging().case(&user.name, id).await?)
    };
    match find_case.await {
        Ok(CaseWithHistory { case, history }) => {
            Ok(case_page(&case, &history).link("All my cases", USER_PATH))
        }
        Err(error) => {
            let page = my_cases_page(&state, &user, &query, &Input::default()).await?;
            Ok(page.with_error(error))
        }
    }
}

async fn log_case(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    input: Input,
) -> Result<Response, PageError> {
    let mut case = NewCase::new(
        input.raw("name"),
        input.raw("location"),
        input.raw("description"),
    );
    case.key = input.get("key").map(String::from);
    match state.helpdesk.logging().open(&user.name, case).await {
        Ok(id) => {
            let headers = [(LOCATION, format!("{USER_PATH}/{id}"))];
            Ok((StatusCode::SEE_OTHER, headers, format!("Case {id}\n")).into_response())
        }
        Err(error) => {
            let page = my_cases_page(&state, &user, &Input::default(), &input).await?;
            Ok(page.with_error(error.into()).into_response())
        }
    }
}

async fn my_case(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    Path(id): Path<String>,
) -> Result<Page, PageError> {
    let id = parse_case_id(&id)?;
    let CaseWithHistory { case, history } = state.helpdesk.logging().case(&user.name, id).await?;
    let mut page = case_page(&case, &history).link("All my cases", USER_PATH);
    let age = Timestamp::now().since(case.opened);
    if history.len() <= 1 && age.as_secs() < NEW_CASE_SECONDS {
        page = page.with_confirmation(format!("Your case has the id {}.", case.id));
    }
    Ok(page)
}

async fn open_cases(State(state): State<Arc<PagesState>>, query: Input) -> Result<Page, PageError> {
    let management = state.helpdesk.management();
    let search = query.raw("q");
    let before = query.number("before");
    let mut cases = management.cases(search, before, FETCH_LIMIT).await?;
    if before.is_none()
        && let Ok(id) = parse_case_id(search)
    {
        // The case with that id comes first, even if it is closed.
        cases.retain(|case| case.id != id);
        if let Ok(CaseWithHistory { case, .. }) = management.case(id).await {
            cases.insert(0, case);
        }
    }
    let hint = "An id, a name, a location, or words of the description";
    let search_field = Field::new("search", "q", "Search").hint(hint);
    let form = Form::get(SYSTEM_PATH, [search_field], "Search").filled(&query);
    let if_empty = if search.is_empty() {
        "No case is waiting."
    } else {
        "No open or pending case has these words."
    };
    let table = case_table(SYSTEM_PATH, &query, &cases, if_empty);
    let page = Page::new("Open cases", "What is open or pending, the latest first.");
    Ok(page.section("", [form.into(), table.into()]))
}

fn with_update_form(page: Page, id: u64, rejected_form: &Input) -> Page {
    let fields = [
        Field::select("status", "Status", None, [Status::Pending, Status::Closed]),
        Field::new("textarea", "comment", "Comment").hint("Whoever logged the case sees it."),
        Field::idempotency_key(),
    ];
    let action = format!("{SYSTEM_PATH}/{id}");
    let form = Form::post(action, fields, "Update the case").filled(rejected_form);
    page.link("All open cases", SYSTEM_PATH)
        .section("Update", [form.into()])
}

async fn any_case(
    State(state): State<Arc<PagesState>>,
    Path(id): Path<String>,
    query: Input,
) -> Result<Page, PageError> {
    let id = parse_case_id(&id)?;
    let CaseWithHistory { case, history } = state.helpdesk.management().case(id).await?;
    let mut page = with_update_form(case_page(&case, &history), case.id, &Input::default());
    if query.get("done").is_some() {
        page = page.with_confirmation("The case has been updated.");
    }
    Ok(page)
}

async fn update_case(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    Path(id): Path<String>,
    input: Input,
) -> Result<Response, PageError> {
    let management = state.helpdesk.management();
    let id = parse_case_id(&id)?;
    let update = async {
        let mut update = CaseUpdate::new(input.raw("status").parse()?, input.raw("comment"));
        update.key = input.get("key").map(String::from);
        management.update(&user.name, id, update).await
    };
    let Err(error) = update.await else {
        return Ok(Redirect::to(&format!("{SYSTEM_PATH}/{id}?done=1")).into_response());
    };
    let page = match management.case(id).await {
        Ok(CaseWithHistory { case, history }) => case_page(&case, &history),
        Err(_) => Page::new(format!("Case {id}"), ""),
    };
    let page = with_update_form(page, id, &input).with_error(error.into());
    Ok(page.into_response())
}
