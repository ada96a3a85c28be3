//! A row of `notif_policy`: how one lane treats storms, and what it does when it cannot deliver.

use csf_core::internal::text::whole_number;
use csf_data_access::internal::TextRow;
use csf_message_handling::Lane;
use csf_message_handling::internal::LaneExt;
use std::time::Duration;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Policy {
    /// The length of the lane's digest windows.
    pub(crate) digest: Option<Duration>,
    pub(crate) give_up_after: Option<Duration>,
    pub(crate) fallback: Option<Lane>,
}

fn seconds(row: TextRow<'_>, column: &str) -> Result<Option<Duration>, String> {
    let text = row.get_trimmed(column);
    if text.is_empty() {
        return Ok(None);
    }
    let seconds = whole_number(text).ok_or("seconds are a whole number, or NULL")?;
    Ok(Some(Duration::from_secs(seconds.into())))
}

impl Policy {
    pub(crate) fn read(row: TextRow<'_>) -> Result<Self, String> {
        let transport = row.get_trimmed("fallback_trans_code");
        let distribution = row.get_trimmed("fallback_distr_code");
        if transport.is_empty() != distribution.is_empty() {
            return Err("a fallback lane needs a transport and a distribution".into());
        }
        let fallback = (!transport.is_empty()).then(|| Lane::new(transport, distribution));
        if fallback == Some(Lane::of_row(row)) {
            return Err("a lane cannot be its own fallback".into());
        }
        Ok(Self {
            digest: seconds(row, "digest_seconds")?.filter(|window| !window.is_zero()),
            give_up_after: seconds(row, "give_up_seconds")?,
            fallback,
        })
    }
}
