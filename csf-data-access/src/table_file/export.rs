//! CSV that a spreadsheet opens safely and that reads back unchanged.
//!
//! A *guard* is an apostrophe in front of a cell that a spreadsheet would run as a formula, or that
//! our reader would trim. The reader removes the guard, and leaves the rest of the cell as it is.

use crate::text_table::TextTable;
use std::borrow::Cow;
use std::io::{self, Write};

fn needs_guard(cell: &str) -> bool {
    // A cell that looks guarded needs a guard itself.
    let cell = cell.trim_start_matches('\'');
    let is_negative_number = || {
        cell.starts_with('-') && !cell.contains(char::is_alphabetic) && cell.parse::<f64>().is_ok()
    };
    let names_a_delimiter = cell
        .trim_start_matches('"')
        .get(..4)
        .is_some_and(|start| start.eq_ignore_ascii_case("sep="));
    cell.starts_with(['=', '+', '-', '@']) && !is_negative_number()
        || cell.trim() != cell
        || cell.contains('\r')
        || names_a_delimiter
}

pub(super) fn is_guarded(cell: &str) -> bool {
    cell.starts_with('\'') && needs_guard(cell)
}

pub(super) fn unguard(cell: Cow<'_, str>) -> Cow<'_, str> {
    if is_guarded(&cell) {
        cell[1..].to_owned().into()
    } else {
        cell
    }
}

/// Writes a table as CSV in UTF-8, with a byte-order mark if Excel would otherwise misread it. NULL
/// is written as an empty cell.
///
/// # Errors
///
/// Returns the error of `out` if a write or the flush fails.
pub fn write_csv(table: &TextTable, mut out: impl Write) -> io::Result<()> {
    let names = table.columns().iter().map(|name| Some(name.as_str()));
    let cells = table.rows().flat_map(|row| row.cells());
    let is_ascii = names.clone().chain(cells).flatten().all(str::is_ascii);
    if !is_ascii {
        out.write_all("\u{feff}".as_bytes())?;
    }
    write_row(&mut out, names)?;
    for row in table.rows() {
        write_row(&mut out, row.cells())?;
    }
    out.flush()
}

/// Returns true if a file that starts with this cell could be taken for JSON or a workbook.
fn could_pass_for_a_format(cell: &str) -> bool {
    cell.starts_with(['[', '{']) || cell.contains(char::is_control)
}

fn write_row<'a>(
    out: &mut impl Write,
    cells: impl Iterator<Item = Option<&'a str>>,
) -> io::Result<()> {
    for (index, cell) in cells.map(Option::unwrap_or_default).enumerate() {
        let comma = if index > 0 { "," } else { "" };
        let guard = if needs_guard(cell) { "'" } else { "" };
        // Every possible delimiter is quoted: a spreadsheet that splits at semicolons must find no
        // formula there.
        if !guard.is_empty() || cell.contains([',', ';', '|', '"']) || could_pass_for_a_format(cell)
        {
            write!(out, "{comma}\"{guard}{}\"", cell.replace('"', "\"\""))?;
        } else {
            write!(out, "{comma}{cell}")?;
        }
    }
    out.write_all(b"\n")
}
