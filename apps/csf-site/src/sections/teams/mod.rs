//! `[teams.NAME]`: a distribution, with a lane for each of its channels.

mod destinations;
mod options;
mod read;
mod write;

use crate::document::Object;
use crate::draft::Draft;
use crate::layout::{Count, Key, Layout, Nesting, ValueType};
use crate::section::{Section, Stored};
use crate::tables::Tables;
use csf_core::Settings;

/// Describes an option, which has one value for the team or a table with one for each channel.
const fn option(name: &'static str, about: &'static str) -> Key {
    Key::new(name, about).nested(Nesting::Allowed)
}

const LAYOUT: Layout = Layout {
    name: "teams",
    noun: "team",
    about: "Who can be told, and by which channels.",
    keys: &[
        Key::new("number", "The number by which classic routes name the team.").of(ValueType::Number),
        Key::new("mail", "Who gets a mail: addresses, each with a name or without.").count(Count::Any),
        Key::new("pager", "Who gets a short page by mail.").count(Count::Any),
        Key::new("webhook", "A name under [webhooks] in arch.toml."),
        Key::new("file", "A log file in notification.file_roots. The ending .jsonl gives JSON Lines."),
        Key::new("database", "true for the event log, or a table, or datasource:table, or a name in notif_databases.")
            .of(ValueType::TextOrFlag),
        Key::new("snmp", "A receiver of traps: host:port, or a name under [snmp.targets] in arch.toml."),
        Key::new("case", "The location at which the helpdesk opens a case."),
        option("from", "The sender of mails and pages. The default is smtp.from in arch.toml."),
        option("subject", "The start of the subject of mails and pages."),
        option("digest", "For how long further events with one key become one message, such as 5m."),
        option("give_up", "After how long a failing delivery becomes a dead letter, such as 1h."),
        option("fallback", "Who is told instead after a delivery has been given up, such as leads.mail."),
    ],
    is_flat: false,
};

#[derive(Debug)]
pub(super) struct Teams;

impl Section for Teams {
    fn layout(&self) -> &'static Layout {
        &LAYOUT
    }

    fn read(&self, tables: &Tables, settings: &Settings) -> Vec<Stored> {
        read::teams(tables, settings)
    }

    fn write(&self, objects: &[Object], draft: &mut Draft<'_>) {
        write::teams(objects, draft);
    }
}
