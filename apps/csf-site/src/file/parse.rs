//! From text to a document. Each problem is reported with its line, and the rest is still read.

use crate::document::{Document, Object, Setting, TableRows};
use crate::error::Problem;
use crate::layout::{Count, Key, Layout, Nesting, ValueType};
use crate::section::Section;
use crate::tables::Row;
use csf_core::internal::tables::TableSpec;
use csf_core::internal::text::{decode_unicode, nearest, same_name, truncate, whole_number};
use std::sync::Arc;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// The size of the largest site file.
pub const MAX_FILE_BYTES: usize = 32 << 20;
const MAX_SETTINGS_PER_OBJECT: usize = 5000;
/// The limit for a value of a section other than `[messages]` and `[tables]`.
const MAX_VALUE_BYTES: usize = 1000;

type Node<'a> = Spanned<DeValue<'a>>;

pub(crate) fn parse(
    sections: &[Arc<dyn Section>],
    specs: &[&'static TableSpec],
    bytes: &[u8],
    problems: &mut Vec<Problem>,
) -> Document {
    let text = match decode(bytes) {
        Ok(text) => text,
        Err(problem) => {
            problems.push(problem);
            return Document::default();
        }
    };
    let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let mut parser = Parser {
        line_ends,
        problems,
    };
    match DeTable::parse(&text) {
        Ok(root) => parser.document(root.get_ref(), sections, specs),
        Err(error) => {
            // The message does not quote the line, since the file may be arch.toml with its
            // secrets.
            let span = error.span().unwrap_or_default();
            let message = match (error.message(), text.get(span.clone())) {
                ("duplicate key", Some(key)) => format!("{} is given twice", truncate(key, 60)),
                (message, _) => format!("this is not TOML: {message}"),
            };
            parser
                .problems
                .push(Problem::new(Some(parser.line_at(span.start)), message));
            Document::default()
        }
    }
}

fn decode(bytes: &[u8]) -> Result<String, Problem> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Problem::new(
            None,
            "the file is larger than the limit of 32 MiB",
        ));
    }
    let Some(text) = decode_unicode(bytes) else {
        let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let line = valid.matches('\n').count() + 1;
        return Err(Problem::new(
            Some(line),
            "the file is not UTF-8; save it as UTF-8",
        ));
    };
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

struct Parser<'p> {
    /// The offset of each line break.
    line_ends: Vec<usize>,
    problems: &'p mut Vec<Problem>,
}

