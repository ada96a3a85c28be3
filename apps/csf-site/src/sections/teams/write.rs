//! From teams to the tables.

use super::destinations::{Uses, own_name};
use super::options::{self, OPTIONS};
use crate::document::{Object, Setting};
use crate::draft::{Draft, MAX_NUMBER};
use crate::tables::Row;
use csf_clients::internal::Mailbox;
use csf_core::internal::tables::{
    DATABASES, DISTRIBUTIONS, EVENT_LOG, LOCATIONS, MAIL_GROUPS, MAIL_MEMBERS, MATRIX, POLICIES,
    ROUTES, TRANSPORTS,
};
use csf_core::internal::text::{self, nearest, same_name, truncate, whole_number};
use csf_core::internal::{Channel, TableNamesExt, current_settings};
use csf_data_access::internal::confine;
use csf_message_handling::Lane;
use csf_message_handling::internal::{LaneExt, Teams};

pub(super) fn teams(teams: &[Object], draft: &mut Draft<'_>) {
    let routed: Vec<_> = draft
        .tables
        .rows(&ROUTES)
        .filter_map(|row| whole_number(row.get("dist_code")))
        .collect();
    draft.allot_numbers(&DISTRIBUTIONS, teams, routed.into_iter());
    let uses_by_others = Uses::count(&draft.tables, draft.settings);
    for team in teams {
        let mut writer = Writer { team, draft };
        writer.check_name();
        writer.check_options();
        for channel in channels_of(team) {
            writer.write_channel(channel, &uses_by_others);
        }
    }
    // A fallback may lead to any team, so the policies come once all teams are there.
    let all_teams = draft.teams();
    for team in teams {
        for channel in channels_of(team) {
            Writer { team, draft }.write_policy(channel, &all_teams);
        }
    }
}

/// Returns the values of a channel. An empty list and `database = false` have none.
fn values_of(team: &Object, channel: Channel) -> impl Iterator<Item = &Setting> {
    let is_off =
        move |value: &str| value.is_empty() || channel == Channel::Database && value == "false";
    team.all(channel.name())
        .filter(move |setting| !is_off(&setting.value))
}

fn channels_of(team: &Object) -> impl Iterator<Item = Channel> {
    Channel::ALL
        .into_iter()
        .filter(|channel| values_of(team, *channel).next().is_some())
}

struct Writer<'a, 'd> {
    team: &'a Object,
    draft: &'a mut Draft<'d>,
}

