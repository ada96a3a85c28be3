//! `[classes.NAME]`: a class, and which of its severities are logged.

use crate::document::Object;
use crate::draft::Draft;
use crate::layout::{Count, Key, Layout, ValueType};
use crate::section::{Section, Stored};
use crate::tables::{Row, Tables};
use csf_core::Settings;
use csf_core::internal::tables::{CLASSES, LEVELS, SEVERITIES};
use csf_core::internal::text::{flag, whole_number};
use csf_message_handling::internal::Names;
use std::collections::{BTreeMap, BTreeSet, HashMap};

const LAYOUT: Layout = Layout {
    name: "classes",
    noun: "class",
    about: "The classes of events, and which of their severities are logged.",
    keys: &[
        Key::new("number", "The number that programs may use for the class.").of(ValueType::Number),
        Key::new(
            "log_from",
            "The lowest severity that is logged. The default is information.",
        )
        .of(ValueType::TextOrNumber),
        Key::new(
            "log",
            "The severities that are logged, instead of log_from.",
        )
        .of(ValueType::TextOrNumber)
        .count(Count::Any),
    ],
    is_flat: false,
};

#[derive(Debug)]
pub(super) struct Classes;

impl Section for Classes {
    fn layout(&self) -> &'static Layout {
        &LAYOUT
    }

    fn read(&self, tables: &Tables, _: &Settings) -> Vec<Stored> {
        let severity = |row: &Row| {
            let number = whole_number(row.get("mh_severity_sevcode"))?;
            Some((number, row.get("mh_severity_severity").to_lowercase()))
        };
        let severities: BTreeMap<_, _> = tables.rows(&SEVERITIES).filter_map(severity).collect();
        // A level may give its class by number or by name.
        let mut levels = HashMap::<_, Vec<_>>::new();
        for row in tables.rows(&LEVELS) {
            levels.entry(row.key().cells.pop()).or_default().push(row);
        }
        let mut by_id = BTreeMap::new();
        for row in tables.rows(&CLASSES) {
            let Some(number) = whole_number(row.get("cls_type_code")) else {
                continue;
            };
            let mut object = Object::new(row.get("cls_type"));
            let own_levels =
                [number.to_string(), object.id()].map(|class| levels.get(&Some(class)));
            let own_levels: Vec<_> = own_levels
                .into_iter()
                .flatten()
                .flatten()
                .copied()
                .collect();
            object.push("number", number);
            describe_levels(&mut object, &own_levels, &severities);
            let stored = by_id
                .entry(object.id())
                .or_insert(Stored::new(object, Vec::new()));
            stored
                .rows
                .extend(own_levels.into_iter().chain([row]).map(Row::key));
        }
        by_id.into_values().collect()
    }

    fn write(&self, objects: &[Object], draft: &mut Draft<'_>) {
        let levels = draft.levels();
        let severities = levels.names().severities;
        let in_use: Vec<_> = draft
            .tables
            .rows(&LEVELS)
            .filter_map(|row| whole_number(row.get("cls_type")))
            .collect();
        let numbers = draft.allot_numbers(&CLASSES, objects, in_use.into_iter());
        for (object, number) in objects.iter().zip(numbers) {
            if whole_number(&object.name).is_some() {
                draft.refuse(
                    object,
                    None,
                    "the name would be taken for a number; put that in `number`",
                );
            }
            let logged = logged_severities(object, severities, draft);
            for (severity, _) in severities.iter() {
                let cells = [
                    ("msg_severity", &*severity.to_string()),
                    ("cls_type", &number.to_string()),
                    (
                        "log_level_flag",
                        if logged.contains(&severity) { "Y" } else { "N" },
                    ),
                ];
                draft.put(object, None, Row::new(&LEVELS, &cells));
            }
        }
    }
}

/// Adds `log_from` if that can say which severities are logged, and `log` otherwise.
fn describe_levels(object: &mut Object, levels: &[&Row], severities: &BTreeMap<u32, String>) {
    let switched_on = levels
        .iter()
        .filter(|row| flag(row.get("log_level_flag")) == Some(true));
    let numbers: BTreeSet<_> = switched_on
        .filter_map(|row| whole_number(row.get("msg_severity")))
        .collect();
    let logged: Vec<_> = severities
        .iter()
        .filter(|(number, _)| numbers.contains(number))
        .collect();
    match logged.first() {
        None => object.push("log", ""),
        Some((lowest, name)) if severities.range(*lowest..).count() == logged.len() => {
            object.push("log_from", name)
        }
        Some(_) => logged.iter().for_each(|(_, name)| object.push("log", name)),
    }
}

fn logged_severities(object: &Object, severities: &Names, draft: &mut Draft<'_>) -> BTreeSet<u32> {
    let all = || severities.iter().map(|(number, _)| number);
    let log_from = object.get("log_from");
    if log_from.is_some() && object.get("log").is_some() {
        draft.refuse(object, log_from, "give either log_from or log");
    }
    let mut look_up = |name, setting| {
        let found = severities.look_up("severity", name).and_then(|number| {
            all()
                .find(|known| *known == number)
                .ok_or(format!("there is no severity {number}"))
        });
        found
            .map_err(|problem| draft.refuse(object, setting, problem))
            .ok()
    };
    if object.get("log").is_some() {
        let listed = object
            .all("log")
            .filter(|setting| !setting.value.is_empty());
        return listed
            .filter_map(|setting| look_up(&setting.value, Some(setting)))
            .collect();
    }
    // The short name is also found at a site that has renamed its severities.
    let lowest = look_up(log_from.map_or("info", |setting| &setting.value), log_from);
    all().filter(|number| Some(*number) >= lowest).collect()
}
