//! Matching a file's columns to a table's, and converting cells to the form that the table stores.

use crate::sql::{ColumnExt, TableExt};
use crate::table_file::TableFile;
use crate::text_table::TextTable;
use crate::{Column, DataAccessError, Table};
use csf_core::internal::text::{flag, truncate, whole_number};
use std::borrow::Cow;

#[derive(Clone, Copy, PartialEq)]
enum FieldKind {
    Text,
    /// One of the framework's names, which match in any letter case.
    Name,
    /// One of the framework's numbers, which a site may hold as text.
    Code,
    Integer,
    Flag,
    Password,
}

/// One column of the file, and the table column that it fills.
pub(super) struct Field<'a> {
    pub(super) column: &'a Column,
    kind: FieldKind,
    /// Whether an empty cell is stored as NULL, rather than as empty text.
    empty_is_null: bool,
    is_required: bool,
}

/// The table column for each of the file's columns, in the file's order.
pub(super) struct ColumnMapping<'a> {
    pub(super) table: &'a Table,
    pub(super) fields: Vec<Field<'a>>,
    /// The positions of the key in `fields`. It is empty if rows are compared whole.
    pub(super) key: Vec<usize>,
}

pub(super) fn position_in(file: &TableFile, name: &str) -> Result<usize, DataAccessError> {
    file.rows()
        .column(name)
        .ok_or_else(|| missing_column(file, name))
}

fn header_problem(file: &TableFile, problem: String) -> DataAccessError {
    DataAccessError::invalid(
        format!("{}, line {}", file.name(), file.header_line()),
        problem,
    )
}

fn missing_column(file: &TableFile, name: &str) -> DataAccessError {
    header_problem(
        file,
        format!(
            "the header has no column {name}; it has {}",
            truncate(&file.rows().columns().join(", "), 400)
        ),
    )
}

/// Returns the canonical spelling of an integer: `-4` stays `-4`, and `4.0` becomes `4`.
fn integer(text: &str) -> Option<String> {
    let text = text.trim();
    let number = if let Ok(number) = text.parse::<i64>() {
        number
    } else if let Some(digits) = text.strip_prefix('-') {
        -i64::from(whole_number(digits)?)
    } else {
        i64::from(whole_number(text)?)
    };
    Some(number.to_string())
}

impl<'a> Field<'a> {
    fn new(table: &Table, column: &'a Column) -> Self {
        let framework = table.spec().zip(column.default_name());
        let kind = match framework {
            Some((spec, name)) if spec.numbers().contains(&name) => FieldKind::Code,
            Some((_, "log_level_flag")) => FieldKind::Flag,
            Some((_, "password")) => FieldKind::Password,
            Some((spec, name)) if spec.key().contains(&name) && name != "key" => FieldKind::Name,
            _ if column.is_integer() => FieldKind::Integer,
            _ => FieldKind::Text,
        };
        let empty_is_null = !column.is_text() || framework.is_some() && column.is_nullable();
        let is_required = !column.is_nullable() && (empty_is_null || kind == FieldKind::Flag);
        Self {
            column,
            kind,
            empty_is_null,
            is_required,
        }
    }

    /// Makes the field required, as a part of the key. The exceptions are a route's message code
    /// and severity, where an empty cell matches any.
    fn make_key(&mut self, table: &Table) {
        let is_route = table.spec() == Some(&csf_core::internal::tables::ROUTES);
        let name = self.column.default_name().unwrap_or_default();
        let allows_wildcard = is_route && name.starts_with("msg_");
        self.is_required |= !allows_wildcard;
    }

