//! One snapshot of the tables that say where each lane leads: the matrix, the databases, the mail
//! groups, the policies and the silences.

use crate::failure::Failure;
use crate::policy::Policy;
use crate::silence::{Silence, SilenceMatcher};
use csf_clients::internal::Mailbox;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{self, TableSpec};
use csf_core::settings::TableNames;
use csf_core::{Finding, Timestamp};
use csf_data_access::Datasource;
use csf_data_access::internal::{
    DatasourceExt, Source, TableCopies, TableReader, TextRow, describe_row,
};
use csf_message_handling::internal::LaneExt;
use csf_message_handling::{Lane, Notice};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

const TABLES: &[&TableSpec] = &[
    &tables::MATRIX,
    &tables::DATABASES,
    &tables::MAIL_GROUPS,
    &tables::MAIL_MEMBERS,
    &tables::POLICIES,
    &tables::SILENCES,
    &tables::SILENCE_LABELS,
];
/// Events are delivered even if these tables cannot be read.
const OPTIONAL_TABLES: [&TableSpec; 3] = [
    &tables::POLICIES,
    &tables::SILENCES,
    &tables::SILENCE_LABELS,
];

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct DatabaseTarget {
    pub(crate) datasource: String,
    pub(crate) table: String,
    /// The column for the event's text. It is empty if the row names none.
    pub(crate) column: String,
}

/// What all the mails of one group share.
#[derive(Debug, PartialEq)]
pub(crate) struct GroupInfo {
    /// If this is `None`, the mail has the default sender.
    pub(crate) from: Option<Mailbox>,
    pub(crate) subject: String,
}

pub(crate) struct MailGroup<'a> {
    pub(crate) info: &'a GroupInfo,
    pub(crate) members: &'a [Mailbox],
}

/// The maps that are keyed by a name hold it as [`normalize`] returns it.
#[derive(Debug, Default)]
pub(crate) struct Directory {
    pub(crate) matrix: BTreeMap<Lane, String>,
    pub(crate) databases: BTreeMap<String, DatabaseTarget>,
    pub(crate) groups: BTreeMap<String, GroupInfo>,
    /// A bad address stays in the list, so that its mail becomes a dead letter that someone sees.
    pub(crate) members: BTreeMap<String, Vec<Mailbox>>,
    pub(crate) policies: BTreeMap<Lane, Policy>,
    silences: Vec<SilenceMatcher>,
    names: TableNames,
    /// Whether each table that delivery needs has been read at least once.
    pub(crate) is_complete: bool,
    /// Rises with each new snapshot.
    pub(crate) version: u64,
}

/// Names match in any letter case and with any padding.
pub(crate) fn normalize(name: &str) -> String {
    name.trim().to_uppercase()
}

fn insert_once<K: Ord, V: PartialEq>(
    map: &mut BTreeMap<K, V>,
    key: K,
    value: V,
) -> Result<(), String> {
    match map.entry(key) {
        Entry::Occupied(known) if *known.get() != value => {
            return Err("an earlier row has the same key; delete one of them".into());
        }
        Entry::Occupied(_) => {}
        Entry::Vacant(entry) => {
            entry.insert(value);
        }
    }
    Ok(())
}

impl Directory {
    fn add_row(
        &mut self,
        spec: &TableSpec,
        row: TextRow<'_>,
        copies: &TableCopies,
    ) -> Result<(), String> {
        if *spec == tables::MATRIX {
            self.add_destination(row)
        } else if *spec == tables::DATABASES {
            self.add_database(row)
        } else if *spec == tables::MAIL_GROUPS {
            self.add_group(row)
        } else if *spec == tables::MAIL_MEMBERS {
            self.add_member(row)
        } else if *spec == tables::POLICIES {
            self.require(spec, row, &["char_trans_code", "char_distr_code"])?;
            insert_once(&mut self.policies, Lane::of_row(row), Policy::read(row)?)
        } else if *spec == tables::SILENCES && copies.has(&tables::SILENCE_LABELS) {
            // Without its labels, a silence would hold back more than was meant.
            let silence = Silence::read(row, copies.rows(&tables::SILENCE_LABELS))?;
            self.silences.push(SilenceMatcher::new(silence)?);
            Ok(())
        } else {
            Ok(())
        }
    }

    fn require(&self, spec: &TableSpec, row: TextRow<'_>, columns: &[&str]) -> Result<(), String> {
        match columns
            .iter()
            .find(|column| row.get_trimmed(column).is_empty())
        {
            Some(empty) => Err(format!(
                "{} is empty; fill it in",
                self.names.column(spec, empty)
            )),
            None => Ok(()),
        }
    }

    fn add_destination(&mut self, row: TextRow<'_>) -> Result<(), String> {
        self.require(&tables::MATRIX, row, tables::MATRIX.columns())?;
        insert_once(
            &mut self.matrix,
            Lane::of_row(row),
            row.get_trimmed("notif_destination").into(),
        )
    }

