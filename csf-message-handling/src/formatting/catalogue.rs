//! One snapshot of all that the formatter needs: the gate, the templates and the routes.

use super::notice::Fields;
use super::template::{Template, write_text};
use super::{Lane, Notice};
use crate::formatting::notice::NoticeExt;
use crate::gate::{Gate, Names};
use crate::level_file::LevelFile;
use csf_core::internal::tables::TableSpec;
use csf_core::internal::text::whole_number;
use csf_core::internal::{TableNamesExt, tables};
use csf_core::settings::TableNames;
use csf_core::{Finding, Settings, Timestamp};
use csf_data_access::internal::{Source, TableCopies, TableReader, TextRow, describe_row};
use csf_data_access::{DataAccessError, Datasources};
use foldhash::HashMap;
use std::sync::Arc;

const TABLES: &[&TableSpec] = &[
    &tables::SEVERITIES,
    &tables::CLASSES,
    &tables::LEVELS,
    &tables::TEMPLATES,
    &tables::ROUTES,
    &tables::DISTRIBUTIONS,
    &tables::TRANSPORTS,
];

/// One row of the routes table.
#[derive(Debug, Clone)]
pub struct Route {
    pub(super) code: Option<u32>,
    pub(super) severity: Option<u32>,
    /// A position in [`Catalogue::lanes`].
    pub(super) lane: usize,
    row: String,
}

impl Route {
    /// The table and the row, for messages.
    pub fn row(&self) -> &str {
        &self.row
    }
}

#[derive(Debug, Default)]
pub(super) struct CodeEntry {
    pub(super) template: Option<Template>,
    /// Positions in `Catalogue::routes`.
    routes: Vec<usize>,
}

/// The steering tables of the formatter at one moment.
#[derive(Debug)]
pub struct Catalogue {
    pub(super) gate: Arc<Gate>,
    pub(super) codes: HashMap<u32, CodeEntry>,
    pub(super) routes: Vec<Route>,
    routes_for_any_code: Vec<usize>,
    lanes: Vec<Lane>,
    pub(super) transports: Names,
    pub(super) distributions: Names,
    pub(super) templates_table: String,
    is_complete: bool,
}

impl Catalogue {
    fn build(
        copies: &TableCopies,
        gate: Gate,
        names: &TableNames,
        token: &str,
        findings: &mut Vec<Finding>,
    ) -> Self {
        let mut lane_names = |spec| {
            let mut found = Names::build(copies, spec, names, findings);
            for (code, name) in found.by_code.extract_if(.., |_, name| !Lane::fits(name)) {
                findings.push(Finding::error(format!(
                    "{} ({code}, {name}): the name is too long; shorten it",
                    names.table(spec)
                )));
            }
            found
        };
        let mut catalogue = Self {
            is_complete: gate.is_complete() && TABLES[3..].iter().all(|spec| copies.has(spec)),
            gate: Arc::new(gate),
            codes: HashMap::default(),
            routes: Vec::new(),
            routes_for_any_code: Vec::new(),
            lanes: Vec::new(),
            transports: lane_names(&tables::TRANSPORTS),
            distributions: lane_names(&tables::DISTRIBUTIONS),
            templates_table: names.table(&tables::TEMPLATES).into(),
        };
        for row in copies.rows(&tables::TEMPLATES) {
            findings.extend(catalogue.add_template(row, token));
        }
        // A site that had its table of templates before has no starting rows, so this one cannot be
        // among them.
        let escalation = ["Case ", " in ", " has been open since ", ", for ", ": ", ""].join(token);
        catalogue
            .codes
            .entry(12)
            .or_default()
            .template
            .get_or_insert_with(|| Template::parse(&escalation, token).0);
        let mut positions = HashMap::default();
        for row in copies.rows(&tables::ROUTES) {
            let described =
                |problem: &str| describe_row(names.table(&tables::ROUTES), row, problem);
            if catalogue
                .add_route(
                    row,
                    described("").trim_end_matches(": ").into(),
                    &mut positions,
                )
                .is_none()
            {
                findings.push(Finding::error(described(
                    "each cell must be a whole number, or NULL in the first two",
                )));
            }
        }
        catalogue
    }

    fn add_template(&mut self, row: TextRow<'_>, token: &str) -> Option<Finding> {
        let described = |problem| describe_row(&self.templates_table, row, problem);
        let (Some(code), false) = (whole_number(row.trimmed(0)), row.trimmed(1).is_empty()) else {
            return Some(Finding::error(described(
                "it needs a whole number and a text",
            )));
        };
        let entry = self.codes.entry(code).or_default();
        if entry.template.is_some() {
            return Some(Finding::error(described(
                "the code has a text already; delete one of them",
            )));
        }
        let (template, is_doubtful) = Template::parse(row.cell(1)?.trim_end_matches(' '), token);
        entry.template = Some(template);
        is_doubtful.then(|| {
            Finding::warning(described(
                "the braces after a token must hold a number from 1 to 256",
            ))
        })
    }

