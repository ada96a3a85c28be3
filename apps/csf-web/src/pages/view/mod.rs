//! What a page is made of. Every text here is text: the templates escape it, and nothing carries
//! markup.

mod chart;
mod form;
mod table;

pub(super) use chart::Chart;
pub(super) use form::{Field, Form};
pub(super) use table::{Cell, Table};

use crate::accounts::{Group, User};
use crate::problem::Problem;
use askama::Template;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use csf_core::{Fault, Timestamp};

/// Each with its group, the heading that it stands under, its address and its name.
const MENU: [(Group, &str, &str, &str); 10] = [
    (Group::User, "Helpdesk", "/user/cases", "My cases"),
    (Group::System, "Helpdesk", "/system/cases", "Open cases"),
    (Group::Admin, "Console", "/console", "Overview"),
    (Group::Admin, "Console", "/console/events", "Events"),
    (Group::Admin, "Console", "/console/dead", "Dead letters"),
    (Group::Admin, "Console", "/console/queues", "Queues"),
    (Group::Admin, "Console", "/console/silences", "Silences"),
    (Group::Admin, "Console", "/console/explain", "Explain"),
    (Group::Admin, "Console", "/console/tables", "Tables"),
    (Group::Admin, "Console", "/console/audit", "Audit trail"),
];

#[derive(Clone, Default)]
pub(super) struct Page {
    status: StatusCode,
    title: String,
    lead: String,
    /// With its tone.
    notice: Option<(&'static str, String)>,
    links: Vec<Link>,
    sections: Vec<Section>,
}

#[derive(Clone)]
pub(super) struct Link {
    text: String,
    href: String,
    is_current: bool,
}

impl Link {
    pub(super) fn new(text: impl Into<String>, href: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            href: href.into(),
            is_current: false,
        }
    }

    pub(super) fn current_if(self, is_current: bool) -> Self {
        Self { is_current, ..self }
    }
}

#[derive(Clone)]
struct Section {
    title: String,
    parts: Vec<Part>,
}

#[derive(Clone)]
pub(super) enum Part {
    Table(Table),
    Form(Form),
    Chart(Chart),
    /// Names with their values.
    Facts(Vec<(&'static str, Cell)>),
    /// Names with large figures.
    Tiles(Vec<(&'static str, Cell)>),
    /// The steps of a history: a badge, who and when, and what was said.
    Steps(Vec<(Cell, String, String)>),
    Links(Vec<Link>),
    Note(String),
}

impl Page {
    pub(super) fn new(title: impl Into<String>, lead: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            lead: lead.into(),
            ..Self::default()
        }
    }

    pub(super) fn link(mut self, text: &str, href: impl Into<String>) -> Self {
        self.links.push(Link::new(text, href));
        self
    }

    pub(super) fn section(mut self, title: &str, parts: impl IntoIterator<Item = Part>) -> Self {
        self.sections.push(Section {
            title: title.into(),
            parts: parts.into_iter().collect(),
        });
        self
    }

    pub(super) fn is_bare(&self) -> bool {
        self.sections.is_empty()
    }

    /// Says that something has worked.
    pub(super) fn confirming(self, words: Option<impl Into<String>>) -> Self {
        Self {
            notice: self.notice.or(words.map(|words| ("good", words.into()))),
            ..self
        }
    }

    /// Says why a form was not accepted. The page shows the form again, with what was typed.
    pub(super) fn refusing(self, refusal: Option<Refusal>) -> Self {
        refusal
            .into_iter()
            .fold(self, |page, Refusal(problem)| Self {
                status: problem.status,
                notice: Some(("bad", sentence(&problem.detail))),
                ..page
            })
    }

    pub(super) fn html(&self, user: Option<&User>, path: &str) -> String {
        let allowed = || {
            MENU.iter()
                .filter(|(group, ..)| user.is_some_and(|user| user.groups.contains(group)))
        };
        let is_of_tables = ["/console/import", "/console/profiles"]
            .iter()
            .any(|start| path.starts_with(start));
        let path = if is_of_tables {
            "/console/tables"
        } else {
            path
        };
        let current = allowed()
            .rfind(|(_, _, href, _)| path.starts_with(href))
            .map(|(_, _, href, _)| href);
        let under =
            |heading| {
                Vec::from_iter(allowed().filter(|item| item.1 == heading).map(
                    |(_, _, href, text)| Link::new(*text, *href).current_if(current == Some(href)),
                ))
            };
        let menu = ["Helpdesk", "Console"]
            .map(|heading| (heading, under(heading)))
            .into_iter()
            .filter(|(_, links)| !links.is_empty())
            .collect();
        Layout {
            page: self,
            user,
            menu,
        }
        .render()
        .unwrap_or_else(|error| error.to_string())
    }
}

/// Where a user starts.
pub(super) fn home_of(user: &User) -> &'static str {
    let first_of = |group: Group| {
        MENU.iter()
            .find(|item| item.0 == group && user.groups.contains(&group))
    };
    [Group::Admin, Group::System]
        .into_iter()
        .find_map(first_of)
        .unwrap_or(&MENU[0])
        .2
}

#[derive(Template)]
#[template(path = "layout.html")]
struct Layout<'a> {
    page: &'a Page,
    user: Option<&'a User>,
    menu: Vec<(&'static str, Vec<Link>)>,
}

/// `guard::frame` makes its body.
impl IntoResponse for Page {
    fn into_response(self) -> Response {
        (
            self.status,
            [(CONTENT_TYPE, "text/html; charset=utf-8")],
            axum::Extension(self),
        )
            .into_response()
    }
}

/// Why a request was not carried out.
pub(super) struct Refusal(Problem);

impl Refusal {
    pub(super) fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self(Problem::new(status, detail))
    }

    /// For what was typed.
    pub(super) fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    /// For an operator, who may see the cause of any error.
    pub(super) fn in_full(error: impl Fault) -> Self {
        let detail = csf_core::describe(&error);
        Self(Problem {
            detail,
            ..Problem::of(error)
        })
    }
}

impl<E: Fault> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(Problem::of(error))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let title = match self.0.status {
            StatusCode::NOT_FOUND => "Not found",
            StatusCode::UNAUTHORIZED => "Signed out",
            StatusCode::FORBIDDEN => "Not allowed",
            status if status.is_server_error() => "Something is wrong on our side",
            _ => "That did not work",
        };
        Page::new(title, "")
            .link("Back to the start", "/")
            .refusing(Some(self))
            .into_response()
    }
}

/// An error's words as a sentence. A table's name keeps its spelling.
fn sentence(words: &str) -> String {
    let mut words = words.to_owned();
    if words.split(' ').next().is_some_and(|first| {
        first.bytes().all(|byte| byte.is_ascii_lowercase()) && !first.is_empty()
    }) {
        words[..1].make_ascii_uppercase();
    }
    if words.ends_with(['.', '?']) {
        words
    } else {
        words + "."
    }
}

/// To the second, in UTC.
pub(super) fn when(time: Timestamp) -> String {
    time.to_string()[.."2026-01-02T03:04:05".len()].replace('T', " ")
}

/// In its largest unit.
pub(super) fn span(seconds: u64) -> String {
    let (size, unit) = [(86_400, "d"), (3600, "h"), (60, "min")]
        .into_iter()
        .find(|(size, _)| seconds >= 2 * size)
        .unwrap_or((1, "s"));
    format!("{} {unit}", seconds / size)
}

/// With its thousands grouped.
pub(super) fn figure(number: u64) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", figure(number / 1000), number % 1000)
    }
}
