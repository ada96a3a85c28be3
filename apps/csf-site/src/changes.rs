//! Says in words what an edit changes.

use crate::document::Object;
use crate::plan::{Plan, read_by_id};
use crate::section::Section;
use crate::tables::{RowKey, Tables, without_url};
use csf_core::Settings;
use csf_core::internal::tables::SITE_OBJECTS;
use csf_core::internal::text::truncate;
use serde::Serialize;
use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

/// One object or row that an edit adds, changes or removes.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Change {
    /// `add`, `change` or `remove`.
    pub action: &'static str,
    /// The word for the object, such as `team`, or `row`.
    pub kind: &'static str,
    /// The object's name, or the row's table.
    pub name: String,
    /// The values that are new, different or gone.
    pub detail: String,
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let of = if self.kind == "row" { " of" } else { "" };
        write!(f, "{} {}{of} {}", self.action, self.kind, self.name)?;
        if !self.detail.is_empty() {
            write!(f, ": {}", self.detail)?;
        }
        Ok(())
    }
}

fn action(existed: bool, exists: bool) -> &'static str {
    match (existed, exists) {
        (false, _) => "add",
        (true, true) => "change",
        (true, false) => "remove",
    }
}

/// `differences` has the keys of the rows that the plan changes.
pub(crate) fn describe(
    sections: &[Arc<dyn Section>],
    settings: &Settings,
    before: &Tables,
    plan: &Plan,
    differences: &BTreeSet<RowKey>,
) -> Vec<Change> {
    let mut changes = Vec::new();
    let mut undescribed = differences.clone();
    for (section, planned) in sections.iter().zip(&plan.sections) {
        let new_objects = read_by_id(&**section, &plan.after, settings);
        let ids: BTreeSet<_> = planned.outcomes.keys().chain(&planned.removed).collect();
        for id in ids {
            let old = planned.old.get(id);
            let new = new_objects.get(id);
            let keys = old.into_iter().chain(new).flat_map(|stored| &stored.rows);
            let changed_keys: Vec<_> = keys.filter(|key| differences.contains(key)).collect();
            let Some(stored) = new.or(old).filter(|_| !changed_keys.is_empty()) else {
                continue;
            };
            for key in changed_keys {
                undescribed.remove(key);
            }
            let nothing = Object::new("");
            let detail = new
                .map(|new| describe_values(old.map_or(&nothing, |old| &old.object), &new.object));
            changes.push(Change {
                action: action(old.is_some(), new.is_some()),
                kind: section.layout().noun,
                name: stored.object.name.clone(),
                detail: detail.unwrap_or_default(),
            });
        }
    }
    for key in undescribed
        .iter()
        .filter(|key| key.table != SITE_OBJECTS.name())
    {
        let show = |tables: &Tables| {
            Vec::from_iter(tables.get(key).iter().map(ToString::to_string)).join(", ")
        };
        let old = show(before);
        let new = show(&plan.after);
        let separator = if old.is_empty() || new.is_empty() {
            ""
        } else {
            " becomes "
        };
        changes.push(Change {
            action: action(!old.is_empty(), !new.is_empty()),
            kind: "row",
            name: key.table.into(),
            detail: format!("{old}{separator}{new}"),
        });
    }
    changes
}

fn describe_values(old: &Object, new: &Object) -> String {
    let list = |values: &[&str]| match values {
        [""] => "nothing".to_owned(),
        _ => truncate(
            &Vec::from_iter(values.iter().copied().map(without_url)).join(", "),
            500,
        )
        .into_owned(),
    };
    let mut parts = Vec::new();
    for (name, values) in new.grouped() {
        let old_values = old.values(name);
        let lacking_in = |known: &[&str], all: &[&str]| {
            let known = BTreeSet::from_iter(known);
            let lacking: Vec<_> = all
                .iter()
                .filter(|value| !known.contains(value))
                .copied()
                .collect();
            (!lacking.is_empty()).then(|| list(&lacking))
        };
        match (
            lacking_in(&old_values, &values),
            lacking_in(&values, &old_values),
        ) {
            (None, None) => {}
            (Some(added), None) if old_values.is_empty() => parts.push(format!("{name} = {added}")),
            (Some(added), None) => parts.push(format!("{name} gains {added}")),
            (None, Some(gone)) => parts.push(format!("{name} loses {gone}")),
            (Some(added), Some(gone)) => {
                parts.push(format!("{name} has {added} instead of {gone}"))
            }
        }
    }
    for (name, values) in old.grouped() {
        if new.get(name).is_none() {
            parts.push(format!("{name} is gone (it was {})", list(&values)));
        }
    }
    parts.join("; ")
}
