//! The settings of a team that the tables keep for each channel.

use crate::document::{Object, Setting};
use csf_core::internal::Channel;
use csf_core::internal::text::same_name;
use std::collections::BTreeMap;

pub(super) const OPTIONS: [&str; 5] = ["from", "subject", "digest", "give_up", "fallback"];

/// Returns true if an option means anything for a channel.
pub(super) fn suits(option: &str, channel: Channel) -> bool {
    match option {
        "from" | "subject" => matches!(channel, Channel::Mail | Channel::Pager),
        "digest" => !channel.is_bulk(),
        _ => true,
    }
}

/// Returns true if the team's one value of an option applies to a channel. A channel is not its own
/// fallback.
fn applies(team: &str, option: &str, value: &str, channel: Channel) -> bool {
    let is_own_fallback =
        option == "fallback" && same_name(value, &format!("{team}.{}", channel.name()));
    suits(option, channel) && !is_own_fallback
}

/// Returns the value of an option for one channel.
pub(super) fn get<'a>(team: &'a Object, option: &str, channel: Channel) -> Option<&'a Setting> {
    let for_team = team
        .get(option)
        .filter(|setting| applies(&team.name, option, &setting.value, channel));
    team.get(&format!("{option}.{}", channel.name()))
        .or(for_team)
}

/// Adds an option from the value that each of the team's channels has. It is one value if that says
/// the same.
pub(super) fn push(team: &mut Object, option: &str, values: &BTreeMap<Channel, Option<String>>) {
    let Some(first) = values.values().flatten().next() else {
        return;
    };
    let is_uniform = values.iter().all(|(channel, value)| {
        value.as_ref() == applies(&team.name, option, first, *channel).then_some(first)
    });
    if is_uniform {
        return team.push(option, first);
    }
    for (channel, value) in values {
        if let Some(value) = value {
            team.push(format!("{option}.{}", channel.name()), value);
        }
    }
}
