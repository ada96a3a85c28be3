//! Results go to standard output, and everything else to standard error. Users' text is escaped, so
//! that it cannot steer a terminal.

use csf_core::internal::text::one_line;
use serde::Serialize;
use std::io::{self, Write};

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints `value` as JSON, or else the lines.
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

    /// Prints `value` as JSON, or else a document of our own as it is.
    pub(crate) fn document(self, value: &impl Serialize, text: &str) -> io::Result<()> {
        if self.json {
            self.show(value, [])
        } else {
            print(text)
        }
    }

    /// A list that is printed as it is found.
    pub(crate) fn list(self) -> List {
        List {
            json: self.json,
            count: 0,
        }
    }
}

pub(crate) struct List {
    json: bool,
    count: usize,
}

impl List {
    pub(crate) fn len(&self) -> usize {
        self.count
    }

    pub(crate) fn push(
        &mut self,
        value: &impl Serialize,
        lines: impl IntoIterator<Item = String>,
    ) -> io::Result<()> {
        self.count += 1;
        let opening = if self.count == 1 { '[' } else { ',' };
        if self.json {
            print(&format!("{opening}{}\n", serde_json::to_string(value)?))
        } else {
            print_lines(lines)
        }
    }

    pub(crate) fn finish(self, if_empty: &str) -> io::Result<()> {
        match (self.json, self.count) {
            (true, 0) => print("[]\n"),
            (true, _) => print("]\n"),
            (false, 0) => writeln!(io::stderr(), "{if_empty}"),
            (false, _) => Ok(()),
        }
    }
}

fn print(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush())
}

fn print_lines(lines: impl IntoIterator<Item = String>) -> io::Result<()> {
    print(
        &lines
            .into_iter()
            .map(|line| one_line(&line) + "\n")
            .collect::<String>(),
    )
}

pub(crate) fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", one_line(text));
}

/// Rows with their cells under each other.
pub(crate) fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows: Vec<_> = rows
        .into_iter()
        .map(|row| row.map(|cell| one_line(&cell)))
        .collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
            .min(60)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        row.iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect::<String>()
    };
    rows.iter().map(|row| line(row).trim_end().into()).collect()
}

/// Names with their values, one a line.
pub(crate) fn fields<'a, 'b>(
    cells: impl IntoIterator<Item = (&'a str, Option<&'b str>)>,
) -> Vec<String> {
    columns(
        cells
            .into_iter()
            .map(|(name, cell)| [name, cell.unwrap_or_default()].map(String::from)),
    )
}
