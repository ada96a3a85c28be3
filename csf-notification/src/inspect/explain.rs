//! `csf explain`: who would be notified of an event, and why.

use super::inspector::{Inspector, InspectorExt};
use crate::digest::Windows;
use crate::directory::Directory;
use crate::error::NotificationError;
use crate::lane_state;
use crate::silence::Silence;
use crate::transports::TransportKind;
use csf_core::Timestamp;
use csf_message_handling::internal::{NoticeExt, Preview};
use csf_message_handling::{Event, Lane, Notice};
use serde::Serialize;
use std::time::Duration;

const MAX_NEAR_MISSES: usize = 20;

/// What would become of an event.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    /// Whether the event passes the gate. If not, the other fields say what would happen if it did.
    pub logged: bool,
    /// Why the event passes the gate, or why it does not.
    pub gate: String,
    /// The name of the event's severity.
    pub severity: String,
    /// The name of the event's class.
    pub class: String,
    /// The event's text.
    pub text: String,
    /// The lanes that the event takes.
    pub routes: Vec<ExplainedRoute>,
    /// The names of the named routes that match.
    pub matched: Vec<String>,
    /// Up to 20 named routes that would match but for one condition.
    pub near_misses: Vec<NearMiss>,
    /// Other facts that affect who is notified.
    pub notes: Vec<String>,
}

/// A named route that would match but for one condition.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct NearMiss {
    /// The name of the route.
    pub route: String,
    /// The condition that fails, such as `min_severity` or `labels.env`.
    pub condition: String,
    /// What the condition asks for, and what the event has instead.
    pub reason: String,
}

/// One lane that an event would take.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ExplainedRoute {
    /// The transport's code, such as `EM`.
    pub transport: String,
    /// The name of the distribution.
    pub distribution: String,
    /// The routes that take the event to this lane, each by its name or as its row.
    pub reason: String,
    /// The lane's destination, if it has one.
    pub destination: Option<String>,
    /// The addresses, the file or the table behind the destination.
    pub recipients: Vec<String>,
    /// Why the event would become a dead letter.
    pub problem: Option<String>,
    /// The silence that would hold the event back.
    pub silence: Option<Silence>,
    /// What the lane's digest window would do with the event.
    pub digest: Option<String>,
    /// The lane that would get the event if this lane gave up.
    pub fallback: Option<String>,
}

impl Inspector {
    /// Says who would be notified of an event, and why. It sends nothing.
    ///
    /// # Errors
    ///
    /// Fails if the tables cannot be read, if a transport's settings are wrong, or if the event is
    /// not valid.
    pub async fn explain(&self, event: &Event) -> Result<Explanation, NotificationError> {
        let routing = self.read_complete_routing().await?;
        let transports = routing.transports?;
        let directory = &routing.directory;
        let preview = routing.catalogue.preview(event)?;
        let notice = preview.sample.notice();

        let mut routes = Vec::new();
        for matched in &preview.matches {
            let lane = matched.lane;
            let transport = transports.for_lane(lane);
            let mut route = explain_route(directory, lane, &matched.routes, &transport);
            route.problem = routing
                .catalogue
                .unknown_names(lane)
                .pop()
                .or(route.problem);
            // Files and tables get every event.
            if !transport.is_bulk() {
                route.silence = directory.silence_of(&notice, Timestamp::now()).cloned();
                if let Some(window) = directory
                    .policies
                    .get(lane)
                    .and_then(|policy| policy.digest)
                {
                    route.digest = Some(self.explain_digest(lane, window, &notice).await);
                }
            }
            routes.push(route);
        }

        let mut notes = self.notes(&preview);
        notes.extend(routing.findings.iter().map(ToString::to_string));
        let severity = notice.severity();
        let class = notice.class();
        let gate = match &preview.filtered {
            Some(reason) => reason.to_string(),
            None => format!(
                "severity {severity} of class {class} is switched on in {}",
                preview.levels_source
            ),
        };
        let near_misses = preview.named_near_misses.iter().map(|miss| NearMiss {
            route: miss.name.into(),
            condition: miss.unmet.setting.clone(),
            reason: miss.unmet.reason.clone(),
        });
        Ok(Explanation {
            matched: preview
                .named_matches
                .iter()
                .map(ToString::to_string)
                .collect(),
            near_misses: near_misses.take(MAX_NEAR_MISSES).collect(),
            logged: preview.filtered.is_none(),
            gate,
            severity: severity.into(),
            class: class.into(),
            text: notice.text().into(),
            routes,
            notes,
        })
    }

    fn notes(&self, preview: &Preview<'_>) -> Vec<String> {
        let mut notes = Vec::new();
        if !preview.has_template {
            notes.push("the code has no template".into());
        }
        if preview.matches.is_empty() {
            let default_log = self.settings.notification.default_log.display();
            notes.push(format!("no route matches, so it goes to {default_log}"));
        }
        let unlisted = preview
            .named_near_misses
            .len()
            .saturating_sub(MAX_NEAR_MISSES);
        if unlisted > 0 {
            notes.push(format!("{unlisted} more routes miss by one condition"));
        }
        for miss in &preview.near_misses {
            notes.push(format!(
                "{} gets it only as {}: {}",
                miss.lane,
                miss.severity,
                miss.route.row()
            ));
        }
        notes
    }

    async fn explain_digest(&self, lane: &Lane, window: Duration, notice: &Notice<'_>) -> String {
        if notice.is_resolved() {
            return "goes out at once, since a digest never hides a resolving event".into();
        }
        let window = humantime::format_duration(window);
        let key = if notice.own_key().is_some() {
            "key"
        } else {
            "code and source"
        };
        let Some(windows) = self.read_windows(lane).await else {
            return format!("all but the first of its {key} within {window} become one digest");
        };
        match windows.holding_until(notice) {
            Some(end) => format!("held for the digest of its {key}, whose window ends at {end}"),
            None => {
                format!("goes out at once; more of its {key} within {window} become one digest")
            }
        }
    }

    /// Returns `None` if the windows cannot be read, since an outage must not prevent an
    /// explanation.
    async fn read_windows(&self, lane: &Lane) -> Option<Windows> {
        let slot = self.queues().ok()?.set.digest_slot(lane).ok()?;
        lane_state::read(&slot).await.ok()?
    }
}

/// Fills in the fields that do not depend on the event.
fn explain_route(
    directory: &Directory,
    lane: &Lane,
    routes: &[String],
    transport: &TransportKind,
) -> ExplainedRoute {
    let destination = directory.destination(lane);
    let recipients = destination
        .clone()
        .and_then(|destination| transport.resolve(destination));
    let policy = directory.policies.get(lane);
    let fallback = policy.and_then(|policy| policy.fallback.as_ref());
    ExplainedRoute {
        transport: lane.transport().into(),
        distribution: lane.distribution().into(),
        reason: routes.join(" and "),
        destination: destination.ok().map(String::from),
        problem: recipients.as_ref().err().map(ToString::to_string),
        recipients: recipients.unwrap_or_default(),
        silence: None,
        digest: None,
        fallback: fallback.map(Lane::to_string),
    }
}
