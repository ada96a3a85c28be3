//! One snapshot of all that the formatter needs: the gate, the templates and the routes.

use super::conditions::LevelNames;
use super::named::{NamedRoutes, RouteReader};
use super::teams::Teams;
use crate::event::TEXT_CODE;
use crate::formatting::notice_record::NoticeRecord;
use crate::formatting::template::{Template, write_text};
use crate::formatting::{Lane, LaneExt, Notice, NoticeExt};
use crate::gate::Gate;
use crate::names::Names;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{
    DISTRIBUTIONS, MATRIX, NAMED_ROUTES, ROUTES, TEMPLATES, TRANSPORTS, TableSpec,
};
use csf_core::internal::text::whole_number;
use csf_core::settings::TableNames;
use csf_core::{Finding, Settings, Timestamp};
use csf_data_access::internal::{TableCopies, TextRow, describe_row};
use foldhash::HashMap;
use std::sync::Arc;

/// The templates of the events that CSF itself raises. They are built in instead of being starting
/// rows, because a site that brought its table of templates gets no starting rows.
const BUILT_IN_TEMPLATES: &[(u32, &str)] = &[
    (12, "Case $ in $ has been open since $, for $: $"),
    (TEXT_CODE, "$"),
    (20, "Job $ failed $"),
    (21, "Job $ did not start; it was due at $"),
    (22, "Job $ is running for too long: $"),
    (30, "Transfer $ failed: $"),
    (31, "Transfer $ has moved $ ($ bytes)"),
    (40, "$"),
];

/// One row of the classic table of routes.
#[derive(Debug, Clone)]
pub struct Route {
    /// The message code that the route applies to, or `None` for every code.
    pub(super) code: Option<u32>,
    /// The severity that the route applies to, or `None` for every severity.
    pub(super) severity: Option<u32>,
    /// A position in [`Catalogue::lanes`].
    pub(super) lane: usize,
    row: String,
}

impl Route {
    /// Returns the table's name and the row's cells as text, for messages.
    pub fn row(&self) -> &str {
        &self.row
    }
}

/// The numbers in one row of the routes table.
struct RouteRow {
    code: Option<u32>,
    severity: Option<u32>,
    transport_code: u32,
    distribution_code: u32,
}

impl RouteRow {
    /// Returns `None` if a cell is not a whole number. Only the code and the severity may be empty.
    fn parse(row: TextRow<'_>) -> Option<Self> {
        let cell = |column| row.get_trimmed(column);
        let optional_number = |column| match cell(column) {
            "" => Some(None),
            text => whole_number(text).map(Some),
        };
        Some(Self {
            code: optional_number("msg_code")?,
            severity: optional_number("msg_severity")?,
            transport_code: whole_number(cell("trans_code"))?,
            distribution_code: whole_number(cell("dist_code"))?,
        })
    }
}

/// The template and the routes of one message code.
#[derive(Debug, Default)]
pub(super) struct CodeEntry {
    pub(super) template: Option<Template>,
    /// Positions in `Catalogue::routes`.
    routes: Vec<usize>,
}

/// The lanes that routes lead to. A route knows a lane by its position.
#[derive(Debug, Default)]
struct LaneList {
    all: Vec<Lane>,
    positions: HashMap<Lane, usize>,
}

impl LaneList {
    fn position_of(&mut self, lane: Lane) -> usize {
        *self.positions.entry(lane).or_insert_with_key(|lane| {
            self.all.push(lane.clone());
            self.all.len() - 1
        })
    }
}

/// The tables that control the formatter, as they were at one moment.
#[derive(Debug)]
pub struct Catalogue {
    pub(super) gate: Arc<Gate>,
    pub(super) codes: HashMap<u32, CodeEntry>,
    pub(super) routes: Vec<Route>,
    /// Positions in `routes`.
    routes_for_any_code: Vec<usize>,
    pub(super) named_routes: NamedRoutes,
    lanes: LaneList,
    teams: Teams,
    pub(super) transports: Names,
    pub(super) distributions: Names,
    /// The site's name for the table of templates, for messages.
    pub(super) templates_table: String,
    is_complete: bool,
}