    fn add_route(
        &mut self,
        cells: TextRow<'_>,
        row: String,
        positions: &mut HashMap<Lane, usize>,
    ) -> Option<()> {
        let number = |column| whole_number(cells.trimmed(column));
        let number_or_any = |column| {
            if cells.trimmed(column).is_empty() {
                Some(None)
            } else {
                number(column).map(Some)
            }
        };
        let (code, severity) = (number_or_any(0)?, number_or_any(1)?);
        // A number with no name still gets a lane, where its events become dead letters.
        let lane = self.resolve(&Lane::new(
            &format!("#{}", number(3)?),
            &format!("#{}", number(2)?),
        ));
        let lane = *positions.entry(lane).or_insert_with_key(|lane| {
            self.lanes.push(lane.clone());
            self.lanes.len() - 1
        });
        code.map_or(&mut self.routes_for_any_code, |code| {
            &mut self.codes.entry(code).or_default().routes
        })
        .push(self.routes.len());
        self.routes.push(Route {
            code,
            severity,
            lane,
            row,
        });
        Some(())
    }

    /// Whether every table has been read at least once. Until then nothing can be formatted.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// The lanes that routes lead to.
    pub fn lanes(&self) -> &[Lane] {
        &self.lanes
    }

    /// The lane with today's names in place of numbers that had none.
    pub fn resolve(&self, lane: &Lane) -> Lane {
        fn name<'a>(names: &'a Names, part: &'a str) -> &'a str {
            let named = part
                .strip_prefix('#')
                .and_then(|code| names.by_code.get(&code.parse().ok()?));
            named.map_or(part, String::as_str)
        }
        Lane::new(
            name(&self.transports, lane.transport()),
            name(&self.distributions, lane.distribution()),
        )
    }

    /// The routes that apply. A lane can be among them more than once.
    pub(super) fn matching<'a>(
        &'a self,
        entry: Option<&'a CodeEntry>,
        severity: u32,
    ) -> impl Iterator<Item = &'a Route> {
        let routes = self
            .routes_for_any_code
            .iter()
            .chain(entry.into_iter().flat_map(|entry| &entry.routes));
        routes
            .map(|at| &self.routes[*at])
            .filter(move |route| route.severity.is_none_or(|wanted| wanted == severity))
    }

    /// Appends the notice's next round, formatted by these tables, as if it had been routed now.
    pub fn refresh(&self, notice: Notice<'_>, out: &mut Vec<u8>) {
        let (old, mut text) = (notice.replayed().0, String::new());
        let template = self
            .codes
            .get(&old.code)
            .and_then(|entry| entry.template.as_ref());
        match old.digest {
            Some(_) => text.push_str(old.text),
            None => write_text(template, old.code, old.params, &mut text),
        }
        let (severity, class) = (
            self.gate.severities.shown(old.severity_code),
            self.gate.classes.shown(old.class_code),
        );
        Notice(Fields {
            routed_at: Timestamp::now(),
            severity: &severity,
            class: &class,
            text: &text,
            ..old
        })
        .encode(out);
    }
}

/// Reads the tables of a [`Catalogue`].
#[derive(Debug)]
pub struct CatalogueSource {
    tables: TableReader,
    file: LevelFile,
    names: TableNames,
    token: String,
}

impl CatalogueSource {
    /// `configure` can make the reader patient, or give it a file for its last good copies.
    pub fn new(
        settings: &Settings,
        datasources: &Datasources,
        configure: impl FnOnce(TableReader) -> TableReader,
    ) -> Result<Self, DataAccessError> {
        let own = &settings.message_handling;
        Ok(Self {
            tables: configure(TableReader::new(datasources.get(&own.datasource)?, TABLES)),
            file: LevelFile::new(&own.level_file, &settings.tables),
            names: settings.tables.clone(),
            token: own.token.clone(),
        })
    }
}

impl Source for CatalogueSource {
    type Snapshot = Catalogue;

    async fn read(&mut self) -> bool {
        self.tables.read().await | self.file.read().await
    }

    fn snapshot(&mut self) -> (Catalogue, Vec<Finding>) {
        let mut findings = Vec::new();
        let gate = Gate::build(self.tables.copies(), &self.file, &self.names, &mut findings);
        (
            Catalogue::build(
                self.tables.copies(),
                gate,
                &self.names,
                &self.token,
                &mut findings,
            ),
            findings,
        )
    }
}
