//! The helpdesk: `/user` for case logging, and `/system` for case management.

use super::Routes;
use super::input::Input;
use super::view::{Cell, Field, Form, Page, Part, Refusal, Table, when};
use crate::accounts::User;
use crate::server::{App, Shared};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::LOCATION;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Extension, Router};
use csf_helpdesk::internal::{Case, CaseUpdate, Entry, HelpdeskExt, NewCase, Status};

const PAGE: usize = 50;
const MINE: &str = "/user/cases";
const ALL: &str = "/system/cases";

type Me = Extension<User>;

pub(super) fn for_users() -> Routes {
    Router::new()
        .route("/cases", get(my_cases).post(log_case))
        .route("/cases/{id}", get(my_case))
}

pub(super) fn for_assistants() -> Routes {
    Router::new()
        .route("/cases", get(open_cases))
        .route("/cases/{id}", get(any_case).post(update_case))
}

fn case_id(text: &str) -> Result<u64, Refusal> {
    text.trim().trim_start_matches('#').parse().map_err(|_| {
        Refusal::new(
            StatusCode::NOT_FOUND,
            "A case's id is a number, such as 10001.",
        )
    })
}

fn before(input: &Input) -> Option<u64> {
    input.get("before")?.parse().ok()
}

fn status(case: &Case) -> Cell {
    Cell::badge(
        case.status
            .map_or("sent".into(), |status| status.to_string()),
    )
}

/// `cases` has one more than a page if there is a next page.
fn list(path: &str, input: &Input, cases: &[Case], if_empty: &str) -> Part {
    let row = |case: &Case| {
        let id = Cell::word(case.id).to(format!("{path}/{}", case.id));
        [
            id,
            status(case),
            Cell::brief(&case.name),
            Cell::word(&case.location),
            Cell::brief(&case.description),
            Cell::time(case.opened),
        ]
    };
    let table = Table::new(
        ["Id", "Status", "Name", "Location", "Description", "Opened"],
        cases.iter().take(PAGE).map(row),
        if_empty,
    );
    let older = cases
        .get(PAGE)
        .map(|_| input.again(path, &[("before", &cases[PAGE - 1].id.to_string())]));
    table
        .paging(
            "Latest",
            before(input).map(|_| input.again(path, &[("before", "")])),
        )
        .paging("Older", older)
        .into()
}

fn details(case: &Case, history: &[Entry]) -> Page {
    let facts = vec![
        ("Status", status(case)),
        ("Name", Cell::text(&case.name)),
        ("Location", Cell::text(&case.location)),
        ("Opened", Cell::time(case.opened)),
        ("Description", Cell::text(&case.description)),
    ];
    let step = |entry: &Entry| {
        let by = entry
            .author
            .as_ref()
            .map_or(String::new(), |author| format!(" by {author}"));
        (
            Cell::badge(entry.status),
            format!("{}{by}", when(entry.time)),
            entry.comment.clone(),
        )
    };
    let note = match history.first() {
        None => {
            Some("The case is stored, and on its way to the helpdesk. Load this page again to see the answer.".into())
        }
        Some(first) => (first.number > 1).then(|| format!("The {} earlier entries are not shown.", first.number - 1)),
    };
    let steps = (!history.is_empty()).then(|| Part::Steps(history.iter().map(step).collect()));
    Page::new(format!("Case {}", case.id), "")
        .section("", [Part::Facts(facts)])
        .section("History", note.map(Part::Note).into_iter().chain(steps))
}

/// `typed` is a form that was refused.
async fn my_page(
    shared: &Shared,
    user: &User,
    query: &Input,
    typed: &Input,
) -> Result<Page, Refusal> {
    let logging = shared.helpdesk.logging();
    let (locations, cases) = (
        logging.locations().await?,
        logging
            .cases(&user.name, before(query), PAGE as u32 + 1)
            .await?,
    );
    let hint = if locations.is_empty() {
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
            .hint(hint),
        Field::new("textarea", "description", "What is wrong?").required(),
        Field::key(),
    ];
    let search = Form::get(
        MINE,
        [Field::new("search", "id", "Case id").required()],
        "Find",
    );
    let page = Page::new(
        "My cases",
        "Tell the helpdesk what is wrong, and follow what becomes of it.",
    );
    let page = page.section(
        "Log a case",
        [Form::post(MINE, fields, "Log the case")
            .filled(typed)
            .into()],
    );
    Ok(page.section(
        "Your cases",
        [
            search.filled(query).into(),
            list(MINE, query, &cases, "You have logged no case yet."),
        ],
    ))
}

