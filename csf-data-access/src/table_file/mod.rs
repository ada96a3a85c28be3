//! Tables in files as people save them: CSV and its dialects, JSON, and Excel workbooks.

mod delimited;
mod encoding;
mod export;
mod json;
mod shape;
#[cfg(feature = "xlsx")]
mod xlsx;

pub use export::write_csv;

use crate::DataAccessError;
use crate::sql::ColumnExt;
use crate::text_table::TextTable;
use std::path::Path;

const LARGEST_CELL: usize = 1 << 20;
const LARGEST_ROW: usize = 8 << 20;
const MOST_COLUMNS: usize = 1500;

/// What settles a file that is ambiguous. With the defaults, all of it is detected.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// A label such as `windows-1250`. A byte-order mark wins over it.
    pub encoding: Option<String>,
    /// The ASCII character between cells.
    pub delimiter: Option<u8>,
    /// The line that holds the column names, counted from 1.
    pub header_row: Option<usize>,
    /// The sheet of a workbook.
    pub sheet: Option<String>,
    /// Names that the header is likely to have, which help to find it.
    pub likely_columns: Vec<String>,
}

impl ReadOptions {
    /// For a file that is meant for this table, if it exists, and has these key columns.
    pub fn expecting(table: Option<&crate::Table>, key: &[String]) -> Self {
        let known = table
            .iter()
            .flat_map(|table| table.columns())
            .flat_map(|column| column.default_name().into_iter().chain([column.name()]));
        Self {
            likely_columns: known.map(String::from).chain(key.iter().cloned()).collect(),
            ..Self::default()
        }
    }
}

/// A table read from a file. Cells are text without their padding, and empty rows are left out.
#[derive(Debug, Clone)]
pub struct TableFile {
    name: String,
    rows: TextTable,
    lines: Vec<u32>,
    header_line: usize,
}

/// What is wrong, and on which line if that is known.
#[derive(Debug)]
struct Problem(Option<usize>, String);

impl TableFile {
    /// Reads a file of up to 512 MiB, whose content tells its format. It blocks.
    pub fn read(path: &Path, options: &ReadOptions) -> Result<Self, DataAccessError> {
        let bytes = std::fs::File::open(path).and_then(|file| crate::files::read_bytes(&file));
        Self::parse(
            &path.display().to_string(),
            &bytes.map_err(DataAccessError::file("read", path))?,
            options,
        )
    }

    /// Reads a file's content. `name` is for messages.
    pub fn parse(name: &str, bytes: &[u8], options: &ReadOptions) -> Result<Self, DataAccessError> {
        let mut builder = shape::Builder::new(options);
        match read_rows(bytes, options, &mut builder).and_then(|()| builder.finish()) {
            Ok(table) => Ok(Self {
                name: name.into(),
                ..table
            }),
            Err(Problem(Some(line), problem)) => Err(DataAccessError::invalid(
                format!("{name}, line {line}"),
                problem,
            )),
            Err(Problem(None, problem)) => Err(DataAccessError::invalid(name, problem)),
        }
    }

    /// The file's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The columns and rows.
    pub fn rows(&self) -> &TextTable {
        &self.rows
    }

    /// The columns and rows.
    pub fn into_rows(self) -> TextTable {
        self.rows
    }

    /// The same file with its cells changed, row for row.
    pub fn with_rows(self, rows: TextTable) -> Self {
        Self { rows, ..self }
    }

    /// The line on which a row starts; in JSON, its place in the array.
    pub fn line(&self, row: usize) -> usize {
        self.lines.get(row).map_or(0, |line| *line as usize)
    }

    /// The line that was taken for the header.
    pub fn header_line(&self) -> usize {
        self.header_line
    }
}

fn read_rows(
    bytes: &[u8],
    options: &ReadOptions,
    builder: &mut shape::Builder<'_>,
) -> Result<(), Problem> {
    if bytes.starts_with(b"PK\x03\x04") {
        #[cfg(feature = "xlsx")]
        return xlsx::read(bytes, options, builder);
        #[cfg(not(feature = "xlsx"))]
        return Err(Problem(
            None,
            "this program was built without the xlsx feature; save the sheet as CSV".into(),
        ));
    }
    if bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Problem(
            None,
            "it is an old or encrypted Excel file; save it as plain xlsx or as CSV".into(),
        ));
    }
    let text = encoding::decode(bytes, options.encoding.as_deref())?;
    if options.delimiter.is_none() && json::looks_like(&text) {
        json::read(&text, builder)
    } else {
        delimited::read(&text, options, builder)
    }
}
