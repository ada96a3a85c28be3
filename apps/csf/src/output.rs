//! Prints results to standard output, and everything else to standard error. Text from users is
//! escaped, so that it cannot send control sequences to a terminal.

use csf_core::internal::text::one_line;
use serde::Serialize;
use std::io::{self, Write};

/// A longer cell is printed in full, but does not widen its column for the other rows.
const MAX_COLUMN_CHARS: usize = 60;

/// Prints results, either as JSON or as text for people.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints `value` if JSON was asked for, and `lines` otherwise.
    pub(crate) fn show(
        self,
        value: &impl Serialize,
        lines: impl IntoIterator<Item = String>,
    ) -> io::Result<()> {
        if self.json {
            print(&format!("{}\n", serde_json::to_string(value)?))
        } else {
            print_lines(lines)
        }
    }

    /// Prints `value` if JSON was asked for, and `text` otherwise. The text is not escaped, so it
    /// must be a document that CSF has generated.
    pub(crate) fn document(self, value: &impl Serialize, text: &str) -> io::Result<()> {
        if self.json {
            self.show(value, [])
        } else {
            print(text)
        }
    }

    /// Starts a list whose items are printed one at a time, so that it need not fit in memory.
    pub(crate) fn list(self) -> List {
        List {
            json: self.json,
            count: 0,
        }
    }
}

/// A list that is being printed. In JSON it is one array.
pub(crate) struct List {
    json: bool,
    count: usize,
}

impl List {
    pub(crate) fn len(&self) -> usize {
        self.count
    }

    /// Prints one item: `value` if JSON was asked for, and `lines` otherwise.
    pub(crate) fn push(
        &mut self,
        value: &impl Serialize,
        lines: impl IntoIterator<Item = String>,
    ) -> io::Result<()> {
        self.count += 1;
        if self.json {
            let prefix = if self.count == 1 { '[' } else { ',' };
            print(&format!("{prefix}{}\n", serde_json::to_string(value)?))
        } else {
            print_lines(lines)
        }
    }

    /// Closes the JSON array. In text, an empty list is reported on standard error instead.
    pub(crate) fn finish(self, empty_message: &str) -> io::Result<()> {
        match (self.json, self.count) {
            (true, 0) => print("[]\n"),
            (true, _) => print("]\n"),
            (false, 0) => writeln!(io::stderr(), "{empty_message}"),
            (false, _) => Ok(()),
        }
    }
}

fn print(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes())?;
    stdout.flush()
}

fn print_lines(lines: impl IntoIterator<Item = String>) -> io::Result<()> {
    let mut text = String::new();
    for line in lines {
        text += &one_line(&line);
        text.push('\n');
    }
    print(&text)
}

/// Prints a remark for the operator to standard error.
pub(crate) fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", one_line(text));
}

/// Formats rows as lines with aligned columns.
pub(crate) fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows: Vec<_> = rows
        .into_iter()
        .map(|row| row.map(|cell| one_line(&cell)))
        .collect();

    let mut widths = [0; N];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            let cell_width = cell.chars().count().min(MAX_COLUMN_CHARS);
            *width = cell_width.max(*width);
        }
    }

    let mut lines = Vec::new();
    for row in &rows {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(widths) {
            line += &format!("{cell:width$}  ");
        }
        lines.push(line.trim_end().to_owned());
    }
    lines
}

/// Formats rows as lines with aligned columns, below a line of column names.
pub(crate) fn columns_with_header<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let header = header.map(String::from);
    columns(std::iter::once(header).chain(rows))
}

/// Formats each name and its value as one line, with the values aligned.
pub(crate) fn fields<'a, 'b>(
    cells: impl IntoIterator<Item = (&'a str, Option<&'b str>)>,
) -> Vec<String> {
    let rows = cells
        .into_iter()
        .map(|(name, value)| [name, value.unwrap_or_default()].map(String::from));
    columns(rows)
}

/// Joins groups of lines, with an empty line between one group and the next.
pub(crate) fn paragraphs(groups: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    let groups: Vec<_> = groups.into_iter().collect();
    groups.join(&String::new())
}
