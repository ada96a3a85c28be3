//! Excel workbooks, cell by cell, so that a sparse sheet costs no more than its cells.

use super::shape::Builder;
use super::{Problem, ReadOptions};
use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};
use std::io::{self, Cursor, Read};

const MAX_UNPACKED_BYTES: u64 = 512 << 20;
const MAX_COLUMN_INDEX: usize = 16_383;

fn damaged(error: impl std::fmt::Display) -> Problem {
    Problem::in_file(format!("it is not a readable xlsx workbook: {error}"))
}

pub(super) fn read(
    bytes: &[u8],
    options: &ReadOptions,
    builder: &mut Builder<'_>,
) -> Result<(), Problem> {
    refuse_zip_bomb(bytes)?;
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let sheet = choose_sheet(&mut workbook, options.sheet.as_deref())?;
    refuse_uncalculated(&mut workbook, &sheet)?;
    let mut reader = workbook.worksheet_cells_reader(&sheet).map_err(damaged)?;
    let formats = reader
        .styles()
        .iter()
        .map(|style| style.number_format.as_ref());
    let widths: Vec<usize> = formats
        .map(|format| format.map_or(0, |format| zero_padded_width(&format.format_code)))
        .collect();
    let mut line = 0;
    let mut cells = Vec::<String>::new();
    while let Some((cell, style)) = reader.next_cell_with_style_id().map_err(damaged)? {
        let (row_index, column_index) = cell.get_position();
        let row = row_index as usize + 1;
        let column = column_index as usize;
        if row != line {
            builder.push(line, &std::mem::take(&mut cells))?;
            line = row;
        }
        let width = widths.get(style).copied().unwrap_or(0);
        let text = cell_text(cell.get_value(), width).map_err(|error| {
            Problem::on_line(
                row,
                format!("column {} holds the error {error}", column + 1),
            )
        })?;
        if column > MAX_COLUMN_INDEX {
            return Err(damaged("a cell lies beyond the last column"));
        }
        if !text.is_empty() {
            cells.resize(cells.len().max(column + 1), String::new());
            cells[column] = text;
        }
    }
    builder.push(line, &cells)
}

/// Returns how many digits a number format such as `000` pads to, or 0 for any other format. A code
/// such as 008 is often stored as the number 8 with that format.
fn zero_padded_width(format_code: &str) -> usize {
    if format_code.bytes().all(|byte| byte == b'0') {
        format_code.len().min(64)
    } else {
        0
    }
}

/// Refuses an archive that unpacks to too much. The declared sizes catch most at once, and
/// unpacking catches those whose declared sizes are false.
fn refuse_zip_bomb(bytes: &[u8]) -> Result<(), Problem> {
    let too_large =
        || Problem::in_file("it unpacks to more than the limit of 512 MiB; save the sheet as CSV");
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    if archive
        .decompressed_size()
        .is_some_and(|size| size > MAX_UNPACKED_BYTES.into())
    {
        return Err(too_large());
    }
    let mut remaining = MAX_UNPACKED_BYTES;
    for index in 0..archive.len() {
        let mut entry = archive
            .by_index(index)
            .map_err(damaged)?
            .take(remaining + 1);
        let unpacked = io::copy(&mut entry, &mut io::sink()).map_err(damaged)?;
        remaining = remaining.checked_sub(unpacked).ok_or_else(too_large)?;
    }
    Ok(())
}

/// Refuses a formula that has no stored result. Programs write such cells, and they would read as
/// empty.
fn refuse_uncalculated(workbook: &mut Xlsx<Cursor<&[u8]>>, sheet: &str) -> Result<(), Problem> {
    let mut reader = workbook.worksheet_cells_reader(sheet).map_err(damaged)?;
    while let Some(cell) = reader.next_cell_with_formula().map_err(damaged)? {
        if cell.value == DataRef::Empty && cell.formula.is_some() {
            let (row_index, column_index) = cell.pos;
            let problem = format!(
                "column {} has a formula with no result; save the file from a spreadsheet",
                u64::from(column_index) + 1
            );
            return Err(Problem::on_line(row_index as usize + 1, problem));
        }
    }
    Ok(())
}

fn choose_sheet(
    workbook: &mut Xlsx<Cursor<&[u8]>>,
    wanted: Option<&str>,
) -> Result<String, Problem> {
    let sheets: Vec<_> = workbook
        .sheets_metadata()
        .iter()
        .filter(|sheet| sheet.typ == SheetType::WorkSheet)
        .cloned()
        .collect();
    let mut names: Vec<String> = sheets.iter().map(|sheet| sheet.name.clone()).collect();
    if let Some(wanted) = wanted {
        let found = names
            .iter()
            .find(|name| csf_core::internal::text::same_name(name, wanted))
            .cloned();
        return found.ok_or_else(|| {
            Problem::in_file(format!(
                "it has no sheet {wanted:?}, only {}",
                names.join(", ")
            ))
        });
    }
    names.clear();
    for sheet in sheets
        .into_iter()
        .filter(|sheet| sheet.visible == SheetVisible::Visible)
    {
        let mut reader = workbook
            .worksheet_cells_reader(&sheet.name)
            .map_err(damaged)?;
        while let Some(cell) = reader.next_cell().map_err(damaged)? {
            if *cell.get_value() != DataRef::Empty {
                names.push(sheet.name);
                break;
            }
        }
    }
    match names.len() {
        0 => Err(Problem::in_file("all its sheets are empty")),
        1 => Ok(names.remove(0)),
        _ => Err(Problem::in_file(format!(
            "it has the sheets {}; name one with --sheet",
            names.join(", ")
        ))),
    }
}

/// Returns a cell as the spreadsheet shows it, with whole numbers padded to `width` digits. The
/// error is the cell's own, such as `#DIV/0!`.
fn cell_text(value: &DataRef<'_>, width: usize) -> Result<String, String> {
    Ok(match value {
        DataRef::Empty => String::new(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.trim().into()
        }
        DataRef::SharedString(text) => text.trim().into(),
        DataRef::Bool(value) => value.to_string(),
        DataRef::Int(number) => format!("{number:0width$}"),
        DataRef::Float(number) => {
            // Excel shows 15 digits, and so hides that 0.1 + 0.2 is stored as 0.30000000000000004.
            let rounded: f64 = format!("{number:.14e}").parse().unwrap_or(*number);
            if number.fract() == 0.0 {
                format!("{number:0width$}")
            } else {
                rounded.to_string()
            }
        }
        DataRef::DateTime(time) => match time.as_datetime().filter(|_| time.is_datetime()) {
            Some(moment) if time.as_f64() < 1.0 => moment.time().to_string(),
            Some(moment) if time.as_f64().fract() == 0.0 => moment.date().to_string(),
            Some(moment) => moment.to_string(),
            None => time.as_f64().to_string(),
        },
        DataRef::Error(error) => return Err(error.to_string()),
    })
}
