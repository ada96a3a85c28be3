//! An array of objects, or one object a line. Numbers keep their spelling.

use super::shape::Builder;
use super::{MAX_COLUMNS, Problem};
use crate::text_table::position;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::borrow::Cow;

/// Returns true if the text starts like JSON.
pub(super) fn looks_like_json(text: &str) -> bool {
    let mut start = text.chars().filter(|character| !character.is_whitespace());
    matches!(
        (start.next(), start.next()),
        (Some('['), Some('{' | ']' | '[' | '"')) | (Some('{'), Some('"'))
    )
}

/// An object's members in order, repeated names included.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object for each row")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

pub(super) fn read(text: &str, builder: &mut Builder<'_>) -> Result<(), Problem> {
    let objects: Result<Vec<&RawValue>, _> = if text.trim_start().starts_with('[') {
        serde_json::from_str(text)
    } else {
        serde_json::Deserializer::from_str(text)
            .into_iter()
            .collect()
    };
    let objects =
        objects.map_err(|error| Problem::in_file(format!("it is not valid JSON: {error}")))?;
    // A first pass collects the names, since a later object may bring a new column.
    let mut names = Vec::new();
    for (number, object) in (1..).zip(&objects) {
        read_object(number, object, &mut names)?;
    }
    if !names.is_empty() {
        builder.set_header(names.clone())?;
    }
    for (number, object) in (1..).zip(&objects) {
        builder.push(number, &read_object(number, object, &mut names)?)?;
    }
    Ok(())
}

/// Returns an object's cells in the order of `names`, to which it adds any new name.
fn read_object<'a>(
    row_number: usize,
    object: &'a RawValue,
    names: &mut Vec<String>,
) -> Result<Vec<Cow<'a, str>>, Problem> {
    let problem = |text: String| Problem::in_file(format!("row {row_number}: {text}"));
    let Members(members) =
        serde_json::from_str(object.get()).map_err(|_| problem("it is not an object".into()))?;
    let mut cells = vec![None; names.len()];
    for (name, value) in members {
        let column = match position(names.iter().map(String::as_str), &name) {
            Some(column) => column,
            None => {
                names.push(name.trim().into());
                cells.push(None);
                names.len() - 1
            }
        };
        if names.len() > MAX_COLUMNS {
            return Err(problem(format!(
                "it has more than the limit of {MAX_COLUMNS} columns"
            )));
        }
        let Some(text) = cell(value) else {
            return Err(problem(format!(
                "{name} is not text, a number, a boolean or null"
            )));
        };
        if cells[column].replace(text).is_some() {
            return Err(problem(format!("{name} is given twice")));
        }
    }
    Ok(cells.into_iter().map(Option::unwrap_or_default).collect())
}

/// Converts a value to a cell, or returns `None` for an object or array. A string is not trimmed,
/// since JSON says exactly what it holds.
fn cell(value: &RawValue) -> Option<Cow<'_, str>> {
    match value.get() {
        "null" => Some("".into()),
        text if text.starts_with('"') => serde_json::from_str::<String>(text).ok().map(Cow::Owned),
        text if text.starts_with(['{', '[']) => None,
        text => Some(text.into()),
    }
}
