//! `[jobs.NAME]` in the site file.

use super::definition::{DEFAULT_GRACE, Definition};
use crate::report::check_name;
use csf_core::Settings;
use csf_core::internal::tables::{JOBS, TableSpec};
use csf_site::internal::Object;
use csf_site::internal::section::{
    Draft, Key, Layout, Nesting, Section, Stored, Tables, ValueType, read_setting_rows,
    write_setting_rows,
};

const LAYOUT: Layout = Layout {
    name: "jobs",
    noun: "job",
    about: "Batch jobs. CSF raises an event when one fails, does not run, hangs or recovers.",
    keys: &[
        Key::new(
            "schedule",
            "When the job starts, as in a crontab: 0 2 * * *.",
        ),
        Key::new(
            "every",
            "The longest time from one start to the next, in place of a schedule.",
        ),
        Key::new(
            "zone",
            "The time zone of the schedule, such as Europe/Zurich. The default is UTC.",
        )
        .in_any_case(),
        Key::new("grace", "How late a run may start. The default is 10m."),
        Key::new("max_runtime", "How long a run may take."),
        Key::new(
            "failures_before_alert",
            "How many runs in a row must fail before an event is raised.",
        )
        .of(ValueType::Number),
        Key::new("class", "The class of the job's events.")
            .of(ValueType::TextOrNumber)
            .in_any_case(),
        Key::new(
            "severity",
            "The severity of the job's events. The default is Critical.",
        )
        .of(ValueType::TextOrNumber)
        .in_any_case(),
        Key::new("labels", "The labels of the job's events.")
            .of(ValueType::TextOrNumber)
            .nested(Nesting::Always),
    ],
    is_flat: false,
};

/// The section `[jobs.NAME]`.
#[derive(Debug)]
pub struct JobSection;

impl Section for JobSection {
    fn layout(&self) -> &'static Layout {
        &LAYOUT
    }

    fn tables(&self) -> &'static [&'static TableSpec] {
        &[&JOBS]
    }

    fn read(&self, tables: &Tables, _: &Settings) -> Vec<Stored> {
        read_setting_rows(tables, &JOBS)
    }

    fn write(&self, objects: &[Object], draft: &mut Draft<'_>) {
        let levels = draft.levels();
        let names = levels.names();
        for object in objects {
            if let Err(problem) = check_name(&object.name) {
                draft.refuse(object, None, problem);
            }
            let mut definition = Definition::default();
            for setting in &object.settings {
                let checked = match setting.name.as_str() {
                    "severity" => names
                        .severities
                        .look_up("severity", &setting.value)
                        .map(drop),
                    "class" => names.classes.look_up("class", &setting.value).map(drop),
                    name => definition.set(name, &setting.value),
                };
                if let Err(problem) = checked {
                    draft.refuse(object, Some(setting), problem);
                }
            }
            // A job with no setting would have no row.
            let mut object = object.clone();
            if object.settings.is_empty() {
                object.push("grace", DEFAULT_GRACE);
            }
            write_setting_rows(&object, &LAYOUT, &JOBS, draft);
        }
    }
}
