//! `[messages]`: the template of each message code.

use crate::document::Object;
use crate::draft::{Draft, MAX_NUMBER};
use crate::layout::{Key, Layout, ValueType};
use crate::section::{Section, Stored};
use crate::tables::{Row, Tables};
use csf_core::Settings;
use csf_core::internal::tables::TEMPLATES;
use csf_core::internal::text::whole_number;
use std::collections::BTreeMap;

const LAYOUT: Layout = Layout {
    name: "messages",
    noun: "message",
    about: "The text of each message code. Each $ takes the event's next parameter.",
    keys: &[Key::new("text", "The message's template.").of(ValueType::Template)],
    is_flat: true,
};

#[derive(Debug)]
pub(super) struct Messages;

impl Section for Messages {
    fn layout(&self) -> &'static Layout {
        &LAYOUT
    }

    fn read(&self, tables: &Tables, _: &Settings) -> Vec<Stored> {
        let mut by_code = BTreeMap::new();
        for row in tables.rows(&TEMPLATES) {
            if let Some(code) = whole_number(row.get("mh_msgcode_msgcode")) {
                let mut object = Object::new(&code.to_string());
                object.push("text", row.raw("mh_msg").trim_end_matches(' '));
                by_code
                    .entry(code)
                    .or_insert(Stored::new(object, vec![row.key()]));
            }
        }
        by_code.into_values().collect()
    }

    fn write(&self, objects: &[Object], draft: &mut Draft<'_>) {
        for object in objects {
            let text = object.get("text").map_or("", |setting| &setting.value);
            if whole_number(&object.name).is_none_or(|code| code > MAX_NUMBER) {
                draft.refuse(
                    object,
                    None,
                    format_args!("a message code is a whole number up to {MAX_NUMBER}"),
                );
            } else if text.trim().is_empty() {
                draft.refuse(object, None, "the text is empty");
            } else {
                let cells = [("mh_msgcode_msgcode", &*object.name), ("mh_msg", text)];
                draft.put(object, None, Row::new(&TEMPLATES, &cells));
            }
        }
    }
}
