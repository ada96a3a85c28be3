//! From a document to text.

use crate::document::{Document, Object, TableRows};
use crate::layout::{Count, Key, Layout, ValueType};
use crate::section::Section;
use crate::tables::Row;
use csf_core::internal::text::whole_number;
use std::sync::Arc;

/// A longer list gets a line for each item.
const MAX_LIST_CHARS: usize = 90;

const TABLES_COMMENT: &str = "\
# What the sections above cannot say follows as rows. Each list replaces the other rows of its table,
# except for those of the objects that `csf apply` or the console has made.
";

pub(crate) fn print(sections: &[Arc<dyn Section>], document: &Document) -> String {
    let mut paragraphs = Vec::new();
    for section in sections {
        let layout = section.layout();
        let objects = document.objects(layout.name);
        if !layout.is_flat {
            paragraphs.extend(objects.iter().map(|object| print_object(layout, object)));
        } else if !objects.is_empty() {
            let mut text = format!("[{}]\n", layout.name);
            for object in objects {
                let value = object.settings.first().map_or("", |setting| &setting.value);
                text += &format!("{} = {}\n", key(&object.name), string(value));
            }
            paragraphs.push(text);
        }
    }
    if !document.tables.is_empty() {
        paragraphs.push(TABLES_COMMENT.into());
    }
    paragraphs.extend(document.tables.iter().map(print_table));
    paragraphs.join("\n")
}

fn print_object(layout: &Layout, object: &Object) -> String {
    let mut text = format!("[{}.{}]\n", layout.name, key(&object.name));
    let groups = object.grouped();
    for known in layout.keys {
        let mut nested = Vec::new();
        for (name, values) in &groups {
            match name.split_once('.') {
                Some((outer, inner)) if outer == known.name => {
                    nested.push(format!(
                        "{} = {}",
                        key(inner),
                        print_values(known, values, usize::MAX)
                    ));
                }
                _ if *name == known.name => {
                    text += &format!("{name} = {}\n", print_values(known, values, MAX_LIST_CHARS))
                }
                _ => {}
            }
        }
        if !nested.is_empty() {
            text += &format!("{} = {{ {} }}\n", known.name, nested.join(", "));
        }
    }
    text
}

fn print_values(key: &Key, values: &[&str], max_chars: usize) -> String {
    let takes_numbers = matches!(key.value_type, ValueType::Number | ValueType::TextOrNumber);
    let print = |value: &&str| match whole_number(value) {
        Some(number) if takes_numbers && number.to_string() == *value => number.to_string(),
        _ => string(value),
    };
    let items: Vec<_> = values.iter().map(print).collect();
    let line = items.join(", ");
    match (values, key.count) {
        ([""], Count::Any) => "[]".into(),
        ([_], Count::One | Count::OneOrMore) => line,
        _ if line.len() <= max_chars => format!("[{line}]"),
        _ => long_list(&items),
    }
}

fn long_list(items: &[String]) -> String {
    let lines: String = items.iter().map(|item| format!("    {item},\n")).collect();
    format!("[\n{lines}]")
}

fn print_table(table: &TableRows) -> String {
    let rows: Vec<_> = table.rows.iter().map(print_row).collect();
    let rows = if rows.is_empty() {
        "[]".into()
    } else {
        long_list(&rows)
    };
    format!("[tables.{}]\nrows = {rows}\n", table.spec.name())
}

fn print_row(row: &Row) -> String {
    let mut cells = Vec::new();
    for (column, cell) in row.named() {
        let Some(cell) = cell else {
            continue;
        };
        let value = match whole_number(cell) {
            Some(number) if row.spec.numbers().contains(&column) => number.to_string(),
            _ => string(cell.trim_end_matches(' ')),
        };
        cells.push(format!("{column} = {value}"));
    }
    format!("{{ {} }}", cells.join(", "))
}

fn key(name: &str) -> String {
    let is_bare = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    if !name.is_empty() && name.bytes().all(is_bare) {
        name.into()
    } else {
        string(name)
    }
}

/// A JSON string is a TOML string too, but for the one control character that JSON leaves as it is.
fn string(text: &str) -> String {
    serde_json::Value::from(text)
        .to_string()
        .replace('\u{7f}', "\\u007f")
}