impl Parser<'_> {
    fn line_at(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|end| *end < offset) + 1
    }

    fn line_of<T>(&self, node: &Spanned<T>) -> Option<usize> {
        Some(self.line_at(node.span().start))
    }

    fn report<T>(&mut self, node: &Spanned<T>, message: String) {
        self.problems
            .push(Problem::new(self.line_of(node), message));
    }

    fn report_unknown<'k>(
        &mut self,
        name: &Spanned<impl AsRef<str>>,
        what: &str,
        known: impl Iterator<Item = &'k str>,
    ) {
        let given = truncate(name.get_ref().as_ref(), 60);
        let suggestion = nearest(&given, known).unwrap_or_default();
        self.report(
            name,
            format!("{given} is not {what}; the nearest known one is {suggestion}"),
        );
    }

    /// Returns the node as a table. `example` shows what was expected.
    fn table<'n, 't>(
        &mut self,
        node: &'n Node<'t>,
        example: impl FnOnce() -> String,
    ) -> Option<&'n DeTable<'t>> {
        let table = node.get_ref().as_table();
        if table.is_none() {
            self.report(node, format!("expected a table, as in {}", example()));
        }
        table
    }

    fn document(
        &mut self,
        root: &DeTable<'_>,
        sections: &[Arc<dyn Section>],
        specs: &[&'static TableSpec],
    ) -> Document {
        let mut document = Document::default();
        let layouts = || sections.iter().map(|section| section.layout());
        for (name, node) in root {
            let layout = layouts().find(|layout| layout.name == name.get_ref());
            if layout.is_none() && name.get_ref() != "tables" {
                let known = layouts().map(|layout| layout.name).chain(["tables"]);
                self.report_unknown(name, "a section", known);
                continue;
            }
            let entries = self.table(node, || format!("[{}.NAME]", name.get_ref()));
            for (name, node) in entries.into_iter().flatten() {
                match layout {
                    Some(layout) => {
                        if let Some(object) = self.object(layout, name, node) {
                            document.add(layout.name, object);
                        }
                    }
                    None => document.tables.extend(self.table_rows(specs, name, node)),
                }
            }
        }
        document
    }

    fn object(
        &mut self,
        layout: &Layout,
        name: &Spanned<impl AsRef<str>>,
        node: &Node<'_>,
    ) -> Option<Object> {
        let mut object = Object::new(name.get_ref().as_ref());
        object.line = self.line_of(name);
        if layout.is_flat {
            // The codes 0004 and 4 are one message.
            object.name = whole_number(&object.name).map_or(object.name, |code| code.to_string());
            let key = layout.keys.first()?;
            self.values(key, key.name, node, &mut object);
            return Some(object).filter(|object| !object.settings.is_empty());
        }
        for (name, node) in self.table(node, || format!("[{}.NAME]", layout.name))? {
            let Some(key) = layout.keys.iter().find(|key| key.name == name.get_ref()) else {
                let what = format!("a key of a {}", layout.noun);
                self.report_unknown(name, &what, layout.keys.iter().map(|key| key.name));
                continue;
            };
            let is_nested = key.nesting == Nesting::Always
                || key.nesting == Nesting::Allowed && node.get_ref().is_table();
            if is_nested {
                self.nested_values(key, key.name, node, &mut object);
            } else {
                self.values(key, key.name, node, &mut object);
            }
        }
        if object.settings.len() > MAX_SETTINGS_PER_OBJECT {
            self.report(name, format!("a {} may have 5,000 values", layout.noun));
            return None;
        }
        Some(object)
    }

    /// TOML reads the label `service.name` as a table in a table, unless it is in quotes.
    fn nested_values(&mut self, key: &Key, path: &str, node: &Node<'_>, object: &mut Object) {
        let entries = self.table(node, || format!("{} = {{ NAME = \"VALUE\" }}", key.name));
        for (name, node) in entries.into_iter().flatten() {
            let path = format!("{path}.{}", name.get_ref().trim());
            if node.get_ref().is_table() {
                self.nested_values(key, &path, node, object);
            } else {
                self.values(key, &path, node, object);
            }
        }
    }

    fn values(&mut self, key: &Key, name: &str, node: &Node<'_>, object: &mut Object) {
        let items = match node.get_ref().as_array() {
            Some(items) if key.count != Count::One => items.as_ref(),
            _ => std::slice::from_ref(node),
        };
        if items.is_empty() && key.count == Count::OneOrMore {
            self.report(node, format!("{name} needs at least one value"));
        } else if items.is_empty() {
            object.settings.push(Setting {
                name: name.into(),
                value: String::new(),
                line: self.line_of(node),
            });
        }
        for item in items {
            match value_text(key.value_type, item.get_ref()) {
                Ok(value) => object.settings.push(Setting {
                    name: name.into(),
                    value,
                    line: self.line_of(item),
                }),
                Err(expected) => {
                    self.report(item, format!("{} takes {expected}", truncate(name, 60)))
                }
            }
        }
    }

    fn table_rows(
        &mut self,
        specs: &[&'static TableSpec],
        name: &Spanned<impl AsRef<str>>,
        node: &Node<'_>,
    ) -> Option<TableRows> {
        let Some(spec) = specs
            .iter()
            .find(|spec| same_name(spec.name(), name.get_ref().as_ref()))
        else {
            self.report_unknown(
                name,
                "a table that a site file can hold",
                specs.iter().map(|spec| spec.name()),
            );
            return None;
        };
        let table = self.table(node, || "[tables.NAME]".into())?;
        for name in table.keys().filter(|name| name.get_ref() != "rows") {
            self.report_unknown(name, "a key of a table", ["rows"].into_iter());
        }
        let Some(items) = table.get("rows").and_then(|rows| rows.get_ref().as_array()) else {
            self.report(
                name,
                "a table needs a list, as in rows = [{ COLUMN = \"VALUE\" }]".into(),
            );
            return None;
        };
        let rows = items
            .iter()
            .filter_map(|item| self.row(spec, item))
            .collect();
        Some(TableRows {
            spec,
            line: self.line_of(name),
            rows,
        })
    }

    fn row(&mut self, spec: &'static TableSpec, node: &Node<'_>) -> Option<Row> {
        let mut row = Row::new(spec, &[]);
        for (name, node) in self.table(node, || "{ COLUMN = \"VALUE\" }".into())? {
            let Some(position) = spec
                .columns()
                .iter()
                .position(|column| same_name(column, name.get_ref()))
            else {
                self.report_unknown(
                    name,
                    &format!("a column of {}", spec.name()),
                    spec.columns().iter().copied(),
                );
                continue;
            };
            match node.get_ref() {
                DeValue::String(text) => row.cells[position] = Some(text.to_string()),
                other => match value_text(ValueType::TextOrNumber, other) {
                    Ok(text) => row.cells[position] = Some(text),
                    Err(expected) => self.report(node, format!("a cell takes {expected}")),
                },
            }
        }
        Some(row)
    }
}

/// Returns a value as text. The error says what was expected.
fn value_text(value_type: ValueType, value: &DeValue<'_>) -> Result<String, &'static str> {
    use ValueType::*;
    match (value_type, value) {
        (Template, DeValue::String(text)) => Ok(text.to_string()),
        (_, DeValue::String(text)) if text.len() > MAX_VALUE_BYTES => Err("at most 1,000 bytes"),
        (_, DeValue::String(text)) => Ok(text.trim().into()),
        (Number | TextOrNumber, DeValue::Integer(number)) => {
            let number = i64::from_str_radix(number.as_str(), number.radix());
            number
                .map(|number| number.to_string())
                .map_err(|_| "a smaller number")
        }
        (TextOrFlag, DeValue::Boolean(flag)) => Ok(flag.to_string()),
        (_, DeValue::Array(_)) => Err("single values, and no list here"),
        (Text | Template, _) => Err("a text in quotes"),
        (Number, _) => Err("a whole number"),
        (TextOrNumber, _) => Err("a text in quotes or a whole number"),
        (TextOrFlag, _) => Err("a text in quotes, or true"),
    }
}