impl Catalogue {
    /// Builds the catalogue. Each bad row is reported in `findings`. `matrix` has the copy of the
    /// matrix, which may come from another datasource.
    pub(super) fn build(
        copies: &TableCopies,
        matrix: &TableCopies,
        gate: Gate,
        settings: &Settings,
        findings: &mut Vec<Finding>,
    ) -> Self {
        let table_names = &settings.tables;
        let token = &settings.message_handling.token;
        // The gate answers for its tables, since a file can stand in for one of them.
        let other_tables = [
            &TEMPLATES,
            &ROUTES,
            &NAMED_ROUTES,
            &DISTRIBUTIONS,
            &TRANSPORTS,
        ];
        let needs_matrix = copies.rows(&NAMED_ROUTES).next().is_some();
        let is_complete = gate.is_complete()
            && other_tables.iter().all(|spec| copies.has(spec))
            && (matrix.has(&MATRIX) || !needs_matrix);
        let distributions = read_lane_names(copies, &DISTRIBUTIONS, table_names, findings);
        let lanes = matrix.rows(&MATRIX).map(Lane::of_row);
        let mut catalogue = Self {
            gate: Arc::new(gate),
            codes: HashMap::default(),
            routes: Vec::new(),
            routes_for_any_code: Vec::new(),
            named_routes: NamedRoutes::default(),
            lanes: LaneList::default(),
            teams: Teams::new(
                &distributions,
                lanes,
                &settings.notification.transport_codes,
            ),
            transports: read_lane_names(copies, &TRANSPORTS, table_names, findings),
            distributions,
            templates_table: table_names.table(&TEMPLATES).into(),
            is_complete,
        };
        for row in copies.rows(&TEMPLATES) {
            catalogue.add_template(row, token, findings);
        }
        catalogue.add_built_in_templates(token);
        catalogue.add_routes(copies, table_names.table(&ROUTES), findings);
        if is_complete {
            let reader = RouteReader {
                table: table_names.table(&NAMED_ROUTES),
                names: level_names(&catalogue.gate),
                teams: &catalogue.teams,
                position_of: &mut |lane| catalogue.lanes.position_of(lane),
                findings,
            };
            catalogue.named_routes = reader.read(copies.rows(&NAMED_ROUTES));
        }
        catalogue
    }

    fn add_template(&mut self, row: TextRow<'_>, token: &str, findings: &mut Vec<Finding>) {
        let describe = |problem| describe_row(&self.templates_table, row, problem);
        let code = whole_number(row.get_trimmed("mh_msgcode_msgcode"));
        let text = row.get("mh_msg").unwrap_or_default();
        let code = match code {
            Some(code) if !text.trim().is_empty() => code,
            _ => {
                findings.push(Finding::error(describe(
                    "it needs a whole number and a text",
                )));
                return;
            }
        };
        let entry = self.codes.entry(code).or_default();
        if entry.template.is_some() {
            let problem = "the code has a text already; delete one of them";
            findings.push(Finding::error(describe(problem)));
            return;
        }
        let template = Template::parse(text.trim_end_matches(' '), token);
        if template.has_bad_braces {
            let problem = "the braces after a token must hold a number from 1 to 256";
            findings.push(Finding::warning(describe(problem)));
        }
        entry.template = Some(template);
    }

    /// Adds each built-in template that the table does not replace.
    fn add_built_in_templates(&mut self, token: &str) {
        for (code, text) in BUILT_IN_TEMPLATES {
            let entry = self.codes.entry(*code).or_default();
            let parse = || Template::parse(&text.replace('$', token), token);
            entry.template.get_or_insert_with(parse);
        }
    }

