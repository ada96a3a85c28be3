//! Works out what the tables will hold after an edit. This does no I/O on the tables.

use crate::document::{Document, Object, id_of};
use crate::draft::{Draft, Outcome};
use crate::error::Problem;
use crate::section::{Section, Stored};
use crate::tables::{Row, RowKey, Tables};
use csf_core::Settings;
use csf_core::internal::tables::SITE_OBJECTS;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

const MAX_NAME_BYTES: usize = 200;

/// What makes an edit. `--prune` removes only the objects that `csf apply` has made.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Maker {
    /// `csf apply`.
    Apply,
    /// A page of the console.
    Console,
}

impl Maker {
    fn name(self) -> &'static str {
        match self {
            Self::Apply => "apply",
            Self::Console => "console",
        }
    }
}

/// A change to a site.
#[derive(Debug, Clone)]
pub struct Edit {
    /// The objects to write, and the tables to replace.
    pub document: Document,
    /// What makes the edit.
    pub maker: Maker,
    /// Whether to remove the objects that `csf apply` has made and that the document lacks.
    pub prune: bool,
    /// The section and the name of an object to remove.
    pub remove: Option<(&'static str, String)>,
}

impl Edit {
    /// Creates an edit that writes a document and removes nothing.
    pub fn new(document: Document, maker: Maker) -> Self {
        Self {
            document,
            maker,
            prune: false,
            remove: None,
        }
    }
}

/// What an edit does in one section.
#[derive(Debug)]
pub(crate) struct SectionPlan {
    /// The objects before the edit, by their ids.
    pub(crate) old: BTreeMap<String, Stored>,
    /// The ids of the objects that the edit removes.
    pub(crate) removed: BTreeSet<String>,
    /// What has become of the document's objects, by their ids.
    pub(crate) outcomes: HashMap<String, Outcome>,
}

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) after: Tables,
    /// The plans in the order of the sections.
    pub(crate) sections: Vec<SectionPlan>,
    pub(crate) problems: Vec<Problem>,
    pub(crate) warnings: Vec<Problem>,
}

pub(crate) fn read_by_id(
    section: &dyn Section,
    tables: &Tables,
    settings: &Settings,
) -> BTreeMap<String, Stored> {
    let all = section.read(tables, settings).into_iter();
    all.map(|stored| (stored.object.id(), stored)).collect()
}

impl Plan {
    pub(crate) fn new(
        sections: &[Arc<dyn Section>],
        settings: &Settings,
        before: &Tables,
        edit: &Edit,
    ) -> Self {
        let mut draft = Draft::new(settings, before);
        let listed_rows = edit.document.tables.iter().flat_map(|table| &table.rows);
        let listed_keys: HashSet<_> = listed_rows.clone().map(Row::key).collect();

        let mut kept_rows = BTreeSet::new();
        let mut plans = Vec::new();
        for section in sections {
            plans.push(clear_section(
                &**section,
                edit,
                &listed_keys,
                &mut kept_rows,
                &mut draft,
            ));
        }
        for table in &edit.document.tables {
            let secret_rows = before
                .rows(table.spec)
                .filter(|row| row.may_hold_secret(settings));
            kept_rows.extend(
                secret_rows
                    .map(Row::key)
                    .filter(|key| !listed_keys.contains(key)),
            );
            draft.tables.clear(table.spec, &kept_rows);
        }
        for row in listed_rows {
            draft.tables.add(row.clone());
        }
        for (section, plan) in sections.iter().zip(&mut plans) {
            let layout = section.layout();
            let objects = edit.document.objects(layout.name);
            draft.noun = layout.noun;
            check_names(objects, &mut draft);
            section.write(objects, &mut draft);
            plan.outcomes = std::mem::take(&mut draft.outcomes);
            for object in objects
                .iter()
                .filter(|object| !plan.old.contains_key(&object.id()))
            {
                let cells = [
                    ("section", layout.name),
                    ("name", &object.name),
                    ("made_by", edit.maker.name()),
                ];
                let mark = Row::new(&SITE_OBJECTS, &cells);
                draft.tables.remove(&mark.key());
                draft.tables.add(mark);
            }
        }
        Self {
            after: draft.tables,
            sections: plans,
            problems: draft.problems,
            warnings: draft.warnings,
        }
    }
}

/// Takes the rows of the objects that the edit writes or removes out of the draft.
///
/// `kept_rows` gets the rows that `[tables.NAME]` must leave alone. They belong to the objects that
/// `csf apply` or the console has made, and that the document does not mention.
fn clear_section(
    section: &dyn Section,
    edit: &Edit,
    listed_keys: &HashSet<RowKey>,
    kept_rows: &mut BTreeSet<RowKey>,
    draft: &mut Draft<'_>,
) -> SectionPlan {
    let name = section.layout().name;
    let old = read_by_id(section, draft.before, draft.settings);
    let written: HashSet<_> = edit.document.objects(name).iter().map(Object::id).collect();
    let mut removed = BTreeSet::new();
    for (id, stored) in &old {
        let mark = RowKey::new(&SITE_OBJECTS, &[name, id]);
        let maker = draft
            .before
            .get(&mark)
            .first()
            .map(|row| row.get("made_by"));
        // An export gives an object that its section cannot express as rows.
        let is_listed_as_rows = stored.rows.iter().any(|key| listed_keys.contains(key));
        let is_pruned = edit.prune && maker == Some(Maker::Apply.name()) && !is_listed_as_rows;
        let is_named = edit
            .remove
            .as_ref()
            .is_some_and(|(section, object)| *section == name && id_of(object) == *id);
        if written.contains(id) {
            stored.rows.iter().for_each(|key| draft.tables.remove(key));
        } else if is_pruned || is_named {
            let rows = stored
                .rows
                .iter()
                .chain(&stored.dependent_rows)
                .chain([&mark]);
            rows.for_each(|key| draft.tables.remove(key));
            removed.insert(id.clone());
        } else if maker.is_some() && !is_listed_as_rows {
            kept_rows.extend(stored.rows.iter().cloned());
        }
    }
    SectionPlan {
        old,
        removed,
        outcomes: HashMap::new(),
    }
}

fn check_names(objects: &[Object], draft: &mut Draft<'_>) {
    let mut ids = HashSet::new();
    for object in objects {
        let name = &object.name;
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            draft.refuse(
                object,
                None,
                "a name has 1 to 200 bytes, and no control characters",
            );
        }
        if !ids.insert(object.id()) {
            draft.refuse(
                object,
                None,
                "it is given twice; letter case does not tell names apart",
            );
        }
        if let Some(setting) = object
            .settings
            .iter()
            .find(|setting| setting.value.contains('\0'))
        {
            draft.refuse(
                object,
                Some(setting),
                "a value cannot have the character NUL",
            );
        }
    }
}
