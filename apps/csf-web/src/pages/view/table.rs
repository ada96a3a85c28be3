//! Tables and their cells.

use super::format::{format_number, format_time};
use super::link::Link;
use askama::Template;
use csf_core::Timestamp;
use csf_core::internal::text::truncate;

/// A text without whitespace is kept on one line up to this length.
const MAX_WORD_BYTES: usize = 28;
const MAX_BRIEF_BYTES: usize = 240;

/// One value, in a table or in a list of facts.
#[derive(Clone, Default, Template)]
#[template(path = "cell.html")]
pub(crate) struct Cell {
    text: String,
    /// The cell's classes in the style sheet.
    style: &'static str,
    href: Option<String>,
    /// If set, the cell is a button that posts to this URL.
    action: Option<String>,
    /// If set, the cell is a check box that sends this value with the table's form.
    checkbox_value: Option<String>,
    /// If there are any, the cell is a row of these.
    strip: Vec<Cell>,
}

impl Cell {
    fn styled(style: &'static str, text: impl ToString) -> Self {
        Self {
            text: text.to_string(),
            style,
            ..Self::default()
        }
    }

    /// Shows a whole text, with its line breaks.
    pub(crate) fn text(text: impl ToString) -> Self {
        Self::styled("text", text).nowrap_if_short()
    }

    fn nowrap_if_short(self) -> Self {
        let is_word = self.text.len() <= MAX_WORD_BYTES && !self.text.contains(char::is_whitespace);
        Self {
            style: if is_word { "word" } else { self.style },
            ..self
        }
    }

    /// Shows the start of a text, for use in a list.
    pub(crate) fn brief(text: &str) -> Self {
        Self::styled("brief", truncate(text, MAX_BRIEF_BYTES)).nowrap_if_short()
    }

    /// Shows a short text that is never wrapped.
    pub(crate) fn word(text: impl ToString) -> Self {
        Self::styled("word", text)
    }

    pub(crate) fn code(text: impl ToString) -> Self {
        Self::styled("code", text)
    }

    pub(crate) fn number(number: u64) -> Self {
        Self::styled("number", format_number(number))
    }

    pub(crate) fn time(time: Timestamp) -> Self {
        Self::styled("time", format_time(time))
    }

    /// Shows a word on a colour that follows from it, so that no meaning rests on colour alone.
    pub(crate) fn badge(word: impl ToString) -> Self {
        let word = word.to_string();
        let style = match word.to_lowercase().as_str() {
            "critical" | "error" | "dead" | "refused" | "remove" | "failed" | "missed" | "lost" => {
                "badge bad"
            }
            "late" | "skipped" => "badge warn",
            "ok" => "badge good",
            "running" => "badge info",
            "warning" | "pending" | "retried" | "fallback" | "in force" | "update" => "badge warn",
            "closed" | "delivered" | "logged" | "add" => "badge good",
            "information" | "open" | "to come" | "digested" | "silenced" => "badge info",
            _ => "badge",
        };
        Self::styled(style, word)
    }

    /// Gives a badge another text, and keeps its colour.
    pub(crate) fn reading(self, text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            ..self
        }
    }

    /// Shows several cells side by side.
    pub(crate) fn strip(cells: impl IntoIterator<Item = Self>) -> Self {
        Self {
            strip: cells.into_iter().collect(),
            ..Self::styled("strip", "")
        }
    }

    pub(crate) fn button(text: &str, action: impl Into<String>) -> Self {
        Self {
            action: Some(action.into()),
            ..Self::word(text)
        }
    }

    /// Makes a check box that selects its row. `label` is for screen readers.
    pub(crate) fn checkbox(label: impl ToString, value: impl ToString) -> Self {
        Self {
            checkbox_value: Some(value.to_string()),
            ..Self::word(label)
        }
    }

    pub(crate) fn link_to(self, href: impl Into<String>) -> Self {
        Self {
            href: Some(href.into()),
            ..self
        }
    }
}

#[derive(Clone, Template)]
#[template(path = "table.html")]
pub(crate) struct Table {
    headings: Vec<String>,
    rows: Vec<Vec<Cell>>,
    /// The text that is shown if there are no rows.
    if_empty: String,
    selection_form: Option<SelectionForm>,
    page_links: Vec<Link>,
}

/// The form that posts the rows whose check boxes are ticked.
#[derive(Clone)]
struct SelectionForm {
    action: &'static str,
    button: &'static str,
}

impl Table {
    pub(crate) fn new<R: Into<Vec<Cell>>>(
        headings: impl IntoIterator<Item = impl ToString>,
        rows: impl IntoIterator<Item = R>,
        if_empty: impl Into<String>,
    ) -> Self {
        Self {
            headings: headings.into_iter().map(|name| name.to_string()).collect(),
            rows: rows.into_iter().map(Into::into).collect(),
            if_empty: if_empty.into(),
            selection_form: None,
            page_links: Vec::new(),
        }
    }

    /// Adds a button that posts the values of the ticked check boxes to `action`.
    pub(crate) fn add_selection_form(&mut self, action: &'static str, button: &'static str) {
        self.selection_form = Some(SelectionForm { action, button });
    }

    /// Adds a link to another page of rows.
    pub(crate) fn add_page_link(&mut self, text: &str, href: impl Into<String>) {
        self.page_links.push(Link::new(text, href));
    }

    /// Returns the style of a column's first cell, so that the heading is aligned like the cells.
    fn style_of(&self, column: &usize) -> &'static str {
        let Some(cell) = self.rows.first().and_then(|row| row.get(*column)) else {
            return "";
        };
        if cell.checkbox_value.is_some() {
            "pick"
        } else {
            cell.style.split(' ').next().unwrap_or_default()
        }
    }
}
