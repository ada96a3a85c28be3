//! Finding the table among a file's rows: below its titles, and between its empty columns.

use super::{LARGEST_CELL, LARGEST_ROW, MOST_COLUMNS, Problem, ReadOptions, TableFile};
use crate::text_table::TextTable;
use csf_core::internal::text::same_name;
use std::collections::{BTreeMap, HashSet};

/// The header must be among this many rows that are not empty.
pub(super) const SAMPLE_ROWS: usize = 50;

impl ReadOptions {
    pub(super) fn is_likely_column(&self, cell: &str) -> bool {
        self.likely_columns.iter().any(|name| same_name(name, cell))
    }
}

/// The smallest of the most frequent numbers.
pub(super) fn most_common(numbers: impl Iterator<Item = usize>) -> Option<usize> {
    let mut counts = BTreeMap::<usize, usize>::new();
    numbers.for_each(|number| *counts.entry(number).or_default() += 1);
    counts
        .into_iter()
        .rev()
        .max_by_key(|(_, count)| *count)
        .map(|(number, _)| number)
}

struct SampleRow {
    line: usize,
    cells: Vec<String>,
}

impl SampleRow {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    fn indent(&self) -> usize {
        self.cells.iter().take_while(|cell| cell.is_empty()).count()
    }
}

/// Takes a file's rows in order, and holds the first ones back until the header is known.
pub(super) struct Builder<'a> {
    options: &'a ReadOptions,
    sample: Vec<SampleRow>,
    body: Option<Body>,
}

struct Body {
    file: TableFile,
    /// Where the named columns stand in a row.
    positions: Vec<usize>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(options: &'a ReadOptions) -> Self {
        Self {
            options,
            sample: Vec::new(),
            body: None,
        }
    }

    /// For a format that says what its header is.
    pub(super) fn set_header(&mut self, names: Vec<String>) -> Result<(), Problem> {
        self.body = Some(Body::new(&SampleRow {
            line: 1,
            cells: names,
        })?);
        Ok(())
    }

    pub(super) fn push(&mut self, line: usize, cells: &[impl AsRef<str>]) -> Result<(), Problem> {
        let lengths = || cells.iter().map(|cell| cell.as_ref().len());
        if let Some(column) = lengths().position(|length| length > LARGEST_CELL) {
            return Err(Problem(
                Some(line),
                format!("column {} is larger than the limit of 1 MiB", column + 1),
            ));
        }
        match (lengths().sum(), &mut self.body) {
            (0, _) => Ok(()),
            (length, _) if length > LARGEST_ROW => Err(Problem(
                Some(line),
                "it is larger than the limit of 8 MiB".into(),
            )),
            (_, Some(body)) => body.push(line, cells),
            _ if line < self.options.header_row.unwrap_or(0) => Ok(()),
            _ => {
                self.sample.push(SampleRow {
                    line,
                    cells: cells.iter().map(|cell| cell.as_ref().into()).collect(),
                });
                if self.sample.len() == SAMPLE_ROWS {
                    self.body = Some(self.body_from_sample()?);
                }
                Ok(())
            }
        }
    }

    pub(super) fn finish(mut self) -> Result<TableFile, Problem> {
        let mut file = self
            .body
            .take()
            .map_or_else(|| self.body_from_sample(), Ok)?
            .file;
        file.rows.shrink_to_fit();
        Ok(file)
    }

    fn body_from_sample(&self) -> Result<Body, Problem> {
        let header = self.find_header()?;
        let mut body = Body::new(&self.sample[header])?;
        self.sample[header + 1..]
            .iter()
            .try_for_each(|row| body.push(row.line, &row.cells))?;
        Ok(body)
    }

    /// When in doubt it picks the earlier row: a title taken for the header ends in an error, while
    /// a header taken for a title would be a silent misreading.
    fn find_header(&self) -> Result<usize, Problem> {
        let sample = &self.sample;
        let first = sample
            .first()
            .ok_or_else(|| Problem(None, "it has no header row".into()))?;
        if let Some(line) = self.options.header_row {
            return if first.line == line {
                Ok(0)
            } else {
                Err(Problem(Some(line), "the header row is empty".into()))
            };
        }
        let usual = most_common(
            sample
                .iter()
                .map(SampleRow::filled)
                .filter(|filled| *filled > 1),
        )
        .unwrap_or(1);
        let known = |row: &SampleRow| {
            row.cells
                .iter()
                .filter(|cell| self.options.is_likely_column(cell))
                .count()
        };
        let named = sample
            .iter()
            .enumerate()
            .rev()
            .max_by_key(|(_, row)| (known(row), row.filled() * 2 > usual));
        if let Some((index, _)) = named.filter(|(_, row)| known(row) > 0) {
            return Ok(index);
        }
        let indent = sample.iter().map(SampleRow::indent).min().unwrap_or(0);
        let is_title = |row: &SampleRow| row.filled() * 2 <= usual && row.indent() == indent;
        let index = sample.iter().position(|row| !is_title(row)).unwrap_or(0);
        let stands_apart = usual == 1
            && sample
                .get(1)
                .is_some_and(|second| second.line > first.line + 1);
        let below = &sample[index + 1..];
        let wide = below
            .iter()
            .filter(|row| row.cells.len() > indent + 1)
            .count();
        if stands_apart || index > 0 && wide * 2 <= below.len() {
            let problem =
                "this may be a title or the header; give the header's line with --header-row";
            return Err(Problem(Some(first.line), problem.into()));
        }
        Ok(index)
    }
}

impl Body {
    fn new(header: &SampleRow) -> Result<Self, Problem> {
        let problem = |text| Err(Problem(Some(header.line), text));
        let positions: Vec<usize> = (0..header.cells.len())
            .filter(|at| !header.cells[*at].is_empty())
            .collect();
        if positions.len() > MOST_COLUMNS {
            return problem(format!(
                "it has more than the limit of {MOST_COLUMNS} columns"
            ));
        }
        let (names, mut seen) = (
            positions.iter().map(|at| &header.cells[*at]),
            HashSet::new(),
        );
        if let Some(name) = names.clone().find(|name| !seen.insert(name.to_lowercase())) {
            return problem(format!(
                "two columns are named {name:?}; rename one, or give --header-row"
            ));
        }
        let file = TableFile {
            name: String::new(),
            rows: TextTable::new(names),
            lines: Vec::new(),
            header_line: header.line,
        };
        Ok(Self { file, positions })
    }

    fn push(&mut self, line: usize, cells: &[impl AsRef<str>]) -> Result<(), Problem> {
        let is_stray = |at: &usize| {
            !cells[*at].as_ref().is_empty() && self.positions.binary_search(at).is_err()
        };
        if let Some(at) = (0..cells.len()).find(is_stray) {
            let problem = format!(
                "column {} has a value, but no name in the header on line {}; quote a cell that holds the \
                 delimiter, name the column, or give --header-row or --delimiter",
                at + 1,
                self.file.header_line
            );
            return Err(Problem(Some(line), problem));
        }
        let row = self
            .positions
            .iter()
            .map(|at| Some(cells.get(*at).map_or("", AsRef::as_ref)));
        self.file
            .rows
            .push(row)
            .map_err(|error| Problem(Some(line), error.to_string()))?;
        self.file.lines.push(line as u32);
        // Short rows under a wide header cost memory that the file's size does not show.
        if self.file.lines.len() * self.positions.len() > 200_000_000 {
            return Err(Problem(
                Some(line),
                "the table has more than the limit of 200 million cells".into(),
            ));
        }
        Ok(())
    }
}
