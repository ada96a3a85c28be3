//! From the tables to a document that stands for them.

use crate::document::{Document, TableRows};
use crate::plan::{Edit, Maker, Plan};
use crate::section::Section;
use crate::tables::{RowKey, Tables};
use csf_core::Settings;
use csf_core::internal::tables::{ROUTES, TableSpec};
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

pub(crate) struct Export<'a> {
    pub(crate) sections: &'a [Arc<dyn Section>],
    pub(crate) settings: &'a Settings,
    /// The tables that `[tables.NAME]` may name.
    pub(crate) specs: &'a [&'static TableSpec],
    pub(crate) tables: &'a Tables,
    /// The tables of a new installation.
    pub(crate) starting: &'a Tables,
}

impl Export<'_> {
    /// Returns a document that changes nothing here, and gives a new installation the same routing.
    pub(crate) fn document(&self) -> Document {
        let mut edit = Edit::new(self.with_objects(), Maker::Apply);
        edit.prune = true;
        let plan = Plan::new(self.sections, self.settings, self.tables, &edit);
        if plan.problems.is_empty() && self.tables.differences(&plan.after).is_empty() {
            return edit.document;
        }
        // Rows can say anything, however the objects of broken tables get in each other's way.
        let mut document = Document::default();
        document.tables = self
            .specs
            .iter()
            .map(|spec| self.rows_of(spec, self.tables))
            .collect();
        document
    }

    fn rows_of(&self, spec: &'static TableSpec, tables: &Tables) -> TableRows {
        let rows = tables
            .rows(spec)
            .filter(|row| !row.may_hold_secret(self.settings));
        TableRows {
            spec,
            line: None,
            rows: rows.cloned().collect(),
        }
    }

    /// Gives each object that its section can express, and the rest as rows.
    fn with_objects(&self) -> Document {
        let all = all_objects(self.sections, self.settings, self.tables);
        let edit = Edit::new(all, Maker::Apply);
        let plan = Plan::new(self.sections, self.settings, self.tables, &edit);
        let differences = self.tables.differences(&plan.after);

        let mut document = Document::default();
        let mut rest = self.tables.clone();
        let mut starting_rest = self.starting.clone();
        for (section, planned) in self.sections.iter().zip(&plan.sections) {
            let name = section.layout().name;
            let mut exported = HashSet::new();
            for object in edit.document.objects(name) {
                let id = object.id();
                let (Some(stored), Some(outcome)) =
                    (planned.old.get(&id), planned.outcomes.get(&id))
                else {
                    continue;
                };
                let mut keys = outcome.rows.iter().map(|(key, _)| key).chain(&stored.rows);
                if !outcome.is_refused && !keys.any(|key| differences.contains(key)) {
                    remove_all(&mut rest, &stored.rows);
                    document.add(name, object.clone());
                    exported.insert(id);
                }
            }
            for stored in section.read(self.starting, self.settings) {
                if exported.contains(&stored.object.id()) {
                    remove_all(&mut starting_rest, &stored.rows);
                }
            }
        }

        // A table is left out if a new installation would end up with the same rows anyway.
        let mut needed: BTreeSet<_> = rest
            .differences(&starting_rest)
            .iter()
            .map(|key| key.table)
            .collect();
        needed.insert(ROUTES.name());
        let needed_specs = self
            .specs
            .iter()
            .filter(|spec| needed.contains(spec.name()));
        document.tables = needed_specs.map(|spec| self.rows_of(spec, &rest)).collect();
        document
    }
}

pub(crate) fn all_objects(
    sections: &[Arc<dyn Section>],
    settings: &Settings,
    tables: &Tables,
) -> Document {
    let mut document = Document::default();
    for section in sections {
        for stored in section.read(tables, settings) {
            document.add(section.layout().name, stored.object);
        }
    }
    document
}

fn remove_all(tables: &mut Tables, keys: &[RowKey]) {
    for key in keys {
        tables.remove(key);
    }
}