impl<'a> Writer<'a, '_> {
    fn refuse(&mut self, setting: &Setting, problem: impl std::fmt::Display) {
        self.draft.refuse(self.team, Some(setting), problem);
    }

    fn check_name(&mut self) {
        let name = &self.team.name;
        if name.contains('.') || name.starts_with('#') {
            self.draft.refuse(
                self.team,
                None,
                "a team's name cannot have a dot, or start with #",
            );
        } else if !Lane::fits_queue_name(name) {
            self.draft.refuse(
                self.team,
                None,
                "the name is too long for the name of a queue; shorten it",
            );
        }
    }

    fn check_options(&mut self) {
        let team = self.team;
        for setting in &team.settings {
            let (option, channel) = setting.name.split_once('.').unwrap_or((&setting.name, ""));
            if !OPTIONS.contains(&option) {
                continue;
            }
            let suitable = channels_of(team).filter(|channel| options::suits(option, *channel));
            let suitable: Vec<_> = suitable.map(Channel::name).collect();
            if suitable.is_empty() && setting.name == option {
                self.draft.warn(
                    team,
                    Some(setting),
                    format_args!("{option} does nothing for the team's channels"),
                );
            } else if !suitable.contains(&channel) && setting.name != option {
                let known = if suitable.is_empty() {
                    "none of them".into()
                } else {
                    suitable.join(", ")
                };
                let channel = truncate(channel, 60);
                self.refuse(setting, format_args!("{option} cannot be set for {channel}; of the team's channels it suits {known}"));
            }
        }
    }

    fn write_channel(&mut self, channel: Channel, uses_by_others: &Uses) {
        let team = self.team;
        let Some(setting) = values_of(team, channel).next() else {
            return;
        };
        let code = channel.code(&self.draft.settings.notification.transport_codes);
        let destination = match channel {
            Channel::Mail | Channel::Pager => self.write_group(channel, uses_by_others),
            Channel::Database => self.write_database(setting),
            _ => {
                if let Err(problem) = self.check_destination(channel, &setting.value) {
                    self.refuse(setting, problem);
                }
                setting.value.clone()
            }
        };
        let cells = [
            ("char_trans_code", code),
            ("char_distr_code", &team.name),
            ("notif_destination", &destination),
        ];
        self.draft
            .put(team, Some(setting), Row::new(&MATRIX, &cells));
        self.add_transport_if_missing(code, setting);
    }

    /// An old site may lack the newer transports. The row counts as written by each team that needs
    /// it, and not just by the first.
    fn add_transport_if_missing(&mut self, code: &str, setting: &Setting) {
        let Draft { before, tables, .. } = &*self.draft;
        let has_code = |row: &&Row| same_name(row.get("char_trans_code"), code);
        let row = match tables.rows(&TRANSPORTS).find(has_code) {
            Some(_) if before.rows(&TRANSPORTS).any(|row| has_code(&row)) => return,
            Some(added) => added.clone(),
            None => {
                let known = tables
                    .rows(&TRANSPORTS)
                    .map(|row| row.get("int_trans_code"));
                let routed = tables.rows(&ROUTES).map(|row| row.get("trans_code"));
                let highest = known
                    .chain(routed)
                    .filter_map(whole_number)
                    .max()
                    .unwrap_or(0);
                let number = highest.saturating_add(1).to_string();
                Row::new(
                    &TRANSPORTS,
                    &[("int_trans_code", &number), ("char_trans_code", code)],
                )
            }
        };
        self.draft.put(self.team, Some(setting), row);
    }

    fn check_destination(&self, channel: Channel, destination: &str) -> Result<(), String> {
        let settings = self.draft.settings;
        let require_known = |what: &str, known: Vec<&str>| {
            if known.iter().any(|name| same_name(name, destination)) {
                return Ok(());
            }
            let destination = truncate(destination, 60);
            Err(match nearest(&destination, known) {
                Some(name) => {
                    format!("there is no {destination} {what}; the nearest known one is {name}")
                }
                None => format!("there is no {destination} {what}; add it there"),
            })
        };
        match channel {
            // A URL may hold a secret, so the problem does not quote it.
            Channel::Webhook if destination.contains("://") => {
                Err("webhook takes a name under [webhooks] in arch.toml, and not a URL".into())
            }
            Channel::Webhook => require_known(
                "under [webhooks] in arch.toml",
                current_settings(settings)
                    .webhooks
                    .keys()
                    .map(String::as_str)
                    .collect(),
            ),
            Channel::Case => {
                let locations = self
                    .draft
                    .tables
                    .rows(&LOCATIONS)
                    .map(|row| row.get("name"));
                require_known("among the helpdesk's locations", locations.collect())
            }
            Channel::File => match confine(
                destination,
                settings.folder(),
                &settings.notification.file_roots,
            ) {
                Ok(_) => Ok(()),
                Err(error) => Err(error.to_string()),
            },
            _ => Ok(()),
        }
    }

    /// Returns the name that the channel's group had if no other lane shares it, or else a new one.
    fn group_name(&self, channel: Channel, uses_by_others: &Uses) -> String {
        let Draft {
            before,
            tables,
            settings,
            ..
        } = &*self.draft;
        let lane = [
            channel.code(&settings.notification.transport_codes),
            &self.team.name,
        ];
        let old_name = before
            .find(&MATRIX, &lane)
            .map(|row| row.get("notif_destination").to_owned());
        let own_name = own_name(&self.team.name, channel);
        let numbered = (2..u32::MAX).map(|number| format!("{own_name}{number}"));
        let is_free = |name: &String| {
            let mut rows = tables
                .find(&MAIL_GROUPS, &[name])
                .chain(tables.find(&MAIL_MEMBERS, &[name]));
            !name.is_empty() && rows.next().is_none() && uses_by_others.of(channel, name) == 0
        };
        old_name
            .chain([own_name.clone()])
            .chain(numbered)
            .find(is_free)
            .unwrap_or_default()
    }

    fn mailboxes(&mut self, setting: &Setting) -> Vec<Mailbox> {
        let mailboxes = Mailbox::list(&setting.value, "");
        if let Err(error) = mailboxes.iter().try_for_each(Mailbox::validate) {
            self.refuse(setting, error);
        }
        mailboxes
    }

    fn sender(&mut self, setting: &Setting) -> Option<Mailbox> {
        let mut mailboxes = self.mailboxes(setting);
        if mailboxes.len() > 1 {
            self.refuse(setting, "from takes one address");
        }
        mailboxes.pop()
    }

    /// Writes the mail group of a channel, and returns the group's name.
    fn write_group(&mut self, channel: Channel, uses_by_others: &Uses) -> String {
        let team = self.team;
        let name = self.group_name(channel, uses_by_others);
        let from = options::get(team, "from", channel);
        let sender = from
            .and_then(|setting| self.sender(setting))
            .unwrap_or(Mailbox::new("", ""));
        let subject = options::get(team, "subject", channel).map_or("", |setting| &setting.value);
        let cells = [
            ("group_name", &*name),
            ("from_address", &sender.address),
            ("from_name", sender.name()),
            ("subject", subject),
        ];
        self.draft.put(team, from, Row::new(&MAIL_GROUPS, &cells));
        for setting in values_of(team, channel) {
            for member in self.mailboxes(setting) {
                let cells = [
                    ("group_name", &*name),
                    ("to_address", &member.address),
                    ("to_name", member.name()),
                ];
                self.draft
                    .put(team, Some(setting), Row::new(&MAIL_MEMBERS, &cells));
            }
        }
        name
    }

    /// Writes the team's own database destination unless the setting names one, and returns the
    /// destination's name.
    fn write_database(&mut self, setting: &Setting) -> String {
        let settings = self.draft.settings;
        let value = setting.value.as_str();
        if self
            .draft
            .tables
            .find(&DATABASES, &[value])
            .next()
            .is_some()
        {
            return value.into();
        }
        let (datasource, table) = match value.split_once(':') {
            Some(parts) => parts,
            None if value == "true" => (
                &*settings.notification.datasource,
                settings.tables.table(&EVENT_LOG),
            ),
            None => (&*settings.notification.datasource, value),
        };
        let name = own_name(&self.team.name, Channel::Database);
        if value.contains("://") {
            self.refuse(setting, "database takes the name of a table, and not a URL");
        } else if self
            .draft
            .tables
            .find(&DATABASES, &[&name])
            .next()
            .is_some()
        {
            self.refuse(
                setting,
                format_args!("another lane uses the database destination {name}"),
            );
        } else {
            let cells = [
                ("notif_destination", &*name),
                ("db_name", datasource),
                ("db_table", table),
            ];
            self.draft
                .put(self.team, Some(setting), Row::new(&DATABASES, &cells));
        }
        name
    }

    fn seconds(&mut self, option: &str, channel: Channel) -> Option<String> {
        let setting = options::get(self.team, option, channel)?;
        let duration = text::duration(&setting.value).filter(|duration| {
            duration.subsec_nanos() == 0 && duration.as_secs() <= MAX_NUMBER.into()
        });
        if duration.is_none() {
            let value = truncate(&setting.value, 60);
            self.refuse(setting, format_args!("{option} takes whole seconds with a unit, such as 90s, 5m or 2h, and not {value:?}"));
        }
        Some(duration?.as_secs().to_string())
    }

    fn fallback(&mut self, channel: Channel, all_teams: &Teams) -> Option<Lane> {
        let setting: &'a Setting = options::get(self.team, "fallback", channel)?;
        let problem = match all_teams.resolve(&setting.value) {
            Ok(mut lanes) if lanes.len() == 1 => return lanes.pop(),
            Ok(_) => format!("a fallback is one channel, such as {}.mail", setting.value),
            Err(bad) => bad.problem,
        };
        self.refuse(setting, problem);
        None
    }

    fn write_policy(&mut self, channel: Channel, all_teams: &Teams) {
        let team = self.team;
        let digest = self.seconds("digest", channel);
        let give_up = self.seconds("give_up", channel);
        let fallback = self.fallback(channel, all_teams);
        let optional_cells = [
            ("digest_seconds", digest.as_deref()),
            ("give_up_seconds", give_up.as_deref()),
            (
                "fallback_trans_code",
                fallback.as_ref().map(Lane::transport),
            ),
            (
                "fallback_distr_code",
                fallback.as_ref().map(Lane::distribution),
            ),
        ];
        let mut cells: Vec<_> = optional_cells
            .into_iter()
            .filter_map(|(column, cell)| Some((column, cell?)))
            .collect();
        if !cells.is_empty() {
            let code = channel.code(&self.draft.settings.notification.transport_codes);
            cells.extend([("char_trans_code", code), ("char_distr_code", &team.name)]);
            self.draft.put(
                team,
                options::get(team, "fallback", channel),
                Row::new(&POLICIES, &cells),
            );
        }
    }
}