async fn my_cases(State(shared): App, Extension(user): Me, query: Input) -> Result<Page, Refusal> {
    let found = async |id| {
        Ok(shared
            .helpdesk
            .logging()
            .case(&user.name, case_id(id)?)
            .await?)
    };
    let refusal = match query.get("id") {
        Some(id) => match found(id).await {
            Ok((case, history)) => return Ok(details(&case, &history).link("All my cases", MINE)),
            Err(refusal) => Some(refusal),
        },
        None => None,
    };
    Ok(my_page(&shared, &user, &query, &Input::default())
        .await?
        .refusing(refusal))
}

async fn log_case(
    State(shared): App,
    Extension(user): Me,
    input: Input,
) -> Result<Response, Refusal> {
    let mut case = NewCase::new(
        input.raw("name"),
        input.raw("location"),
        input.raw("description"),
    );
    case.key = input.get("key").map(String::from);
    Ok(
        match shared.helpdesk.logging().open(&user.name, case).await {
            Ok(id) => (
                StatusCode::SEE_OTHER,
                [(LOCATION, format!("{MINE}/{id}"))],
                format!("Case {id}\n"),
            )
                .into_response(),
            Err(error) => my_page(&shared, &user, &Input::default(), &input)
                .await?
                .refusing(Some(error.into()))
                .into_response(),
        },
    )
}

async fn my_case(
    State(shared): App,
    Extension(user): Me,
    Path(id): Path<String>,
) -> Result<Page, Refusal> {
    let (case, history) = shared
        .helpdesk
        .logging()
        .case(&user.name, case_id(&id)?)
        .await?;
    let is_new = history.len() <= 1 && csf_core::Timestamp::now().since(case.opened).as_secs() < 60;
    Ok(details(&case, &history)
        .link("All my cases", MINE)
        .confirming(is_new.then(|| format!("Your case has the id {}.", case.id))))
}

async fn open_cases(State(shared): App, query: Input) -> Result<Page, Refusal> {
    let (management, search) = (shared.helpdesk.management(), query.raw("q"));
    let mut cases = management
        .cases(search, before(&query), PAGE as u32 + 1)
        .await?;
    if let (None, Ok(id)) = (before(&query), case_id(search)) {
        // The case of that id comes first, also if it is closed.
        cases.retain(|case| case.id != id);
        cases.splice(..0, management.case(id).await.ok().map(|(case, _)| case));
    }
    let form = Form::get(
        ALL,
        [Field::new("search", "q", "Search")
            .hint("An id, a name, a location, or words of the description")],
        "Search",
    );
    let if_empty = if search.is_empty() {
        "No case is waiting."
    } else {
        "No open or pending case has these words."
    };
    let page = Page::new("Open cases", "What is open or pending, the latest first.");
    Ok(page.section(
        "",
        [
            form.filled(&query).into(),
            list(ALL, &query, &cases, if_empty),
        ],
    ))
}

fn update_form(id: u64, typed: &Input) -> [Part; 1] {
    let fields = [
        Field::select("status", "Status", None, [Status::Pending, Status::Closed]),
        Field::new("textarea", "comment", "Comment").hint("Whoever logged the case sees it."),
        Field::key(),
    ];
    [Form::post(format!("{ALL}/{id}"), fields, "Update the case")
        .filled(typed)
        .into()]
}

async fn any_case(
    State(shared): App,
    Path(id): Path<String>,
    query: Input,
) -> Result<Page, Refusal> {
    let (case, history) = shared.helpdesk.management().case(case_id(&id)?).await?;
    let page = details(&case, &history)
        .link("All open cases", ALL)
        .section("Update", update_form(case.id, &Input::default()));
    Ok(page.confirming(query.get("done").map(|_| "The case has been updated.")))
}

async fn update_case(
    State(shared): App,
    Extension(user): Me,
    Path(id): Path<String>,
    input: Input,
) -> Result<Response, Refusal> {
    let (management, id) = (shared.helpdesk.management(), case_id(&id)?);
    let update = async {
        let mut update = CaseUpdate::new(input.raw("status").parse()?, input.raw("comment"));
        update.key = input.get("key").map(String::from);
        management.update(&user.name, id, update).await
    };
    let Err(error) = update.await else {
        return Ok(Redirect::to(&format!("{ALL}/{id}?done=1")).into_response());
    };
    let page = management.case(id).await.map_or_else(
        |_| Page::new(format!("Case {id}"), ""),
        |(case, history)| details(&case, &history),
    );
    Ok(page
        .link("All open cases", ALL)
        .section("Update", update_form(id, &input))
        .refusing(Some(error.into()))
        .into_response())
}