    fn add_routes(&mut self, copies: &TableCopies, table: &str, findings: &mut Vec<Finding>) {
        for row in copies.rows(&ROUTES) {
            let Some(route) = RouteRow::parse(row) else {
                let problem = "each cell must be a whole number, or NULL in the first two";
                findings.push(Finding::error(describe_row(table, row, problem)));
                continue;
            };
            // A number with no name still gets a lane, where its events become dead letters.
            let lane = self.resolve(&Lane::from_codes(
                route.transport_code,
                route.distribution_code,
            ));
            let lane_position = self.lanes.position_of(lane);
            let position = self.routes.len();
            match route.code {
                Some(code) => self.codes.entry(code).or_default().routes.push(position),
                None => self.routes_for_any_code.push(position),
            }
            self.routes.push(Route {
                code: route.code,
                severity: route.severity,
                lane: lane_position,
                row: describe_row(table, row, "").trim_end_matches(": ").into(),
            });
        }
    }

    /// Returns true if every table has been read at least once. Until then nothing can be
    /// formatted.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Returns the lanes that routes lead to.
    pub fn lanes(&self) -> &[Lane] {
        &self.lanes.all
    }

    /// Returns the teams with their channels.
    pub fn teams(&self) -> &Teams {
        &self.teams
    }

    /// Returns the names of the severities and the classes.
    pub fn level_names(&self) -> LevelNames<'_> {
        level_names(&self.gate)
    }

    pub(super) fn lane_of(&self, route: &Route) -> &Lane {
        &self.lanes.all[route.lane]
    }

    /// Returns the lane with each number such as `#7` replaced by its name, if it has one by now.
    pub fn resolve(&self, lane: &Lane) -> Lane {
        let transport = resolve_part(&self.transports, lane.transport());
        let distribution = resolve_part(&self.distributions, lane.distribution());
        Lane::new(transport, distribution)
    }

    /// Returns the template of a message code, if it has one.
    pub(super) fn template(&self, code: u32) -> Option<&Template> {
        self.codes.get(&code)?.template.as_ref()
    }

    /// Returns the routes for an event of this severity whose code has `entry`. Several of them may
    /// lead to the same lane.
    pub(super) fn matching_routes<'a>(
        &'a self,
        entry: Option<&'a CodeEntry>,
        severity: u32,
    ) -> impl Iterator<Item = &'a Route> {
        let routes_for_code: &[usize] = match entry {
            Some(entry) => &entry.routes,
            None => &[],
        };
        let positions = self.routes_for_any_code.iter().chain(routes_for_code);
        positions
            .map(|position| &self.routes[*position])
            .filter(move |route| route.severity.is_none_or(|wanted| wanted == severity))
    }

    /// Appends the record with which a notice is replayed. The notice is formatted again by these
    /// tables, as if it had been routed now. A digest keeps its text.
    pub fn encode_replay(&self, notice: Notice<'_>, out: &mut Vec<u8>) {
        let Notice(old) = notice.replayed();
        let mut text = String::new();
        if old.digest.is_some() {
            text.push_str(old.text);
        } else {
            write_text(
                self.template(old.code),
                old.code,
                old.params,
                old.extras.is_resolved,
                &mut text,
            );
        }
        let record = NoticeRecord {
            routed_at: Timestamp::now(),
            severity: &self.gate.severities.name_or_number(old.severity_code),
            class: &self.gate.classes.name_or_number(old.class_code),
            text: &text,
            ..old
        };
        record.encode(out);
    }
}

fn level_names(gate: &Gate) -> LevelNames<'_> {
    LevelNames {
        severities: &gate.severities,
        classes: &gate.classes,
    }
}

/// Reads the names of transports or distributions, except those that are too long for a queue name.
fn read_lane_names(
    copies: &TableCopies,
    spec: &TableSpec,
    table_names: &TableNames,
    findings: &mut Vec<Finding>,
) -> Names {
    let mut names = Names::build(copies, spec, table_names, findings);
    let too_long = names.remove_if(|name| !Lane::fits_queue_name(name));
    let table = &names.table;
    for (code, name) in too_long {
        let message = format!("{table} ({code}, {name}): the name is too long; shorten it");
        findings.push(Finding::error(message));
    }
    names
}

/// Returns the name for a part of a lane such as `#7`. Any other part is returned as it is.
fn resolve_part<'a>(names: &'a Names, part: &'a str) -> &'a str {
    if let Some(digits) = part.strip_prefix('#')
        && let Ok(code) = digits.parse()
        && let Some(name) = names.by_code.get(&code)
    {
        return name;
    }
    part
}
