//! What each column of a file means to its table, and its cells as that table holds them.

use crate::sql::{ColumnExt, TableExt};
use crate::table_file::TableFile;
use crate::text_table::TextTable;
use crate::{Column, DataAccessError, Table};
use csf_core::internal::text::{cut, flag, whole_number};
use std::borrow::Cow;

#[derive(Clone, Copy, PartialEq)]
enum Meaning {
    Text,
    /// One of the framework's names, which match in any letter case.
    Name,
    /// One of the framework's numbers, which a site may hold as text.
    Code,
    Integer,
    Flag,
    Password,
}

pub(super) struct Field<'a> {
    pub(super) column: &'a Column,
    meaning: Meaning,
    /// What an empty cell becomes.
    empty_is_null: bool,
    is_required: bool,
}

/// The file's columns, in its order.
pub(super) struct Layout<'a> {
    pub(super) table: &'a Table,
    pub(super) fields: Vec<Field<'a>>,
    /// Positions in `fields`; none if rows are compared whole.
    pub(super) key: Vec<usize>,
}

pub(super) fn position_in(file: &TableFile, name: &str) -> Result<usize, DataAccessError> {
    file.rows().column(name).ok_or_else(|| lacks(file, name))
}

fn header_problem(file: &TableFile, problem: String) -> DataAccessError {
    DataAccessError::invalid(
        format!("{}, line {}", file.name(), file.header_line()),
        problem,
    )
}

fn lacks(file: &TableFile, name: &str) -> DataAccessError {
    header_problem(
        file,
        format!(
            "the header has no column {name}; it has {}",
            cut(&file.rows().columns().join(", "), 400)
        ),
    )
}

/// `-4` and `4.0` as `-4` and `4`.
fn integer(text: &str) -> Option<String> {
    text.trim()
        .parse::<i64>()
        .ok()
        .or_else(|| {
            let (sign, digits) = text
                .trim()
                .strip_prefix('-')
                .map_or((1, text), |digits| (-1, digits));
            Some(sign * i64::from(whole_number(digits)?))
        })
        .map(|number| number.to_string())
}

impl<'a> Field<'a> {
    fn new(table: &Table, column: &'a Column) -> Self {
        let framework = table.spec().zip(column.default_name());
        let meaning = match framework {
            Some((spec, name)) if spec.numbers().contains(&name) => Meaning::Code,
            Some((_, "log_level_flag")) => Meaning::Flag,
            Some((_, "password")) => Meaning::Password,
            Some((spec, name)) if spec.key().contains(&name) && name != "key" => Meaning::Name,
            _ if column.is_integer() => Meaning::Integer,
            _ => Meaning::Text,
        };
        let empty_is_null = !column.is_text() || framework.is_some() && column.is_nullable();
        let is_required = !column.is_nullable() && (empty_is_null || meaning == Meaning::Flag);
        Self {
            column,
            meaning,
            empty_is_null,
            is_required,
        }
    }

    /// In a route, an empty code or severity stands for any.
    fn make_key(&mut self, table: &Table) {
        let is_route = table.spec() == Some(&csf_core::internal::tables::ROUTES);
        self.is_required |= !(is_route
            && self
                .column
                .default_name()
                .is_some_and(|name| name.starts_with("msg_")));
    }

    fn clean<'c>(&self, cell: &'c str) -> Result<Option<Cow<'c, str>>, String> {
        let unusable = |expected| format!("{:?} is not {expected}", cut(cell, 60));
        let cleaned = match self.meaning {
            _ if cell.is_empty() && self.is_required => return Err("it must not be empty".into()),
            _ if cell.is_empty() => return Ok((!self.empty_is_null).then_some(cell.into())),
            // A site that holds `0004` as text has other readers that expect the zeros.
            Meaning::Code if self.column.is_text() && cell.parse::<u32>().is_ok() => cell.into(),
            Meaning::Code => whole_number(cell)
                .ok_or_else(|| unusable("a whole number"))?
                .to_string()
                .into(),
            Meaning::Integer => integer(cell)
                .ok_or_else(|| unusable("a whole number"))?
                .into(),
            Meaning::Flag => Cow::from(if flag(cell).ok_or_else(|| unusable("Y or N"))? {
                "Y"
            } else {
                "N"
            }),
            Meaning::Text | Meaning::Name | Meaning::Password => cell.into(),
        };
        match self
            .column
            .max_chars()
            .filter(|longest| cleaned.chars().count() > *longest)
        {
            Some(longest) => Err(format!(
                "it is longer than the column's {longest} characters"
            )),
            None => Ok(Some(cleaned)),
        }
    }

    /// The same for two cells that mean the same.
    pub(super) fn comparable<'c>(&self, cell: Option<&'c str>, is_key: bool) -> Cow<'c, str> {
        let cell = cell.unwrap_or_default();
        match self.meaning {
            Meaning::Code | Meaning::Integer => integer(cell).map_or(cell.into(), Cow::Owned),
            Meaning::Flag => flag(cell)
                .map_or(cell, |is_set| if is_set { "Y" } else { "N" })
                .into(),
            Meaning::Name => cell.trim().to_uppercase().into(),
            _ if is_key => cell.trim().into(),
            _ => cell.into(),
        }
    }

    pub(super) fn shown(&self, cell: Option<&str>) -> String {
        match cell.unwrap_or_default() {
            cell if self.meaning == Meaning::Password && !cell.is_empty() => {
                csf_core::Secret::MASK.into()
            }
            cell => format!("{:?}", cut(cell, 60)),
        }
    }
}

impl<'a> Layout<'a> {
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
                .ok_or_else(|| lacks(file, column))
        };
        let key = names
            .into_iter()
            .map(position)
            .collect::<Result<Vec<_>, _>>()?;
        key.iter().for_each(|at| fields[*at].make_key(table));
        Ok(Self { table, fields, key })
    }

    pub(super) fn names(&self) -> Vec<&'a str> {
        self.fields
            .iter()
            .map(|field| field.column.name())
            .collect()
    }

    pub(super) fn clean(&self, file: &TableFile) -> Result<TextTable, DataAccessError> {
        let (mut cleaned, mut cells) = (TextTable::new(self.names()), Vec::new());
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
                cells.push(
                    field
                        .clean(cell.unwrap_or_default())
                        .map_err(|problem| DataAccessError::invalid(place(), problem))?,
                );
            }
            cleaned.push(cells.drain(..))?;
        }
        Ok(cleaned)
    }
}

/// Cleaning single cells, for the console's table editor.
pub trait CleanCells {
    /// A cell as an import would store it.
    fn cleaned(&self, column: &Column, cell: &str) -> Result<Option<String>, DataAccessError>;
}

impl CleanCells for Table {
    fn cleaned(&self, column: &Column, cell: &str) -> Result<Option<String>, DataAccessError> {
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
