use super::Inspector;
use crate::digest::Windows;
use crate::inspect::InspectorExt;
use crate::memory::recall;
use crate::transports::Way;
use crate::{NotificationError, Silence};
use csf_core::Timestamp;
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Event, Lane, Notice};
use serde::Serialize;
use std::time::Duration;

/// What would become of an event.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    /// Whether it passes the level gate. If not, the rest is what would happen if it did.
    pub logged: bool,
    /// Why, or why not.
    pub gate: String,
    /// The name of its severity.
    pub severity: String,
    /// The name of its class.
    pub class: String,
    /// Its text.
    pub text: String,
    /// Where it goes.
    pub routes: Vec<ExplainedRoute>,
    /// Whatever else bears on who is told.
    pub notes: Vec<String>,
}

/// One lane that an event would take.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ExplainedRoute {
    /// The letters of the transport.
    pub transport: String,
    /// The name of the distribution.
    pub distribution: String,
    /// The row that routes it there.
    pub reason: String,
    /// The lane's destination, if it has one.
    pub destination: Option<String>,
    /// The addresses, file or table behind that.
    pub recipients: Vec<String>,
    /// Why it would become a dead letter.
    pub problem: Option<String>,
    /// The silence that would hold it back.
    pub silence: Option<Silence>,
    /// What the lane's digest window would do with it.
    pub digest: Option<String>,
    /// The lane that would get it if this one gave up.
    pub fallback: Option<String>,
}

impl Inspector {
    /// Says who would be told of an event, and why. It sends nothing.
    pub async fn explain(&self, event: &Event) -> Result<Explanation, NotificationError> {
        let view = self.complete_view().await?;
        let (transports, preview) = (view.transports?, view.catalogue.preview(event)?);
        let levels = (
            (preview.levels.0, preview.severity.as_str()),
            (preview.levels.1, preview.class.as_str()),
        );
        let (mut routes, notice) = (
            Vec::new(),
            Notice::sample(event, 0, "").with_levels(levels.0, levels.1),
        );
        for (lane, route) in &preview.lanes {
            let (policy, disturbs) = (
                view.directory.policies.get(lane),
                matches!(transports.way(lane), Way::Addressed(_)),
            );
            let digest = match policy.and_then(|policy| policy.digest).filter(|_| disturbs) {
                Some(window) => Some(self.digest_words(lane, window, &notice).await),
                None => None,
            };
            let destination = view.directory.destination(lane);
            let recipients = destination
                .clone()
                .and_then(|destination| transports.way(lane).resolve(destination));
            routes.push(ExplainedRoute {
                transport: lane.transport().into(),
                distribution: lane.distribution().into(),
                reason: route.row().into(),
                destination: destination.ok().map(String::from),
                problem: view
                    .catalogue
                    .unknown_names(lane)
                    .pop()
                    .or(recipients.clone().err().map(|failure| failure.message)),
                recipients: recipients.unwrap_or_default(),
                silence: view
                    .directory
                    .silence_of(&notice, Timestamp::now())
                    .filter(|_| disturbs)
                    .cloned(),
                digest,
                fallback: policy
                    .and_then(|policy| policy.fallback.as_ref())
                    .map(Lane::to_string),
            });
        }
        let mut notes = Vec::new();
        if !preview.has_template {
            notes.push("the code has no template".into());
        }
        if routes.is_empty() {
            notes.push(format!(
                "no route matches, so it goes to {}",
                self.settings.notification.default_log.display()
            ));
        }
        notes.extend(preview.near_misses.iter().map(|(lane, route, wanted)| {
            format!("{lane} gets it only as {wanted}: {}", route.row())
        }));
        notes.extend(view.findings.iter().map(ToString::to_string));
        let (severity, class) = (preview.severity, preview.class);
        let switched_on = || {
            format!(
                "severity {severity} of class {class} is switched on in {}",
                preview.authority
            )
        };
        let gate = preview
            .filtered
            .as_ref()
            .map_or_else(switched_on, ToString::to_string);
        Ok(Explanation {
            logged: preview.filtered.is_none(),
            gate,
            severity,
            class,
            text: preview.text,
            routes,
            notes,
        })
    }

    async fn digest_words(&self, lane: &Lane, window: Duration, notice: &Notice<'_>) -> String {
        let open = async {
            let (_, windows) = recall::<Windows>(&self.queues().ok()?.0.digests(lane).ok()?)
                .await
                .ok()?;
            Some(windows.ok()?.holding_until(notice))
        };
        let window = humantime::format_duration(window);
        match open.await {
            Some(Some(end)) => {
                format!("held for the digest of its code and source, whose window ends at {end}")
            }
            Some(None) => format!(
                "goes out at once; more of its code and source within {window} become one digest"
            ),
            None => format!(
                "all but the first of its code and source within {window} become one digest"
            ),
        }
    }
}
