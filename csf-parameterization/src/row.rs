use crate::ParameterizationError;
use crate::choices::Choice;
use csf_core::Secret;
use csf_core::internal::tables;
use csf_core::internal::tables::TableSpec;
use csf_core::internal::text::{cut, nearest, same_name};
use csf_data_access::internal::TextRow;
use serde::{Serialize, Serializer};

pub(crate) const PASSWORD: &str = "password";

/// Which of the three tables is meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ParameterKind {
    /// `param_publish_table`
    Publish,
    /// `param_subscribe_table`
    Subscribe,
    /// `param_values`
    Value,
}

impl ParameterKind {
    pub(crate) const PROFILES: [Self; 2] = [Self::Publish, Self::Subscribe];

    pub(crate) fn spec(self) -> &'static TableSpec {
        match self {
            Self::Publish => &tables::PUBLISH_PROFILES,
            Self::Subscribe => &tables::SUBSCRIBE_PROFILES,
            Self::Value => &tables::VALUES,
        }
    }
}

impl std::fmt::Display for ParameterKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Publish => "publish profile",
            Self::Subscribe => "subscribe profile",
            Self::Value => "value",
        })
    }
}

/// One row as text, by the default names of its columns. It serializes as an object.
///
/// `Debug` never shows the password. Everything else shows what the row holds, which is a mask
/// unless the row came from [`ParameterStore::reveal`](crate::ParameterStore::reveal).
#[derive(Clone, PartialEq)]
pub struct ParameterRow {
    pub(crate) kind: ParameterKind,
    cells: Vec<Option<String>>,
}

impl ParameterRow {
    pub(crate) fn new(kind: ParameterKind, key: &str) -> Self {
        let mut cells = vec![None; kind.spec().columns().len()];
        cells[0] = Some(key.trim().into());
        Self { kind, cells }
    }

    pub(crate) fn read(kind: ParameterKind, row: TextRow<'_>) -> Self {
        Self {
            kind,
            cells: row.cells().map(|cell| cell.map(String::from)).collect(),
        }
    }

    /// The row with this key. One in another letter case will do if there is no exact one.
    pub(crate) fn find<'a>(
        kind: ParameterKind,
        rows: impl Iterator<Item = TextRow<'a>>,
        key: &str,
    ) -> Result<Self, ParameterizationError> {
        let (exact, other): (Vec<_>, Vec<_>) = rows
            .filter(|row| same_name(row.trimmed(0), key))
            .partition(|row| row.trimmed(0) == key.trim());
        match if exact.is_empty() { other } else { exact }[..] {
            [] => Err(ParameterizationError::NotFound {
                kind,
                key: cut(key, 100).into(),
            }),
            [row] => Ok(Self::read(kind, row)),
            [row, ..] => {
                Err(Self::read(kind, row).bad("key", "several rows have it; delete all but one"))
            }
        }
    }

    /// Its key.
    pub fn key(&self) -> &str {
        self.text("key")
    }

    /// The cell of a column, by its default name.
    pub fn get(&self, column: &str) -> Option<&str> {
        self.cells().find(|(name, _)| same_name(name, column))?.1
    }

    /// Each column's default name with its cell.
    pub fn cells(&self) -> impl Iterator<Item = (&'static str, Option<&str>)> {
        self.kind
            .spec()
            .columns()
            .iter()
            .copied()
            .zip(self.cells.iter().map(Option::as_deref))
    }

    /// Gives the column's default name. Empty is NULL, except in a named value.
    pub(crate) fn set(
        &mut self,
        column: &str,
        text: &str,
    ) -> Result<&'static str, ParameterizationError> {
        let columns = self.kind.spec().columns();
        let Some(at) = columns.iter().position(|name| same_name(name, column)) else {
            let nearest = nearest(column, columns.iter().copied()).unwrap_or_default();
            return Err(self.bad(
                &cut(column, 40),
                format!("there is no such column; the nearest is {nearest}"),
            ));
        };
        self.cells[at] =
            (!text.is_empty() || self.kind == ParameterKind::Value).then(|| text.into());
        Ok(columns[at])
    }

    /// The stored password, sealed or clear. Only the padding of a fixed-width column is taken off.
    pub(crate) fn password(&self) -> Option<&str> {
        self.get(PASSWORD)
            .map(|stored| stored.trim_end_matches(' '))
            .filter(|stored| !stored.is_empty())
    }

    pub(crate) fn masked(mut self) -> Self {
        if self.password().is_some() {
            let _ = self.set(PASSWORD, Secret::MASK);
        }
        self
    }

    pub(crate) fn text(&self, column: &str) -> &str {
        self.get(column).unwrap_or_default().trim()
    }

    pub(crate) fn optional(&self, column: &str) -> Option<String> {
        Some(self.text(column))
            .filter(|text| !text.is_empty())
            .map(String::from)
    }

    /// `None` for an empty cell.
    pub(crate) fn parsed<T>(
        &self,
        column: &str,
        allowed: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ParameterizationError> {
        let refused = |text: &str| {
            self.bad(
                column,
                format!("{:?} is not allowed; use {allowed}", cut(text, 60)),
            )
        };
        self.optional(column)
            .map(|text| parse(&text).ok_or_else(|| refused(&text)))
            .transpose()
    }

    pub(crate) fn choice<T: Choice>(
        &self,
        column: &str,
    ) -> Result<Option<T>, ParameterizationError> {
        let allowed: Vec<_> = T::ALL.iter().map(|(_, spelling)| *spelling).collect();
        let parse = |text: &str| {
            T::ALL
                .iter()
                .find(|(_, spelling)| same_name(spelling, text))
                .map(|(choice, _)| *choice)
        };
        self.parsed(column, &format!("one of {}", allowed.join(", ")), parse)
    }

    pub(crate) fn bad(&self, column: &str, problem: impl Into<String>) -> ParameterizationError {
        ParameterizationError::BadRow {
            kind: self.kind,
            key: self.key().into(),
            column: column.into(),
            problem: problem.into(),
        }
    }
}

impl std::fmt::Debug for ParameterRow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_map()
            .entries(self.clone().masked().cells())
            .finish()
    }
}

impl Serialize for ParameterRow {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.cells())
    }
}
