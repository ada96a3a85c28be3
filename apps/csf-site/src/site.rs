//! The handle that applies and exports.

use crate::audit::AuditEntry;
use crate::changes::{self, Change};
use crate::document::{Document, Object, id_of};
use crate::error::{Problem, SiteError};
use crate::export::Export;
use crate::guard::begin_change;
use crate::plan::{Edit, Plan, read_by_id};
use crate::section::Section;
use crate::store::{self, Database, Difference};
use crate::tables::Tables;
use crate::{file, locate, sections};
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{LOCATIONS, STEERING, TableSpec};
use csf_core::{FindingLevel, Settings};
use csf_data_access::internal::starting_rows;
use csf_data_access::{DataAccessError, Datasources};
use csf_notification::Inspector;
use csf_notification::internal::CheckTables;
use serde::Serialize;
use std::collections::HashSet;
use std::sync::Arc;

/// The teams, routes, classes and messages of an installation.
#[derive(Debug, Clone)]
pub struct Site {
    settings: Settings,
    datasources: Datasources,
    inspector: Inspector,
    sections: Vec<Arc<dyn Section>>,
}

/// How an edit is applied.
#[derive(Debug, Clone, Copy)]
pub struct ApplyOptions<'a> {
    /// Who makes the edit, for the audit trail.
    pub user: &'a str,
    /// Whether to roll the edit back at the end.
    pub dry_run: bool,
    /// What a form has shown. If the object is not like that any more, the edit is refused.
    pub expected: Option<Expected<'a>>,
}

/// The state of one object at an earlier time.
#[derive(Debug, Clone, Copy)]
pub struct Expected<'a> {
    /// The object's section.
    pub section: &'a str,
    /// The object's name.
    pub name: &'a str,
    /// The object's [fingerprint](Object::fingerprint), or `None` if it did not exist.
    pub fingerprint: Option<&'a str>,
}

/// What an edit has changed, or would change.
#[derive(Debug, Clone, Serialize)]
pub struct Applied {
    /// The changes, in the order of the sections.
    pub changes: Vec<Change>,
    /// What is probably not meant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<Problem>,
}

impl Site {
    /// Makes a handle, which connects when it is first used. The inspector checks each edit.
    pub fn new(settings: &Settings, inspector: Inspector) -> Self {
        Self {
            settings: settings.clone(),
            datasources: Datasources::new(settings),
            inspector,
            sections: sections::built_in(),
        }
    }

    /// Adds the section of another part of CSF. It may refer to the sections before it.
    pub fn with_section(mut self, section: impl Section + 'static) -> Self {
        self.sections.push(Arc::new(section));
        self
    }

