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

const MAX_CELL_BYTES: usize = 1 << 20;
const MAX_ROW_BYTES: usize = 8 << 20;
const MAX_COLUMNS: usize = 1500;
/// The start of a zip archive, which is what an xlsx workbook is.
const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
/// The start of an OLE compound file, which is what an xls or encrypted workbook is.
const OLE_MAGIC: &[u8] = b"\xd0\xcf\x11\xe0";

/// How to read a file that is ambiguous. By default, everything is detected.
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
    /// Returns the options for a file that is meant for `table`, if that exists, and has the
    /// columns `key`.
    pub fn expecting(table: Option<&crate::Table>, key: &[String]) -> Self {
        let mut likely_columns = Vec::new();
        for column in table.map(crate::Table::columns).unwrap_or_default() {
            if let Some(default_name) = column.default_name() {
                likely_columns.push(default_name.to_owned());
            }
            likely_columns.push(column.name().to_owned());
        }
        likely_columns.extend_from_slice(key);
        Self {
            likely_columns,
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
struct Problem {
    line: Option<usize>,
    message: String,
}

impl Problem {
    fn in_file(message: impl Into<String>) -> Self {
        Self {
            line: None,
            message: message.into(),
        }
    }

    fn on_line(line: usize, message: impl Into<String>) -> Self {
        Self {
            line: Some(line),
            message: message.into(),
        }
    }

    fn into_error(self, file_name: &str) -> DataAccessError {
        let place = match self.line {
            Some(line) => format!("{file_name}, line {line}"),
            None => file_name.to_owned(),
        };
        DataAccessError::invalid(place, self.message)
    }
}

impl TableFile {
    /// Reads a file, and detects its format from its content. This function blocks.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::File`] if the file cannot be read or is larger than 512 MiB, and
    /// otherwise fails as [`parse`](Self::parse) does.
    pub fn read(path: &Path, options: &ReadOptions) -> Result<Self, DataAccessError> {
        let bytes = std::fs::File::open(path)
            .and_then(|file| crate::files::read_bytes(&file))
            .map_err(DataAccessError::file("read", path))?;
        Self::parse(&path.display().to_string(), &bytes, options)
    }

    /// Parses a file's content. `name` is used in messages.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::InvalidData`] if the content is malformed, is ambiguous or
    /// exceeds a limit. The error names the line, if that is known.
    pub fn parse(name: &str, bytes: &[u8], options: &ReadOptions) -> Result<Self, DataAccessError> {
        let mut builder = shape::Builder::new(options);
        let file = read_rows(bytes, options, &mut builder)
            .and_then(|()| builder.finish())
            .map_err(|problem| problem.into_error(name))?;
        Ok(Self {
            name: name.into(),
            ..file
        })
    }

    /// Returns the file's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the columns and rows.
    pub fn rows(&self) -> &TextTable {
        &self.rows
    }

    /// Converts the file into its columns and rows.
    pub fn into_rows(self) -> TextTable {
        self.rows
    }

    /// Replaces the rows. Each new row keeps the line number of the old row at its index.
    pub fn with_rows(self, rows: TextTable) -> Self {
        Self { rows, ..self }
    }

    /// Returns the line on which a row starts. For JSON, it returns the row's number, counted from
    /// 1.
    pub fn line(&self, row: usize) -> usize {
        self.lines.get(row).map_or(0, |line| *line as usize)
    }

    /// Returns the line that was taken for the header.
    pub fn header_line(&self) -> usize {
        self.header_line
    }
}

fn read_rows(
    bytes: &[u8],
    options: &ReadOptions,
    builder: &mut shape::Builder<'_>,
) -> Result<(), Problem> {
    if bytes.starts_with(ZIP_MAGIC) {
        #[cfg(feature = "xlsx")]
        return xlsx::read(bytes, options, builder);
        #[cfg(not(feature = "xlsx"))]
        return Err(Problem::in_file(
            "this program was built without the xlsx feature; save the sheet as CSV",
        ));
    }
    if bytes.starts_with(OLE_MAGIC) {
        return Err(Problem::in_file(
            "it is an old or encrypted Excel file; save it as plain xlsx or as CSV",
        ));
    }
    let text = encoding::decode(bytes, options.encoding.as_deref())?;
    if options.delimiter.is_none() && json::looks_like_json(&text) {
        json::read(&text, builder)
    } else {
        delimited::read(&text, options, builder)
    }
}
