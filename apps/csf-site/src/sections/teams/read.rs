//! From the tables to teams.

use super::destinations::{Uses, own_name};
use super::options::{self, OPTIONS};
use crate::document::{Object, id_of};
use crate::section::Stored;
use crate::tables::{Row, RowKey, Tables};
use csf_clients::internal::Mailbox;
use csf_core::Settings;
use csf_core::internal::Channel;
use csf_core::internal::tables::{
    DATABASES, DISTRIBUTIONS, MAIL_GROUPS, MAIL_MEMBERS, MATRIX, POLICIES, ROUTES,
};
use csf_core::internal::text::{format_seconds, same_name, whole_number};
use std::collections::{BTreeMap, HashSet};

struct Reader<'a> {
    tables: &'a Tables,
    settings: &'a Settings,
    uses: Uses,
}

/// The rows from which one channel gets its options.
struct OptionRows<'a> {
    group: Option<&'a Row>,
    policy: Option<&'a Row>,
}

pub(super) fn teams(tables: &Tables, settings: &Settings) -> Vec<Stored> {
    let reader = Reader {
        tables,
        settings,
        uses: Uses::count(tables, settings),
    };
    let routed: HashSet<_> = tables
        .rows(&ROUTES)
        .filter_map(|row| whole_number(row.get("dist_code")))
        .collect();
    let mut by_id = BTreeMap::new();
    for row in tables.rows(&DISTRIBUTIONS) {
        let mut team = Object::new(row.get("char_distr_code"));
        // Only classic routes depend on the number.
        if let Some(number) =
            whole_number(row.get("int_distr_code")).filter(|number| routed.contains(number))
        {
            team.push("number", number);
        }
        let stored = by_id
            .entry(team.id())
            .or_insert_with(|| reader.read_channels(team));
        stored.rows.push(row.key());
    }
    // These include the lanes of the site's own transports, which a team cannot express.
    for row in tables.rows(&MATRIX).chain(tables.rows(&POLICIES)) {
        if let Some(stored) = by_id.get_mut(&id_of(row.get("char_distr_code"))) {
            stored.dependent_rows.push(row.key());
        }
    }
    by_id.into_values().collect()
}

impl Reader<'_> {
    fn read_channels(&self, team: Object) -> Stored {
        let name = team.name.clone();
        let mut stored = Stored::new(team, Vec::new());
        let mut option_rows = BTreeMap::new();
        for channel in Channel::ALL {
            let lane = [
                channel.code(&self.settings.notification.transport_codes),
                &name,
            ];
            let policy = self.tables.find(&POLICIES, &lane).next();
            stored.rows.extend(policy.map(Row::key));
            let Some(row) = self.tables.find(&MATRIX, &lane).next() else {
                continue;
            };
            stored.rows.push(row.key());
            let destination = row.get("notif_destination");
            let mut group = None;
            match channel {
                Channel::Mail | Channel::Pager => {
                    group = self.read_group(&mut stored, channel, destination)
                }
                Channel::Database => self.read_database(&mut stored, destination),
                _ => stored.object.push(channel.name(), destination),
            }
            option_rows.insert(channel, OptionRows { group, policy });
        }
        for option in OPTIONS {
            let values = option_rows
                .iter()
                .map(|(channel, rows)| (*channel, self.read_option(option, rows)));
            options::push(&mut stored.object, option, &values.collect());
        }
        stored
    }

    /// Adds the members of a mail group to the team, and returns the group's own row.
    fn read_group(&self, stored: &mut Stored, channel: Channel, name: &str) -> Option<&Row> {
        let group = self.tables.find(&MAIL_GROUPS, &[name]).next();
        let members: Vec<_> = self.tables.find(&MAIL_MEMBERS, &[name]).collect();
        for member in &members {
            for mailbox in Mailbox::list(member.get("to_address"), member.get("to_name")) {
                stored.object.push(channel.name(), show(&mailbox));
            }
        }
        if self.uses.of(channel, name) == 1 {
            stored
                .rows
                .extend(members.into_iter().chain(group).map(Row::key));
        }
        group
    }

    fn read_database(&self, stored: &mut Stored, destination: &str) {
        let key = RowKey::new(&DATABASES, &[destination]);
        let is_own = same_name(
            destination,
            &own_name(&stored.object.name, Channel::Database),
        ) && self.uses.of(Channel::Database, destination) == 1;
        let Some(row) = self.tables.get(&key).first().filter(|_| is_own) else {
            return stored.object.push("database", destination);
        };
        let mut table = row.get("db_table").to_owned();
        if row.get("db_name") != self.settings.notification.datasource {
            table = format!("{}:{table}", row.get("db_name"));
        }
        stored.object.push("database", table);
        stored.rows.push(key);
    }

    fn read_option(&self, option: &str, rows: &OptionRows<'_>) -> Option<String> {
        let duration = |column| {
            Some(format_seconds(
                whole_number(rows.policy?.get(column))?.into(),
            ))
        };
        let value = match option {
            "from" => show(&Mailbox::new(
                rows.group?.get("from_address"),
                rows.group?.get("from_name"),
            )),
            "subject" => rows.group?.get("subject").into(),
            "digest" => duration("digest_seconds")?,
            "give_up" => duration("give_up_seconds")?,
            _ => {
                let team = Some(rows.policy?.get("fallback_distr_code"))
                    .filter(|team| !team.is_empty())?;
                let code = rows.policy?.get("fallback_trans_code");
                let channel = Channel::with_code(code, &self.settings.notification.transport_codes);
                format!(
                    "{}.{}",
                    team.to_lowercase(),
                    channel.map_or(code, |channel| channel.name())
                )
            }
        };
        (!value.is_empty()).then_some(value)
    }
}

fn show(mailbox: &Mailbox) -> String {
    let address = &mailbox.address;
    match mailbox.name() {
        "" => address.clone(),
        name if name.contains(['@', '(', '<', '>', ':']) => format!("\"{name}\" <{address}>"),
        name => format!("{name} <{address}>"),
    }
}
