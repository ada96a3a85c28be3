//! CSV and its dialects.
//!
//! The `csv` crate lets an unclosed quote swallow the rest of a file, takes a quote after a space
//! for text, and counts no lines in a file with bare carriage returns. Each of those would
//! be a silent misreading here.

use super::shape::{Builder, SAMPLE_ROWS, most_common};
use super::{MAX_COLUMNS, Problem, ReadOptions, export};
use std::borrow::Cow;

/// This is above `MAX_COLUMNS`, because Excel saves empty columns up to its own limit.
const MAX_CELLS_PER_RECORD: usize = 16_384;

pub(super) fn read(
    mut text: &str,
    options: &ReadOptions,
    builder: &mut Builder<'_>,
) -> Result<(), Problem> {
    let declared = take_declared_delimiter(&mut text);
    let delimiter = match options.delimiter.or(declared) {
        Some(delimiter) if delimiter.is_ascii() && !b"\"\r\n".contains(&delimiter) => delimiter,
        Some(_) => {
            return Err(Problem::in_file(
                "the delimiter must be an ASCII character, and no quote",
            ));
        }
        None => detect_delimiter(text, options)?,
    };
    let mut records = Records::new(text, delimiter);
    let mut cells = Vec::new();
    while let Some(line) = records.next(&mut cells)? {
        builder.push(line, &cells)?;
    }
    Ok(())
}

/// Removes Excel's `sep=;` line from the text, and returns its delimiter. The line
/// break stays, so that lines keep their numbers.
fn take_declared_delimiter(text: &mut &str) -> Option<u8> {
    let (first, rest) = text.split_at(text.find(['\r', '\n']).unwrap_or(text.len()));
    let first = first.trim_start_matches('"').as_bytes();
    if let Some((keyword, after_keyword)) = first.split_at_checked(4)
        && keyword.eq_ignore_ascii_case(b"sep=")
        && let [delimiter, padding @ ..] = after_keyword
        && padding
            .iter()
            .all(|byte| byte == delimiter || b"\" ".contains(byte))
    {
        *text = rest;
        return Some(*delimiter);
    }
    None
}

/// Returns the delimiter that gives most of the first rows the same width.
fn detect_delimiter(text: &str, options: &ReadOptions) -> Result<u8, Problem> {
    let mut scores: Vec<_> = b"\t,;|"
        .iter()
        .filter_map(|byte| Some((score(text, *byte, options)?, *byte)))
        .collect();
    scores.sort_by_key(|(score, _)| std::cmp::Reverse(*score));
    match scores[..] {
        [(best, a), (second, b), ..] if best == second => {
            let problem = format!(
                "its cells may be separated by {:?} or by {:?}; say which with --delimiter",
                char::from(a),
                char::from(b)
            );
            Err(Problem::in_file(problem))
        }
        [(_, delimiter), ..] => Ok(delimiter),
        [] => Ok(b','),
    }
}

/// How well a delimiter fits. Greater is better, and the fields are compared in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Score {
    /// Whether splitting reveals one of the likely column names.
    has_known_name: bool,
    rows_of_common_width: usize,
    /// A tab wins a tie, because text seldom holds one.
    is_tab: bool,
    common_width: usize,
}

/// Scores a delimiter on the first rows. Returns `None` if it splits too few of them.
fn score(text: &str, delimiter: u8, options: &ReadOptions) -> Option<Score> {
    let mut records = Records::new(text, delimiter);
    let mut cells = Vec::new();
    let mut widths = Vec::new();
    let mut has_known_name = false;
    while widths.len() < 2 * SAMPLE_ROWS
        && let Ok(Some(line)) = records.next(&mut cells)
    {
        let is_title =
            cells.len() == 1 && widths.is_empty() || line < options.header_row.unwrap_or(0);
        if !is_title && cells.iter().any(|cell| !cell.is_empty()) {
            has_known_name |=
                cells.len() > 1 && cells.iter().any(|cell| options.is_likely_column(cell));
            widths.push(cells.len());
        }
    }
    let split_widths = || widths.iter().copied().filter(|width| *width > 1);
    let common_width = most_common(split_widths())?;
    let splits_most_rows = split_widths().count() * 2 > widths.len();
    if !has_known_name && !splits_most_rows {
        return None;
    }
    Some(Score {
        has_known_name,
        rows_of_common_width: split_widths()
            .filter(|width| *width == common_width)
            .count(),
        is_tab: delimiter == b'\t',
        common_width,
    })
}

