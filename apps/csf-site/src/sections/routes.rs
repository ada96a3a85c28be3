//! `[routes.NAME]`: which events go to which teams.

use crate::document::Object;
use crate::draft::Draft;
use crate::layout::{Count, Key, Layout, Nesting, ValueType};
use crate::section::{Section, Stored, read_setting_rows, write_setting_rows};
use crate::tables::Tables;
use csf_core::Settings;
use csf_core::internal::tables::NAMED_ROUTES;
use csf_message_handling::internal::Conditions;

const fn list(name: &'static str, about: &'static str) -> Key {
    Key::new(name, about).count(Count::OneOrMore)
}

const LAYOUT: Layout = Layout {
    name: "routes",
    noun: "route",
    about: "Who is told of which events. A route applies when all its conditions hold.",
    keys: &[
        list("class", "The event has one of these classes.")
            .of(ValueType::TextOrNumber)
            .in_any_case(),
        Key::new(
            "min_severity",
            "The event has this severity or a higher one.",
        )
        .of(ValueType::TextOrNumber)
        .in_any_case(),
        list("severity", "The event has one of these severities.")
            .of(ValueType::TextOrNumber)
            .in_any_case(),
        list(
            "code",
            "The event has one of these codes, or one in a range such as 1000-1999.",
        )
        .of(ValueType::TextOrNumber),
        list("except_code", "The event has none of these codes.").of(ValueType::TextOrNumber),
        list(
            "source",
            "The source matches one of these patterns, which may have * and ?.",
        ),
        list(
            "except_source",
            "The source matches none of these patterns.",
        ),
        list(
            "event_type",
            "The event's type matches one of these patterns.",
        ),
        list(
            "labels",
            "The event has each of these labels, with a value that matches one of its patterns.",
        )
        .of(ValueType::TextOrNumber)
        .nested(Nesting::Always),
        list(
            "during",
            "The event's time is in one of these windows, such as Mon-Fri 08:00-18:00.",
        ),
        list("outside", "The event's time is in none of these windows."),
        Key::new(
            "zone",
            "The time zone of the windows, such as Europe/Zurich. The default is UTC.",
        )
        .in_any_case(),
        list(
            "to",
            "Who is told: a team, or one channel of it such as payments.mail.",
        )
        .in_any_case(),
    ],
    is_flat: false,
};

#[derive(Debug)]
pub(super) struct Routes;

impl Section for Routes {
    fn layout(&self) -> &'static Layout {
        &LAYOUT
    }

    fn read(&self, tables: &Tables, _: &Settings) -> Vec<Stored> {
        read_setting_rows(tables, &NAMED_ROUTES)
    }

    fn write(&self, objects: &[Object], draft: &mut Draft<'_>) {
        let levels = draft.levels();
        let teams = draft.teams();
        for object in objects {
            let mut conditions = Conditions::default();
            for setting in &object.settings {
                let checked = match setting.name.as_str() {
                    "to" => teams
                        .resolve(&setting.value)
                        .map(drop)
                        .map_err(|bad| bad.problem),
                    name => conditions.add(name, &setting.value, Some(levels.names())),
                };
                if let Err(problem) = checked {
                    draft.refuse(object, Some(setting), problem);
                }
            }
            if object.get("to").is_none() {
                draft.refuse(object, None, "it needs `to`, with a team");
            }
            if object.get("zone").is_some()
                && !conditions.has("during")
                && !conditions.has("outside")
            {
                draft.warn(
                    object,
                    object.get("zone"),
                    "zone does nothing without during or outside",
                );
            }
            write_setting_rows(object, &LAYOUT, &NAMED_ROUTES, draft);
        }
    }
}