    fn add_database(&mut self, row: TextRow<'_>) -> Result<(), String> {
        self.require(
            &tables::DATABASES,
            row,
            &["notif_destination", "db_name", "db_table"],
        )?;
        let target = DatabaseTarget {
            datasource: row.get_trimmed("db_name").into(),
            table: row.get_trimmed("db_table").into(),
            column: row.get_trimmed("db_column").into(),
        };
        insert_once(
            &mut self.databases,
            normalize(row.get_trimmed("notif_destination")),
            target,
        )
    }

    fn add_group(&mut self, row: TextRow<'_>) -> Result<(), String> {
        self.require(&tables::MAIL_GROUPS, row, &["group_name"])?;
        let address = row.get_trimmed("from_address");
        let from =
            (!address.is_empty()).then(|| Mailbox::new(address, row.get_trimmed("from_name")));
        let validity = from.as_ref().map_or(Ok(()), Mailbox::validate);
        let validity = validity.map_err(|error| error.to_string());
        let info = GroupInfo {
            from,
            subject: row.get_trimmed("subject").into(),
        };
        insert_once(
            &mut self.groups,
            normalize(row.get_trimmed("group_name")),
            info,
        )?;
        validity
    }

    fn add_member(&mut self, row: TextRow<'_>) -> Result<(), String> {
        self.require(&tables::MAIL_MEMBERS, row, &["group_name", "to_address"])?;
        let members = self
            .members
            .entry(normalize(row.get_trimmed("group_name")))
            .or_default();
        let mut validity = Ok(());
        for mailbox in Mailbox::list(row.get_trimmed("to_address"), row.get_trimmed("to_name")) {
            validity = validity.and(mailbox.validate());
            let is_same = |member: &Mailbox| member.address.eq_ignore_ascii_case(&mailbox.address);
            if !members.iter().any(is_same) {
                members.push(mailbox);
            }
        }
        validity.map_err(|error| error.to_string())
    }

    fn missing_row(&self, spec: &TableSpec, name: impl std::fmt::Display) -> Failure {
        let table = self.names.table(spec);
        Failure::permanent(format_args!("{table} has no row for {name}; add one"))
    }

    pub(crate) fn destination(&self, lane: &Lane) -> Result<&str, Failure> {
        if let Some(destination) = self.matrix.get(lane) {
            return Ok(destination);
        }
        // A route to a number that has no name leads to a lane such as `EM/#7`.
        for (name, spec) in [
            (lane.transport(), &tables::TRANSPORTS),
            (lane.distribution(), &tables::DISTRIBUTIONS),
        ] {
            if let Some(number) = name.strip_prefix('#') {
                return Err(
                    self.missing_row(spec, format_args!("{number}, so a route led to {lane}"))
                );
            }
        }
        Err(self.missing_row(&tables::MATRIX, lane))
    }

    /// Returns the first silence that holds the notice back.
    pub(crate) fn silence_of(&self, notice: &Notice<'_>, now: Timestamp) -> Option<&Silence> {
        self.silences
            .iter()
            .find(|matcher| matcher.matches(notice, now))
            .map(|matcher| &matcher.silence)
    }

    pub(crate) fn database(&self, destination: &str) -> Result<&DatabaseTarget, Failure> {
        let target = self.databases.get(&normalize(destination));
        target.ok_or_else(|| self.missing_row(&tables::DATABASES, destination))
    }

    pub(crate) fn group(&self, destination: &str) -> Result<MailGroup<'_>, Failure> {
        let name = normalize(destination);
        let Some(info) = self.groups.get(&name) else {
            return Err(self.missing_row(&tables::MAIL_GROUPS, destination));
        };
        let Some(members) = self.members.get(&name) else {
            return Err(self.missing_row(&tables::MAIL_MEMBERS, destination));
        };
        Ok(MailGroup { info, members })
    }
}

/// Reads the tables of a [`Directory`].
pub(crate) struct DirectorySource {
    tables: TableReader,
    names: TableNames,
    snapshots: u64,
}

impl DirectorySource {
    pub(crate) fn new(
        datasource: Datasource,
        configure: impl FnOnce(TableReader) -> TableReader,
    ) -> Self {
        Self {
            names: datasource.table_names().clone(),
            tables: configure(TableReader::new(datasource, TABLES)),
            snapshots: 0,
        }
    }
}

impl Source for DirectorySource {
    type Snapshot = Directory;

    async fn read(&mut self) -> bool {
        self.tables.read().await
    }

    fn as_of(&self) -> Option<Timestamp> {
        self.tables.as_of()
    }

    fn snapshot(&mut self, findings: &mut Vec<Finding>) -> Directory {
        self.snapshots += 1;
        let copies = self.tables.copies();
        let mut directory = Directory {
            names: self.names.clone(),
            is_complete: TABLES
                .iter()
                .all(|spec| copies.has(spec) || OPTIONAL_TABLES.contains(spec)),
            version: self.snapshots,
            ..Directory::default()
        };
        findings.extend_from_slice(copies.findings());
        for spec in TABLES {
            for row in copies.rows(spec) {
                if let Err(problem) = directory.add_row(spec, row, copies) {
                    findings.push(Finding::error(describe_row(
                        self.names.table(spec),
                        row,
                        problem,
                    )));
                }
            }
        }
        directory
    }
}
