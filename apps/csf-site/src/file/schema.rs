//! The JSON Schema of the site file, with which editors complete and check it.

use crate::layout::{Count, Key, Layout, Nesting, ValueType};
use crate::section::Section;
use csf_core::internal::tables::TableSpec;
use serde_json::{Map, Value, json};
use std::sync::Arc;

pub(crate) fn schema(sections: &[Arc<dyn Section>], specs: &[&'static TableSpec]) -> Value {
    let layouts = sections.iter().map(|section| section.layout());
    let mut properties: Map<_, _> = layouts
        .map(|layout| (layout.name.into(), section(layout)))
        .collect();
    let mut tables = closed_object(
        specs
            .iter()
            .map(|spec| (spec.name().into(), table(spec)))
            .collect(),
    );
    tables["description"] =
        "Rows that the other sections cannot say. Each list replaces its table's other rows."
            .into();
    properties.insert("tables".into(), tables);
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "CSF site file",
        "type": "object",
        "additionalProperties": false,
        "properties": properties,
    })
}

fn closed_object(properties: Map<String, Value>) -> Value {
    json!({"type": "object", "additionalProperties": false, "properties": properties})
}

fn section(layout: &Layout) -> Value {
    let object = match layout.keys {
        [only] if layout.is_flat => key(only),
        keys => closed_object(
            keys.iter()
                .map(|known| (known.name.into(), key(known)))
                .collect(),
        ),
    };
    json!({"description": layout.about, "type": "object", "additionalProperties": object})
}

fn key(key: &Key) -> Value {
    let one = match key.value_type {
        ValueType::Text | ValueType::Template => json!({"type": "string"}),
        ValueType::Number => json!({"type": "integer", "minimum": 0}),
        ValueType::TextOrNumber => json!({"type": ["string", "integer"]}),
        ValueType::TextOrFlag => json!({"type": ["string", "boolean"]}),
    };
    let values = match key.count {
        Count::One => one,
        Count::OneOrMore => json!({"anyOf": [one, {"type": "array", "items": one, "minItems": 1}]}),
        Count::Any => json!({"anyOf": [one, {"type": "array", "items": one}]}),
    };
    let table = json!({"type": "object", "additionalProperties": values});
    let mut schema = match key.nesting {
        Nesting::Never => values,
        Nesting::Allowed => json!({"anyOf": [values, table]}),
        Nesting::Always => table,
    };
    schema["description"] = key.about.into();
    schema
}

fn table(spec: &TableSpec) -> Value {
    let row = json!({
        "type": "object",
        "propertyNames": {"enum": spec.columns()},
        "additionalProperties": {"type": ["string", "integer"]},
    });
    let mut table = closed_object(Map::from_iter([(
        "rows".into(),
        json!({"type": "array", "items": row}),
    )]));
    table["required"] = json!(["rows"]);
    table
}