    fn clean<'c>(&self, cell: &'c str) -> Result<Option<Cow<'c, str>>, String> {
        let unusable = |expected| format!("{:?} is not {expected}", truncate(cell, 60));
        let cleaned: Cow<'c, str> = match self.kind {
            _ if cell.is_empty() && self.is_required => return Err("it must not be empty".into()),
            _ if cell.is_empty() => return Ok((!self.empty_is_null).then_some(cell.into())),
            // A site that holds `0004` as text has other readers that expect the zeros.
            FieldKind::Code if self.column.is_text() && cell.parse::<u32>().is_ok() => cell.into(),
            FieldKind::Code => whole_number(cell)
                .ok_or_else(|| unusable("a whole number"))?
                .to_string()
                .into(),
            FieldKind::Integer => integer(cell)
                .ok_or_else(|| unusable("a whole number"))?
                .into(),
            FieldKind::Flag => match flag(cell) {
                Some(true) => "Y".into(),
                Some(false) => "N".into(),
                None => return Err(unusable("Y or N")),
            },
            FieldKind::Text | FieldKind::Name | FieldKind::Password => cell.into(),
        };
        if let Some(max_chars) = self.column.max_chars()
            && cleaned.chars().count() > max_chars
        {
            return Err(format!(
                "it is longer than the column's {max_chars} characters"
            ));
        }
        Ok(Some(cleaned))
    }

    /// Returns a form of the cell that is equal for any two cells that mean the same.
    pub(super) fn normalize<'c>(&self, cell: Option<&'c str>, is_key: bool) -> Cow<'c, str> {
        let cell = cell.unwrap_or_default();
        match self.kind {
            FieldKind::Code | FieldKind::Integer => integer(cell).map_or(cell.into(), Cow::Owned),
            FieldKind::Flag => match flag(cell) {
                Some(true) => "Y".into(),
                Some(false) => "N".into(),
                None => cell.into(),
            },
            FieldKind::Name => cell.trim().to_uppercase().into(),
            _ if is_key => cell.trim().into(),
            _ => cell.into(),
        }
    }

    /// Returns the cell as a report shows it: quoted and truncated, or masked if it is a password.
    pub(super) fn display(&self, cell: Option<&str>) -> String {
        match cell.unwrap_or_default() {
            cell if self.kind == FieldKind::Password && !cell.is_empty() => {
                csf_core::Secret::MASK.into()
            }
            cell => format!("{:?}", truncate(cell, 60)),
        }
    }
}

impl<'a> ColumnMapping<'a> {
    pub(super) fn new(
        table: &'a Table,
        file: &TableFile,
        key: &[String],
    ) -> Result<Self, DataAccessError> {
        let mut fields = Vec::<Field<'_>>::new();
        for name in file.rows().columns() {
            let column = table
                .column(name)
                .map_err(|error| header_problem(file, error.to_string()))?;
            if fields
                .iter()
                .any(|field| field.column.name() == column.name())
            {
                return Err(header_problem(
                    file,
                    format!("two columns stand for {}", column.name()),
                ));
            }
            fields.push(Field::new(table, column));
        }
        let names: Vec<&str> = match table.spec() {
            _ if !key.is_empty() => key.iter().map(String::as_str).collect(),
            Some(spec) => spec.key().into(),
            None => table.primary_key().into_iter().map(Column::name).collect(),
        };
        let position = |name: &str| {
            let column = table.column(name)?.name();
            fields
                .iter()
                .position(|field| field.column.name() == column)
                .ok_or_else(|| missing_column(file, column))
        };
        let key = names
            .into_iter()
            .map(position)
            .collect::<Result<Vec<_>, _>>()?;
        for position in &key {
            fields[*position].make_key(table);
        }
        Ok(Self { table, fields, key })
    }

    /// Returns the positions of the fields that are not part of the key.
    pub(super) fn value_positions(&self) -> impl Iterator<Item = usize> {
        (0..self.fields.len()).filter(|position| !self.key.contains(position))
    }

    pub(super) fn names(&self) -> Vec<&'a str> {
        self.fields
            .iter()
            .map(|field| field.column.name())
            .collect()
    }

    pub(super) fn clean(&self, file: &TableFile) -> Result<TextTable, DataAccessError> {
        let mut cleaned = TextTable::new(self.names());
        let mut cells = Vec::new();
        for (index, row) in file.rows().rows().enumerate() {
            for (field, cell) in self.fields.iter().zip(row.cells()) {
                let place = || {
                    format!(
                        "{}, line {}, column {}",
                        file.name(),
                        file.line(index),
                        field.column.name()
                    )
                };
                match field.clean(cell.unwrap_or_default()) {
                    Ok(cell) => cells.push(cell),
                    Err(problem) => return Err(DataAccessError::invalid(place(), problem)),
                }
            }
            cleaned.push(cells.drain(..))?;
        }
        Ok(cleaned)
    }
}

/// Cleaning single cells, for the console's table editor.
pub trait CleanCells {
    /// Returns a cell as an import would store it. `None` stands for NULL.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::InvalidData`] if the cell is empty but required, is too long, or
    /// is not the number or flag that the column holds.
    fn clean_cell(&self, column: &Column, cell: &str) -> Result<Option<String>, DataAccessError>;
}

impl CleanCells for Table {
    fn clean_cell(&self, column: &Column, cell: &str) -> Result<Option<String>, DataAccessError> {
        let is_key = match self.spec() {
            Some(spec) => column
                .default_name()
                .is_some_and(|name| spec.key().contains(&name)),
            None => self
                .primary_key()
                .iter()
                .any(|key| key.name() == column.name()),
        };
        let mut field = Field::new(self, column);
        if is_key {
            field.make_key(self);
        }
        let invalid =
            |problem| DataAccessError::invalid(format!("column {}", column.name()), problem);
        Ok(field.clean(cell.trim()).map_err(invalid)?.map(String::from))
    }
}
