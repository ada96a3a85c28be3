//! CSV and its dialects.
//!
//! The `csv` crate lets an unclosed quote swallow the rest of a file, takes a quote after a space
//! for text, and counts no lines in a file with bare carriage returns. Each of those would be a
//! silent misreading here.

use super::shape::{Builder, SAMPLE_ROWS, most_common};
use super::{MOST_COLUMNS, Problem, ReadOptions, export};
use std::borrow::Cow;

/// Excel keeps empty columns up to its own limit.
const MOST_CELLS: usize = 16_384;

pub(super) fn read(
    text: &str,
    options: &ReadOptions,
    builder: &mut Builder<'_>,
) -> Result<(), Problem> {
    let (declared, text) = declared_delimiter(text);
    let delimiter = match options.delimiter.or(declared) {
        Some(delimiter) if delimiter.is_ascii() && !b"\"\r\n".contains(&delimiter) => delimiter,
        Some(_) => {
            return Err(Problem(
                None,
                "the delimiter must be an ASCII character, and no quote".into(),
            ));
        }
        None => sniff(text, options)?,
    };
    let (mut records, mut cells) = (
        Records {
            rest: text,
            delimiter,
            line: 1,
        },
        Vec::new(),
    );
    while let Some(line) = records.next(&mut cells)? {
        builder.push(line, &cells)?;
    }
    Ok(())
}

/// Excel's `sep=;` line. Its line break stays, so that lines keep their numbers.
fn declared_delimiter(text: &str) -> (Option<u8>, &str) {
    let (first, rest) = text.split_at(text.find(['\r', '\n']).unwrap_or(text.len()));
    match first.trim_start_matches('"').as_bytes() {
        [
            b's' | b'S',
            b'e' | b'E',
            b'p' | b'P',
            b'=',
            delimiter,
            padding @ ..,
        ] if padding
            .iter()
            .all(|byte| byte == delimiter || b"\" ".contains(byte)) =>
        {
            (Some(*delimiter), rest)
        }
        _ => (None, text),
    }
}

/// The delimiter that gives most of the first rows the same width.
fn sniff(text: &str, options: &ReadOptions) -> Result<u8, Problem> {
    let mut scores: Vec<_> = b"\t,;|"
        .iter()
        .filter_map(|byte| Some((score(text, *byte, options)?, *byte)))
        .collect();
    scores.sort_by_key(|(score, _)| std::cmp::Reverse(*score));
    match scores[..] {
        [(best, a), (second, b), ..] if best == second => {
            let (a, b) = (a as char, b as char);
            Err(Problem(
                None,
                format!(
                    "its cells may be separated by {a:?} or by {b:?}; say which with --delimiter"
                ),
            ))
        }
        [(_, delimiter), ..] => Ok(delimiter),
        [] => Ok(b','),
    }
}

/// Better is greater: a header with a known name, then regular rows, then tabs, which text seldom
/// holds, then width.
fn score(text: &str, delimiter: u8, options: &ReadOptions) -> Option<(bool, usize, bool, usize)> {
    let (mut records, mut cells, mut widths) = (
        Records {
            rest: text,
            delimiter,
            line: 1,
        },
        Vec::new(),
        Vec::new(),
    );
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
    let split = || widths.iter().copied().filter(|width| *width > 1);
    let usual = most_common(split())?;
    let regular = widths.iter().filter(|width| **width == usual).count();
    (has_known_name || split().count() * 2 > widths.len()).then_some((
        has_known_name,
        regular,
        delimiter == b'\t',
        usual,
    ))
}

struct Records<'a> {
    rest: &'a str,
    delimiter: u8,
    line: usize,
}

impl<'a> Records<'a> {
    /// Fills `cells` with the next record, and gives the line that it starts on.
    fn next(&mut self, cells: &mut Vec<Cow<'a, str>>) -> Result<Option<usize>, Problem> {
        cells.clear();
        if self.rest.is_empty() || self.rest == "\u{1a}" {
            return Ok(None);
        }
        let line = self.line;
        loop {
            if cells.len() == MOST_CELLS {
                return Err(Problem(
                    Some(line),
                    format!("it has more than the limit of {MOST_COLUMNS} columns"),
                ));
            }
            cells.push(self.cell(cells.len() + 1)?);
            let skipped = match self.rest.as_bytes() {
                [byte, ..] if *byte == self.delimiter => {
                    self.rest = &self.rest[1..];
                    continue;
                }
                [b'\r', b'\n', ..] => 2,
                [] => 0,
                _ => 1,
            };
            (self.rest, self.line) = (&self.rest[skipped..], self.line + 1);
            return Ok(Some(line));
        }
    }

    /// Takes the text up to the next delimiter or line break.
    fn bare(&mut self) -> &'a str {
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
            return Ok(export::unguard(self.bare().trim().into()));
        };
        let mut end = 0;
        loop {
            end += quoted[end..].find('"').ok_or_else(|| {
                Problem(
                    Some(self.line),
                    format!("the quote that opens column {column} is never closed"),
                )
            })?;
            if !quoted[end + 1..].starts_with('"') {
                break;
            }
            end += 2;
        }
        let (inside, before) = (
            &quoted[..end],
            std::mem::replace(&mut self.rest, &quoted[end + 1..]),
        );
        let breaks = inside.matches(['\n', '\r']).count() - inside.matches("\r\n").count();
        if !self.bare().trim().is_empty() {
            if breaks > 0 || inside.contains(self.delimiter as char) {
                let problem = format!(
                    "column {column} goes on after its closing quote; write a quote inside it as \"\""
                );
                return Err(Problem(Some(self.line), problem));
            }
            // Text that merely starts with a quotation.
            self.rest = before;
            return Ok(self.bare().trim().into());
        }
        self.line += breaks;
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