struct Records<'a> {
    rest: &'a str,
    delimiter: u8,
    line: usize,
}

impl<'a> Records<'a> {
    fn new(text: &'a str, delimiter: u8) -> Self {
        Self {
            rest: text,
            delimiter,
            line: 1,
        }
    }
    /// Fills `cells` with the next record, and returns the line that it starts on.
    fn next(&mut self, cells: &mut Vec<Cow<'a, str>>) -> Result<Option<usize>, Problem> {
        cells.clear();
        // DOS programs end a file with Ctrl-Z.
        if self.rest.is_empty() || self.rest == "\u{1a}" {
            return Ok(None);
        }
        let line = self.line;
        loop {
            if cells.len() == MAX_CELLS_PER_RECORD {
                return Err(Problem::on_line(
                    line,
                    format!("it has more than the limit of {MAX_COLUMNS} columns"),
                ));
            }
            cells.push(self.cell(cells.len() + 1)?);
            let line_break_bytes = match self.rest.as_bytes() {
                [byte, ..] if *byte == self.delimiter => {
                    self.rest = &self.rest[1..];
                    continue;
                }
                [b'\r', b'\n', ..] => 2,
                [] => 0,
                _ => 1,
            };
            self.rest = &self.rest[line_break_bytes..];
            self.line += 1;
            return Ok(Some(line));
        }
    }

    /// Takes the text up to the next delimiter or line break.
    fn take_unquoted(&mut self) -> &'a str {
        let end = self
            .rest
            .bytes()
            .position(|byte| byte == self.delimiter || byte == b'\n' || byte == b'\r');
        let (cell, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest;
        cell
    }

    fn cell(&mut self, column: usize) -> Result<Cow<'a, str>, Problem> {
        let is_padding = |character: char| {
            matches!(character, ' ' | '\t' | '\u{a0}') && character != self.delimiter as char
        };
        let Some(quoted) = self.rest.trim_start_matches(is_padding).strip_prefix('"') else {
            return Ok(export::unguard(self.take_unquoted().trim().into()));
        };
        let mut end = 0;
        loop {
            end += quoted[end..].find('"').ok_or_else(|| {
                Problem::on_line(
                    self.line,
                    format!("the quote that opens column {column} is never closed"),
                )
            })?;
            if !quoted[end + 1..].starts_with('"') {
                break;
            }
            end += 2;
        }
        let inside = &quoted[..end];
        let cell_start = self.rest;
        self.rest = &quoted[end + 1..];
        let line_breaks = inside.matches(['\n', '\r']).count() - inside.matches("\r\n").count();
        if !self.take_unquoted().trim().is_empty() {
            if line_breaks > 0 || inside.contains(self.delimiter as char) {
                let problem = format!(
                    "column {column} goes on after its closing quote; \
                     write a quote inside it as \"\""
                );
                return Err(Problem::on_line(self.line, problem));
            }
            // The cell is not quoted after all. Its text merely starts with a quotation.
            self.rest = cell_start;
            return Ok(self.take_unquoted().trim().into());
        }
        self.line += line_breaks;
        let cell: Cow<'_, str> = if inside.contains('"') {
            inside.replace("\"\"", "\"").into()
        } else {
            inside.into()
        };
        Ok(match cell {
            _ if export::is_guarded(&cell) => export::unguard(cell),
            Cow::Borrowed(cell) if !cell.contains('\r') => cell.trim().into(),
            _ => cell.trim().replace("\r\n", "\n").replace('\r', "\n").into(),
        })
    }
}
