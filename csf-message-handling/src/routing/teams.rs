//! Teams and their channels. A team is a distribution, and each channel is one of its lanes.

use crate::formatting::{Lane, LaneExt};
use crate::names::Names;
use csf_core::internal::Channel;
use csf_core::internal::text::{nearest, truncate};
use csf_core::settings::TransportCodes;
use std::collections::BTreeMap;

/// Resolves a target such as `payments.mail` to lanes.
#[derive(Debug)]
pub struct Teams {
    /// The key is the team's name in upper case.
    lanes: BTreeMap<String, Vec<Lane>>,
    codes: TransportCodes,
}

/// Why a target leads nowhere.
#[derive(Debug)]
pub struct BadTarget {
    /// What is wrong, with the nearest known name.
    pub problem: String,
    /// A lane with no destination, where the target's events become dead letters.
    pub lane: Option<Lane>,
}

impl Teams {
    /// Gathers the distributions, and the lanes that the matrix has.
    pub fn new(
        distributions: &Names,
        lanes: impl Iterator<Item = Lane>,
        codes: &TransportCodes,
    ) -> Self {
        let names = distributions.iter().map(|(_, name)| name.to_uppercase());
        let mut by_team: BTreeMap<_, _> = names.map(|name| (name, Vec::new())).collect();
        for lane in lanes.filter(|lane| Lane::fits_queue_name(lane.transport())) {
            if let Some(known) = by_team.get_mut(lane.distribution())
                && !known.contains(&lane)
            {
                known.push(lane);
            }
        }
        Self {
            lanes: by_team,
            codes: codes.clone(),
        }
    }

    /// Returns the lanes of `team`, or the one of `team.channel`. A channel is a word such as
    /// `mail`, or the code of a transport.
    ///
    /// # Errors
    ///
    /// Fails if there is no such team, or the team lacks the channel or has none at all.
    pub fn resolve(&self, target: &str) -> Result<Vec<Lane>, BadTarget> {
        let target = target.trim();
        let (team, channel) = match target.rsplit_once('.') {
            Some((team, channel)) if !self.lanes.contains_key(&target.to_uppercase()) => {
                (team, Some(channel))
            }
            _ => (target, None),
        };
        let code = match channel {
            Some(channel) => {
                Channel::named(channel).map_or(channel, |known| known.code(&self.codes))
            }
            None => &self.codes.mail,
        };
        let wanted = Lane::new(code, team);
        let team = truncate(team, 60);
        let problem = match (self.lanes.get(wanted.distribution()), channel) {
            (Some(lanes), Some(_)) if lanes.contains(&wanted) => return Ok(vec![wanted]),
            (Some(lanes), _) if lanes.is_empty() => format!("team {team} has no channels"),
            (Some(lanes), None) => return Ok(lanes.clone()),
            (Some(lanes), Some(channel)) => {
                let known: Vec<_> = lanes.iter().map(|lane| self.channel_name(lane)).collect();
                let channel = truncate(channel, 60);
                format!(
                    "team {team} has no channel {channel}; it has {}",
                    known.join(", ")
                )
            }
            (None, _) => match nearest(&team, self.lanes.keys().map(String::as_str)) {
                Some(known) => format!(
                    "there is no team {team}; the nearest known one is {}",
                    known.to_lowercase()
                ),
                None => format!("there is no team {team}"),
            },
        };
        let is_usable = |name: &str| !name.is_empty() && Lane::fits_queue_name(name);
        let has_usable_names = is_usable(wanted.transport()) && is_usable(wanted.distribution());
        Err(BadTarget {
            problem,
            lane: has_usable_names.then_some(wanted),
        })
    }

    /// Returns the word for a lane's transport, such as `mail`, or else the transport's code.
    pub fn channel_name<'a>(&self, lane: &'a Lane) -> &'a str {
        Channel::with_code(lane.transport(), &self.codes)
            .map_or(lane.transport(), |channel| channel.name())
    }
}
