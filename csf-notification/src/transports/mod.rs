//! The built-in transports. Each has a folder, and one line in [`BUILT_IN`].

mod database;
mod file;
mod mail;
mod registry;
pub(crate) mod snmp;
mod webhook;

#[cfg(test)]
mod conformance;

pub(crate) use registry::{CustomTransport, Dependencies, TransportKind, Transports};

use crate::error::NotificationError;
use csf_core::settings::HttpSettings;
use csf_message_handling::Notice;
use csf_message_handling::internal::{NoticeExt, RESOLVED_PREFIX};
use registry::BuiltIn;

const BUILT_IN: &[BuiltIn] = &[
    file::BUILT_IN,
    database::BUILT_IN,
    mail::BUILT_IN,
    webhook::BUILT_IN,
    snmp::BUILT_IN,
];

/// Makes the built-in transports, and then the user's own, which may replace some of them.
pub(crate) fn all(
    dependencies: &Dependencies<'_>,
    custom: &[CustomTransport],
) -> Result<Transports, NotificationError> {
    let mut transports = Transports::new(file::for_default_log(dependencies));
    for built_in in BUILT_IN {
        (built_in.register)(dependencies, &mut transports)?;
    }
    for CustomTransport { code, transport } in custom {
        transports.insert(code, TransportKind::Addressed(transport.clone()));
    }
    Ok(transports)
}

/// Returns the URL of an event's page, if the pages have a public URL.
fn link(http: &HttpSettings, notice: &Notice<'_>) -> Option<String> {
    http.link_to(&format!("/console/events/{}", notice.id()))
}

fn resolved_prefix(notice: &Notice<'_>) -> &'static str {
    if notice.is_resolved() {
        RESOLVED_PREFIX
    } else {
        ""
    }
}

/// Describes an event in few words, with the most useful words first.
fn headline(notice: &Notice<'_>) -> String {
    let headline = format!(
        "{}{} {:04} {}",
        resolved_prefix(notice),
        notice.severity(),
        notice.code(),
        notice.problem_text()
    );
    match notice.source() {
        "" => headline,
        source => format!("{headline} ({source})"),
    }
}
