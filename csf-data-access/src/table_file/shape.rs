//! Finding the table among a file's rows: below its titles, and between its empty columns.

use super::{MAX_CELL_BYTES, MAX_COLUMNS, MAX_ROW_BYTES, Problem, ReadOptions, TableFile};
use crate::text_table::TextTable;
use csf_core::internal::text::same_name;
use std::collections::{BTreeMap, HashSet};

/// The header must be among this many rows that are not empty.
pub(super) const SAMPLE_ROWS: usize = 50;
const MAX_TABLE_CELLS: usize = 200_000_000;

impl ReadOptions {
    pub(super) fn is_likely_column(&self, cell: &str) -> bool {
        self.likely_columns.iter().any(|name| same_name(name, cell))
    }
}

/// Returns the most frequent number. The smallest one wins a tie.
pub(super) fn most_common(numbers: impl Iterator<Item = usize>) -> Option<usize> {
    let mut counts = BTreeMap::<usize, usize>::new();
    for number in numbers {
        *counts.entry(number).or_default() += 1;
    }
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
    /// Returns the number of cells that are not empty.
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// Returns the number of empty cells at the start of the row.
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
    /// Where the named columns are in a row.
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

    /// Sets the header, for a format that states its column names.
    pub(super) fn set_header(&mut self, names: Vec<String>) -> Result<(), Problem> {
        self.body = Some(Body::new(&SampleRow {
            line: 1,
            cells: names,
        })?);
        Ok(())
    }

    pub(super) fn push(&mut self, line: usize, cells: &[impl AsRef<str>]) -> Result<(), Problem> {
        let lengths = || cells.iter().map(|cell| cell.as_ref().len());
        if let Some(column) = lengths().position(|length| length > MAX_CELL_BYTES) {
            return Err(Problem::on_line(
                line,
                format!("column {} is larger than the limit of 1 MiB", column + 1),
            ));
        }
        let row_bytes: usize = lengths().sum();
        if row_bytes == 0 {
            return Ok(());
        }
        if row_bytes > MAX_ROW_BYTES {
            return Err(Problem::on_line(
                line,
                "it is larger than the limit of 8 MiB",
            ));
        }
        if let Some(body) = &mut self.body {
            return body.push(line, cells);
        }
        if line < self.options.header_row.unwrap_or(0) {
            return Ok(());
        }
        let cells = cells.iter().map(|cell| cell.as_ref().into()).collect();
        self.sample.push(SampleRow { line, cells });
        if self.sample.len() == SAMPLE_ROWS {
            self.body = Some(self.body_from_sample()?);
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<TableFile, Problem> {
        let Body { mut file, .. } = match self.body.take() {
            Some(body) => body,
            None => self.body_from_sample()?,
        };
        file.rows.shrink_to_fit();
        Ok(file)
    }

    fn body_from_sample(&self) -> Result<Body, Problem> {
        let header = self.find_header()?;
        let mut body = Body::new(&self.sample[header])?;
        for row in &self.sample[header + 1..] {
            body.push(row.line, &row.cells)?;
        }
        Ok(body)
    }

    /// Returns the index of the header in the sample.
    ///
    /// When in doubt, it picks the earlier row. A title that is taken for the header ends in an
    /// error, while a header that is taken for a title would be misread silently.
    fn find_header(&self) -> Result<usize, Problem> {
        let sample = &self.sample;
        let first = sample
            .first()
            .ok_or_else(|| Problem::in_file("it has no header row"))?;
        if let Some(line) = self.options.header_row {
            return if first.line == line {
                Ok(0)
            } else {
                Err(Problem::on_line(line, "the header row is empty"))
            };
        }
        let widths = sample.iter().map(SampleRow::filled);
        let common_width = most_common(widths.filter(|width| *width > 1)).unwrap_or(1);
        let count_known_names = |row: &SampleRow| {
            row.cells
                .iter()
                .filter(|cell| self.options.is_likely_column(cell))
                .count()
        };
        let best_named = sample
            .iter()
            .enumerate()
            .rev()
            .max_by_key(|(_, row)| (count_known_names(row), row.filled() * 2 > common_width));
        if let Some((index, _)) = best_named.filter(|(_, row)| count_known_names(row) > 0) {
            return Ok(index);
        }
        let indent = sample.iter().map(SampleRow::indent).min().unwrap_or(0);
        let is_title = |row: &SampleRow| row.filled() * 2 <= common_width && row.indent() == indent;
        let index = sample.iter().position(|row| !is_title(row)).unwrap_or(0);
        let is_followed_by_gap = common_width == 1
            && sample
                .get(1)
                .is_some_and(|second| second.line > first.line + 1);
        let below = &sample[index + 1..];
        let wide_rows = below
            .iter()
            .filter(|row| row.cells.len() > indent + 1)
            .count();
        if is_followed_by_gap || index > 0 && wide_rows * 2 <= below.len() {
            let problem =
                "this may be a title or the header; give the header's line with --header-row";
            return Err(Problem::on_line(first.line, problem));
        }
        Ok(index)
    }
}

impl Body {
    fn new(header: &SampleRow) -> Result<Self, Problem> {
        let problem = |text| Err(Problem::on_line(header.line, text));
        let positions: Vec<usize> = (0..header.cells.len())
            .filter(|position| !header.cells[*position].is_empty())
            .collect();
        if positions.len() > MAX_COLUMNS {
            return problem(format!(
                "it has more than the limit of {MAX_COLUMNS} columns"
            ));
        }
        let names = positions.iter().map(|position| &header.cells[*position]);
        let mut seen = HashSet::new();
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
        let is_stray = |position: &usize| {
            !cells[*position].as_ref().is_empty() && self.positions.binary_search(position).is_err()
        };
        if let Some(position) = (0..cells.len()).find(is_stray) {
            let problem = format!(
                "column {} has a value, but no name in the header on line {}; \
                 quote a cell that holds the delimiter, name the column, \
                 or give --header-row or --delimiter",
                position + 1,
                self.file.header_line
            );
            return Err(Problem::on_line(line, problem));
        }
        let row = self
            .positions
            .iter()
            .map(|position| Some(cells.get(*position).map_or("", AsRef::as_ref)));
        self.file
            .rows
            .push(row)
            .map_err(|error| Problem::on_line(line, error.to_string()))?;
        self.file.lines.push(line as u32);
        // Short rows under a wide header cost memory that the file's size does not show.
        if self.file.lines.len() * self.positions.len() > MAX_TABLE_CELLS {
            return Err(Problem::on_line(
                line,
                "the table has more than the limit of 200 million cells",
            ));
        }
        Ok(())
    }
}
