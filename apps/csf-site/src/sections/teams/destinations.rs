//! Which mail groups and database destinations belong to one lane alone.

use crate::document::id_of;
use crate::tables::Tables;
use csf_core::Settings;
use csf_core::internal::Channel;
use csf_core::internal::tables::MATRIX;
use std::collections::HashMap;

/// Returns the name that a team's own mail group or database destination gets, such as `OPS.MAIL`.
pub(super) fn own_name(team: &str, channel: Channel) -> String {
    id_of(&format!("{team}.{}", channel.name()))
}

/// How many lanes lead to each destination. Mail and pager count together, since they can share a
/// group.
pub(super) struct Uses(HashMap<(Channel, String), usize>);

impl Uses {
    pub(super) fn count(tables: &Tables, settings: &Settings) -> Self {
        let mut uses = Self(HashMap::new());
        for row in tables.rows(&MATRIX) {
            let codes = &settings.notification.transport_codes;
            if let Some(channel) = Channel::with_code(row.get("char_trans_code"), codes) {
                *uses
                    .0
                    .entry(key(channel, row.get("notif_destination")))
                    .or_default() += 1;
            }
        }
        uses
    }

    pub(super) fn of(&self, channel: Channel, destination: &str) -> usize {
        self.0.get(&key(channel, destination)).copied().unwrap_or(0)
    }
}

fn key(channel: Channel, destination: &str) -> (Channel, String) {
    let channel = if channel == Channel::Pager {
        Channel::Mail
    } else {
        channel
    };
    (channel, id_of(destination))
}