    /// Returns the tables that `[tables.NAME]` may name.
    fn specs(&self) -> Vec<&'static TableSpec> {
        let others = self.sections.iter().flat_map(|section| section.tables());
        [&LOCATIONS]
            .iter()
            .chain(STEERING)
            .chain(others)
            .copied()
            .collect()
    }

    fn databases(&self) -> Result<Vec<Database>, DataAccessError> {
        store::databases(&self.settings, &self.datasources, &self.specs())
    }

    async fn snapshot(&self) -> Result<Tables, DataAccessError> {
        let mut tables = Tables::default();
        for database in self.databases()? {
            database.read_snapshot(&mut tables).await?;
        }
        Ok(tables)
    }

    /// Returns the JSON Schema of the site file.
    pub fn schema(&self) -> serde_json::Value {
        file::schema(&self.sections, &self.specs())
    }

    /// Returns every object of the tables, as nearly as its section can say it.
    ///
    /// # Errors
    ///
    /// Fails if a table cannot be read.
    pub async fn objects(&self) -> Result<Document, SiteError> {
        let tables = self.snapshot().await?;
        Ok(crate::export::all_objects(
            &self.sections,
            &self.settings,
            &tables,
        ))
    }

    /// Returns the tables as a site file.
    ///
    /// # Errors
    ///
    /// Fails if a table cannot be read.
    pub async fn export(&self) -> Result<String, SiteError> {
        let tables = self.snapshot().await?;
        let datasource = self
            .datasources
            .get(&self.settings.notification.datasource)?;
        let mut starting = Tables::default();
        for (name, rows) in starting_rows(&mut datasource.connect().await?).await? {
            if let Some(spec) = self.specs().into_iter().find(|spec| spec.name() == name) {
                starting.load(spec, &rows);
            }
        }
        let export = Export {
            sections: &self.sections,
            settings: &self.settings,
            specs: &self.specs(),
            tables: &tables,
            starting: &starting,
        };
        Ok(file::print(&self.sections, &export.document()))
    }

    /// Reads a site file and applies it as `csf apply` does.
    ///
    /// # Errors
    ///
    /// Fails as [`apply`](Self::apply) does. The problems of the file's form come together with
    /// those of its content.
    pub async fn apply_file(
        &self,
        bytes: &[u8],
        prune: bool,
        options: ApplyOptions<'_>,
    ) -> Result<Applied, SiteError> {
        let mut problems = Vec::new();
        let document = file::parse(&self.sections, &self.specs(), bytes, &mut problems);
        let mut edit = Edit::new(document, crate::plan::Maker::Apply);
        edit.prune = prune;
        if problems.is_empty() {
            return self.apply(&edit, options).await;
        }
        if let Ok(tables) = self.snapshot().await {
            problems.extend(Plan::new(&self.sections, &self.settings, &tables, &edit).problems);
        }
        Err(SiteError::refused(problems))
    }

    /// Makes an edit in one transaction for each database, and records it in the audit trail.
    ///
    /// # Errors
    ///
    /// Returns [`SiteError::Refused`] if an object is not valid, or if the result would give `csf
    /// check` a new error. It also fails if the tables cannot be read or written. Nothing has
    /// changed then, unless the tables are in several databases and a commit fails.
    pub async fn apply(
        &self,
        edit: &Edit,
        options: ApplyOptions<'_>,
    ) -> Result<Applied, SiteError> {
        let databases = self.databases()?;
        let mut transactions = Vec::new();
        let mut before = Tables::default();
        for database in &databases {
            let mut transaction = begin_change(&database.datasource).await?;
            database.read(&mut transaction, &mut before).await?;
            transactions.push(transaction);
        }
        if let Some(expected) = options.expected {
            self.require_unchanged(&before, expected)?;
        }

        let mut plan = Plan::new(&self.sections, &self.settings, &before, edit);
        // A finding quotes its row, and must not count as new because the file spells that
        // otherwise.
        plan.after.keep_spelling_of(&before);
        if plan.problems.is_empty() {
            self.check(&before, edit, &mut plan).await?;
        }
        if !plan.problems.is_empty() {
            return Err(SiteError::refused(plan.problems));
        }
        let keys = before.differences(&plan.after);
        let changes = changes::describe(&self.sections, &self.settings, &before, &plan, &keys);

        if !keys.is_empty() {
            let difference = Difference {
                before: &before,
                after: &plan.after,
                keys: &keys,
            };
            let mut written = Tables::default();
            for (database, transaction) in databases.iter().zip(&mut transactions) {
                database
                    .write(transaction, &self.settings, &difference)
                    .await?;
                database.read(transaction, &mut written).await?;
            }
            self.require_as_planned(&written, &plan.after)?;
        }
        if let Some(transaction) = transactions.first_mut().filter(|_| !keys.is_empty()) {
            let detail = Vec::from_iter(changes.iter().map(Change::to_string)).join("\n");
            AuditEntry {
                user: options.user,
                subject: "site",
                detail: &detail,
            }
            .insert(transaction)
            .await?;
        }
        for transaction in transactions {
            if options.dry_run {
                transaction.rollback().await?;
            } else {
                transaction.commit().await?;
            }
        }
        plan.warnings.sort();
        plan.warnings.dedup();
        Ok(Applied {
            changes,
            warnings: plan.warnings,
        })
    }

    fn require_unchanged(&self, tables: &Tables, expected: Expected<'_>) -> Result<(), SiteError> {
        for section in self
            .sections
            .iter()
            .filter(|section| section.layout().name == expected.section)
        {
            let stored =
                read_by_id(&**section, tables, &self.settings).remove(&id_of(expected.name));
            let fingerprint = stored.map(|stored| Object::fingerprint(&stored.object));
            let noun = section.layout().noun;
            let problem = match expected.fingerprint {
                seen if seen == fingerprint.as_deref() => continue,
                None => format!(
                    "there is a {noun} {} already; choose another name, or open that one",
                    expected.name
                ),
                Some(_) => format!("someone else has changed this {noun} meanwhile; open it again"),
            };
            return Err(SiteError::Conflict(problem));
        }
        Ok(())
    }

    /// Plain SQL takes no lock of ours, and a trigger or a narrow column can change what we write.
    fn require_as_planned(&self, written: &Tables, planned: &Tables) -> Result<(), SiteError> {
        let Some(key) = written.differences(planned).pop_first() else {
            return Ok(());
        };
        let names = &self.settings.tables;
        let table = names
            .find(key.table)
            .map_or(key.table, |spec| names.table(spec));
        Err(SiteError::Conflict(format!(
            "nothing has changed, because the row ({}) of {table} was changed meanwhile or was not stored as it was written",
            key.cells.join(", ")
        )))
    }

    /// Adds what `csf check` would newly find to the plan's problems and warnings.
    async fn check(&self, before: &Tables, edit: &Edit, plan: &mut Plan) -> Result<(), SiteError> {
        let specs = self.specs();
        let known: HashSet<_> = self
            .inspector
            .check_tables(&before.copies(&specs)?)
            .await?
            .into_iter()
            .collect();
        let findings = self
            .inspector
            .check_tables(&plan.after.copies(&specs)?)
            .await?;
        let lines = locate::Lines::new(&self.settings, edit, plan);
        let routes: HashSet<_> = edit
            .document
            .objects("routes")
            .iter()
            .map(Object::id)
            .collect();
        for finding in findings {
            let problem = Problem::new(lines.of(finding.message()), finding.message());
            // A route of the file that is starved gets its warning each time.
            let route = problem
                .message
                .strip_prefix("route ")
                .and_then(|rest| rest.split_once(": it never gets"));
            let is_starved = route.is_some_and(|(name, _)| routes.contains(&id_of(name)));
            match finding.level() {
                _ if known.contains(&finding) && !is_starved => {}
                FindingLevel::Error => plan.problems.push(problem),
                _ => plan.warnings.push(problem),
            }
        }
        let level_file = &self.settings.message_handling.level_file;
        if let Some(class) = edit
            .document
            .objects("classes")
            .first()
            .filter(|_| level_file.exists())
        {
            let message = format!(
                "while {} exists, it decides what is logged, and the classes here do not",
                level_file.display()
            );
            plan.warnings.push(Problem::new(class.line, message));
        }
        Ok(())
    }
}
