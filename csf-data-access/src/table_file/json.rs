//! An array of objects, or one object a line. Numbers keep their spelling.

use super::shape::Builder;
use super::{MOST_COLUMNS, Problem};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::borrow::Cow;

pub(super) fn looks_like(text: &str) -> bool {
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
        objects.map_err(|error| Problem(None, format!("it is not valid JSON: {error}")))?;
    let mut names = Vec::<String>::new();
    // Twice, since a later object may bring a new column.
    for is_second_pass in [false, true] {
        for (number, object) in (1..).zip(&objects) {
            let problem = |text: String| Problem(None, format!("row {number}: {text}"));
            let members: Members<'_> = serde_json::from_str(object.get())
                .map_err(|_| problem("it is not an object".into()))?;
            let mut cells = vec![None; names.len()];
            for (name, value) in members.0 {
                let column = crate::text_table::position(names.iter().map(String::as_str), &name)
                    .unwrap_or(names.len());
                if column == names.len() {
                    names.push(name.trim().into());
                    cells.push(None);
                }
                if names.len() > MOST_COLUMNS {
                    return Err(problem(format!(
                        "it has more than the limit of {MOST_COLUMNS} columns"
                    )));
                }
                let text = cell(value).ok_or_else(|| {
                    problem(format!("{name} is not text, a number, a boolean or null"))
                })?;
                if cells[column].replace(text).is_some() {
                    return Err(problem(format!("{name} is given twice")));
                }
            }
            if is_second_pass {
                builder.push(
                    number,
                    &cells
                        .into_iter()
                        .map(Option::unwrap_or_default)
                        .collect::<Vec<_>>(),
                )?;
            }
        }
        if !is_second_pass && !names.is_empty() {
            builder.set_header(names.clone())?;
        }
    }
    Ok(())
}

/// JSON says exactly what a string holds, so its padding stays.
fn cell(value: &RawValue) -> Option<Cow<'_, str>> {
    match value.get() {
        "null" => Some("".into()),
        text if text.starts_with('"') => serde_json::from_str::<String>(text).ok().map(Cow::Owned),
        text if text.starts_with(['{', '[']) => None,
        text => Some(text.into()),
    }
}
