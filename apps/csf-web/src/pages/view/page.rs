//! A whole page, and the parts that its sections are made of.

use super::chart::Chart;
use super::form::Form;
use super::link::Link;
use super::menu::{MenuSection, menu_for};
use super::table::{Cell, Table};
use crate::accounts::User;
use crate::pages::error::PageError;
use askama::Template;
use axum::Extension;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};

#[derive(Clone, Default)]
pub(crate) struct Page {
    status: StatusCode,
    title: String,
    /// The sentence under the title.
    lead: String,
    banner: Option<Banner>,
    links: Vec<Link>,
    sections: Vec<Section>,
}

/// A confirmation or an error at the top of a page.
#[derive(Clone)]
struct Banner {
    /// The banner's class in the style sheet.
    style: &'static str,
    /// The banner's ARIA role.
    role: &'static str,
    text: String,
}

#[derive(Clone)]
struct Section {
    title: String,
    parts: Vec<Part>,
}

#[derive(Clone)]
pub(crate) enum Part {
    Table(Table),
    Form(Form),
    Chart(Chart),
    /// A list of labelled values.
    Facts(Vec<(&'static str, Cell)>),
    /// A row of labelled figures, in large type.
    Tiles(Vec<(&'static str, Cell)>),
    Steps(Vec<Step>),
    Links(Vec<Link>),
    Note(String),
}

/// One entry in the history of a case.
#[derive(Clone)]
pub(crate) struct Step {
    pub(crate) badge: Cell,
    /// When the entry was made, and by whom.
    pub(crate) byline: String,
    pub(crate) comment: String,
}

impl Part {
    pub(crate) fn note(text: impl Into<String>) -> Self {
        Self::Note(text.into())
    }
}

impl From<Table> for Part {
    fn from(table: Table) -> Self {
        Self::Table(table)
    }
}

impl From<Form> for Part {
    fn from(form: Form) -> Self {
        Self::Form(form)
    }
}

impl Page {
    pub(crate) fn new(title: impl Into<String>, lead: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            lead: lead.into(),
            ..Self::default()
        }
    }

    /// Adds a link beside the title.
    pub(crate) fn link(mut self, text: &str, href: impl Into<String>) -> Self {
        self.links.push(Link::new(text, href));
        self
    }

    /// Adds a section, which has no heading if `title` is empty.
    pub(crate) fn section(mut self, title: &str, parts: impl IntoIterator<Item = Part>) -> Self {
        self.sections.push(Section {
            title: title.into(),
            parts: parts.into_iter().collect(),
        });
        self
    }

    /// Adds a section above the others, such as the result of a form.
    pub(crate) fn first_section(self, title: &str, parts: impl IntoIterator<Item = Part>) -> Self {
        let mut page = self.section(title, parts);
        page.sections.rotate_right(1);
        page
    }

    pub(crate) fn has_sections(&self) -> bool {
        !self.sections.is_empty()
    }

    /// Shows that an action has succeeded, unless the page has a banner already.
    pub(crate) fn with_confirmation(mut self, text: impl Into<String>) -> Self {
        self.banner.get_or_insert(Banner {
            style: "good",
            role: "status",
            text: text.into(),
        });
        self
    }

    /// Shows an error above the page's content, and takes the error's status. A page with a
    /// rejected form uses this to show the form again, with what was typed.
    pub(crate) fn with_error(mut self, error: PageError) -> Self {
        self.status = error.status;
        self.banner = Some(Banner {
            style: "bad",
            role: "alert",
            text: error.into_sentence(),
        });
        self
    }

    /// Renders the page at `path`, with the menu of `user`.
    pub(crate) fn html(&self, user: Option<&User>, path: &str) -> String {
        let layout = Layout {
            page: self,
            user,
            menu: user.map(|user| menu_for(user, path)).unwrap_or_default(),
        };
        layout.render().unwrap_or_else(|error| error.to_string())
    }
}

#[derive(Template)]
#[template(path = "layout.html")]
struct Layout<'a> {
    page: &'a Page,
    user: Option<&'a User>,
    menu: Vec<MenuSection>,
}

/// The response has no body yet. It carries the page to `middleware::protect_and_render`, which
/// knows the user and renders it.
impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let headers = [(CONTENT_TYPE, "text/html; charset=utf-8")];
        (self.status, headers, Extension(self)).into_response()
    }
}

impl IntoResponse for PageError {
    fn into_response(self) -> Response {
        Page::new(self.title(), "")
            .link("Back to the start", "/")
            .with_error(self)
            .into_response()
    }
}
