use super::{Link, Part, figure, when};
use askama::Template;
use csf_core::Timestamp;
use csf_core::internal::text::cut;

#[derive(Clone, Default, Template)]
#[template(path = "cell.html")]
pub(in crate::pages) struct Cell {
    text: String,
    /// Its classes in the style sheet.
    style: &'static str,
    href: Option<String>,
    /// Makes it a button that posts here.
    action: Option<String>,
    /// Makes it a check box with this value, for the table's form.
    pick: Option<String>,
}

impl Cell {
    fn styled(style: &'static str, text: impl ToString) -> Self {
        Self {
            text: text.to_string(),
            style,
            ..Self::default()
        }
    }

    /// With its line breaks.
    pub(in crate::pages) fn text(text: impl ToString) -> Self {
        Self::styled("text", text).unbroken_if_short()
    }

    fn unbroken_if_short(self) -> Self {
        let is_word = self.text.len() <= 28 && !self.text.contains(char::is_whitespace);
        Self {
            style: if is_word { "word" } else { self.style },
            ..self
        }
    }

    /// The start of a text, for a list.
    pub(in crate::pages) fn brief(text: &str) -> Self {
        Self::styled("brief", cut(text, 240)).unbroken_if_short()
    }

    /// A word that is not broken.
    pub(in crate::pages) fn word(text: impl ToString) -> Self {
        Self::styled("word", text)
    }

    pub(in crate::pages) fn code(text: impl ToString) -> Self {
        Self::styled("code", text)
    }

    pub(in crate::pages) fn number(number: u64) -> Self {
        Self::styled("number", figure(number))
    }

    pub(in crate::pages) fn time(time: Timestamp) -> Self {
        Self::styled("time", when(time))
    }

    /// Its colour follows from the word, and never stands alone.
    pub(in crate::pages) fn badge(word: impl ToString) -> Self {
        let word = word.to_string();
        let style = match word.to_lowercase().as_str() {
            "critical" | "error" | "dead" | "refused" | "remove" => "badge bad",
            "warning" | "pending" | "retried" | "fallback" | "in force" | "update" => "badge warn",
            "closed" | "delivered" | "logged" | "add" => "badge good",
            "information" | "open" | "to come" | "digested" | "silenced" => "badge info",
            _ => "badge",
        };
        Self::styled(style, word)
    }

    pub(in crate::pages) fn button(text: &str, action: impl Into<String>) -> Self {
        Self {
            action: Some(action.into()),
            ..Self::word(text)
        }
    }

    /// `label` is for those who do not see the row.
    pub(in crate::pages) fn pick(label: impl ToString, value: impl ToString) -> Self {
        Self {
            pick: Some(value.to_string()),
            ..Self::word(label)
        }
    }

    pub(in crate::pages) fn to(self, href: impl Into<String>) -> Self {
        Self {
            href: Some(href.into()),
            ..self
        }
    }
}

#[derive(Clone, Template)]
#[template(path = "table.html")]
pub(in crate::pages) struct Table {
    head: Vec<String>,
    rows: Vec<Vec<Cell>>,
    /// What it says in place of no rows.
    if_empty: String,
    /// Where the picked rows are posted, and the button's words.
    picks: Option<(String, &'static str)>,
    more: Vec<Link>,
}

impl Table {
    pub(in crate::pages) fn new<R: Into<Vec<Cell>>>(
        head: impl IntoIterator<Item = impl ToString>,
        rows: impl IntoIterator<Item = R>,
        if_empty: impl Into<String>,
    ) -> Self {
        let (head, rows) = (
            head.into_iter().map(|name| name.to_string()).collect(),
            rows.into_iter().map(Into::into).collect(),
        );
        Self {
            head,
            rows,
            if_empty: if_empty.into(),
            picks: None,
            more: Vec::new(),
        }
    }

    pub(in crate::pages) fn picking(self, action: String, button: &'static str) -> Self {
        Self {
            picks: Some((action, button)),
            ..self
        }
    }

    /// Adds a link to another page of it, if there is one.
    pub(in crate::pages) fn paging(mut self, text: &str, href: Option<String>) -> Self {
        self.more.extend(href.map(|href| Link::new(text, href)));
        self
    }

    /// What the column's cells are, so that its heading stands over them.
    fn style_of(&self, column: &usize) -> &'static str {
        self.rows
            .first()
            .and_then(|row| row.get(*column))
            .map_or("", |cell| {
                if cell.pick.is_some() {
                    "pick"
                } else {
                    cell.style.split(' ').next().unwrap_or_default()
                }
            })
    }
}

impl From<Table> for Part {
    fn from(table: Table) -> Self {
        Self::Table(table)
    }
}
