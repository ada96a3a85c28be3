//! A row of `notif_policy`: how one lane treats storms, and what it does when it cannot deliver.

use csf_core::internal::text::whole_number;
use csf_data_access::internal::TextRow;
use csf_message_handling::Lane;
use std::time::Duration;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Policy {
    pub(crate) digest: Option<Duration>,
    pub(crate) give_up_after: Option<Duration>,
    pub(crate) fallback: Option<Lane>,
}

impl Policy {
    pub(crate) fn read(row: TextRow<'_>) -> Result<(Lane, Self), String> {
        let seconds = |column| match row.trimmed(column) {
            "" => Ok(None),
            text => whole_number(text)
                .map(|seconds| Some(Duration::from_secs(seconds.into())))
                .ok_or("seconds are a whole number, or NULL"),
        };
        let lane = Lane::new(row.trimmed(0), row.trimmed(1));
        let fallback = match (row.trimmed(4), row.trimmed(5)) {
            ("", "") => None,
            ("", _) | (_, "") => {
                return Err("a fallback lane needs a transport and a distribution".into());
            }
            (transport, distribution) => Some(Lane::new(transport, distribution)),
        };
        if fallback.as_ref() == Some(&lane) {
            return Err("a lane cannot be its own fallback".into());
        }
        let digest = seconds(2)?.filter(|window| !window.is_zero());
        Ok((
            lane,
            Self {
                digest,
                give_up_after: seconds(3)?,
                fallback,
            },
        ))
    }
}
