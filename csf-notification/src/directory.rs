//! One snapshot of the destinations: the matrix, the databases, the mail groups, the policies and
//! the silences.

use crate::policy::Policy;
use crate::{Failure, Silence};
use csf_clients::internal::Mailbox;
use csf_core::internal::tables::TableSpec;
use csf_core::internal::{TableNamesExt, tables};
use csf_core::settings::TableNames;
use csf_core::{Finding, Timestamp};
use csf_data_access::Datasource;
use csf_data_access::internal::{DatasourceExt, Source, TableReader, TextRow, describe_row};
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
];
/// Without the others, events are delivered all the same.
const REQUIRED: usize = 4;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct DatabaseTarget {
    pub(crate) datasource: String,
    pub(crate) table: String,
    /// Empty if the row names none.
    pub(crate) column: String,
}

#[derive(Debug, PartialEq)]
pub(crate) struct GroupInfo {
    pub(crate) from: Mailbox,
    pub(crate) subject: String,
}

/// Names are keys in upper case.
#[derive(Debug, Default)]
pub(crate) struct Directory {
    pub(crate) matrix: BTreeMap<Lane, String>,
    pub(crate) databases: BTreeMap<String, DatabaseTarget>,
    pub(crate) groups: BTreeMap<String, GroupInfo>,
    /// A bad address stays, so that its mail becomes a dead letter and is not passed over in
    /// silence.
    pub(crate) members: BTreeMap<String, Vec<Mailbox>>,
    pub(crate) policies: BTreeMap<Lane, Policy>,
    pub(crate) silences: Vec<Silence>,
    pub(crate) names: TableNames,
    pub(crate) is_complete: bool,
}

pub(crate) fn key(name: &str) -> String {
    name.trim().to_uppercase()
}

fn insert_once<K: Ord, V: PartialEq>(
    map: &mut BTreeMap<K, V>,
    key: K,
    value: V,
) -> Result<(), String> {
    match map.entry(key) {
        Entry::Occupied(known) if *known.get() != value => {
            Err("an earlier row has the same key; delete one of them".into())
        }
        entry => Ok(_ = entry.or_insert(value)),
    }
}

impl Directory {
    fn add(&mut self, spec: &TableSpec, row: TextRow<'_>) -> Result<(), String> {
        if *spec == tables::SILENCES {
            return Silence::read(row).map(|silence| self.silences.push(silence));
        }
        let cell = |column| row.trimmed(column);
        let required = if *spec == tables::MATRIX || *spec == tables::DATABASES {
            3
        } else {
            2
        };
        if let Some(empty) = (0..required).find(|column| cell(*column).is_empty()) {
            return Err(format!(
                "{} is empty; fill it in",
                self.names.columns(spec)[empty]
            ));
        }
        if *spec == tables::MATRIX {
            return insert_once(
                &mut self.matrix,
                Lane::new(cell(0), cell(1)),
                cell(2).into(),
            );
        }
        if *spec == tables::POLICIES {
            return Policy::read(row)
                .and_then(|(lane, policy)| insert_once(&mut self.policies, lane, policy));
        }
        if *spec == tables::DATABASES {
            let target = DatabaseTarget {
                datasource: cell(1).into(),
                table: cell(2).into(),
                column: cell(3).into(),
            };
            return insert_once(&mut self.databases, key(cell(0)), target);
        }
        let mailbox = Mailbox::new(cell(1), cell(2));
        let is_valid = mailbox.validate().map_err(|error| error.to_string());
        if *spec == tables::MAIL_GROUPS {
            insert_once(
                &mut self.groups,
                key(cell(0)),
                GroupInfo {
                    from: mailbox,
                    subject: cell(3).into(),
                },
            )?;
        } else {
            let members = self.members.entry(key(cell(0))).or_default();
            if !members
                .iter()
                .any(|member| member.address.eq_ignore_ascii_case(&mailbox.address))
            {
                members.push(mailbox);
            }
        }
        is_valid
    }

    fn missing(&self, spec: &TableSpec, name: impl std::fmt::Display) -> Failure {
        Failure::permanent(format_args!(
            "{} has no row for {name}; add one",
            self.names.table(spec)
        ))
    }

    pub(crate) fn destination(&self, lane: &Lane) -> Result<&str, Failure> {
        let parts = [
            (lane.transport(), &tables::TRANSPORTS),
            (lane.distribution(), &tables::DISTRIBUTIONS),
        ];
        let nowhere = || match parts
            .iter()
            .find_map(|(name, spec)| Some((name.strip_prefix('#')?, spec)))
        {
            Some((number, spec)) => {
                self.missing(spec, format_args!("{number}, so a route led to {lane}"))
            }
            None => self.missing(&tables::MATRIX, lane),
        };
        self.matrix
            .get(lane)
            .map(String::as_str)
            .ok_or_else(nowhere)
    }

    pub(crate) fn silence_of(&self, notice: &Notice<'_>, now: Timestamp) -> Option<&Silence> {
        self.silences
            .iter()
            .find(|silence| silence.takes(notice, now))
    }

    pub(crate) fn database(&self, destination: &str) -> Result<&DatabaseTarget, Failure> {
        self.databases
            .get(&key(destination))
            .ok_or_else(|| self.missing(&tables::DATABASES, destination))
    }

    pub(crate) fn group(&self, destination: &str) -> Result<(&GroupInfo, &[Mailbox]), Failure> {
        let info = self
            .groups
            .get(&key(destination))
            .ok_or_else(|| self.missing(&tables::MAIL_GROUPS, destination))?;
        let members = self
            .members
            .get(&key(destination))
            .ok_or_else(|| self.missing(&tables::MAIL_MEMBERS, destination))?;
        Ok((info, members))
    }
}

pub(crate) struct DirectorySource {
    tables: TableReader,
    names: TableNames,
}

impl DirectorySource {
    pub(crate) fn new(
        datasource: Datasource,
        configure: impl FnOnce(TableReader) -> TableReader,
    ) -> Self {
        Self {
            names: datasource.table_names().clone(),
            tables: configure(TableReader::new(datasource, TABLES)),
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

    fn snapshot(&mut self) -> (Directory, Vec<Finding>) {
        let copies = self.tables.copies();
        let is_complete = TABLES[..REQUIRED].iter().all(|spec| copies.has(spec));
        let mut directory = Directory {
            names: self.names.clone(),
            is_complete,
            ..Directory::default()
        };
        let mut findings = copies.findings().to_vec();
        for spec in TABLES {
            for row in copies.rows(spec) {
                if let Err(problem) = directory.add(spec, row) {
                    findings.push(Finding::error(describe_row(
                        self.names.table(spec),
                        row,
                        problem,
                    )));
                }
            }
        }
        (directory, findings)
    }
}
