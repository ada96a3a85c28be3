use super::Inspector;
use crate::transports::Way;
use crate::{Attempt, Failure, NotificationError};
use csf_message_handling::{Event, Lane, Notice};
use serde::Serialize;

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
}

/// How a test delivery to one recipient went.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct TestResult {
    /// The address, file or table.
    pub recipient: String,
    /// Whether it got there.
    pub delivered: bool,
    /// The other side's reply, or the error.
    pub reply: String,
}

impl Inspector {
    /// Says who would be told of an event, and why. It sends nothing.
    pub async fn explain(&self, event: &Event) -> Result<Explanation, NotificationError> {
        let view = self.complete_view().await?;
        let (transports, preview) = (view.transports?, view.catalogue.preview(event)?);
        let mut routes = Vec::new();
        for (lane, route) in &preview.lanes {
            let destination = view.directory.destination(lane);
            let recipients = destination.clone().and_then(|destination| transports.way(lane).resolve(destination));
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
            });
        }
        let mut notes = Vec::new();
        if !preview.has_template {
            notes.push("the code has no template".into());
        }
        if routes.is_empty() {
            notes.push(format!("no route matches, so it goes to {}", self.settings.notification.default_log.display()));
        }
        notes.extend(
            preview
                .near_misses
                .iter()
                .map(|(lane, route, wanted)| format!("{lane} gets it only as {wanted}: {}", route.row())),
        );
        notes.extend(view.findings.iter().map(ToString::to_string));
        let (severity, class) = (preview.severity, preview.class);
        let switched_on = || format!("severity {severity} of class {class} is switched on in {}", preview.authority);
        let gate = preview.filtered.as_ref().map_or_else(switched_on, ToString::to_string);
        Ok(Explanation { logged: preview.filtered.is_none(), gate, severity, class, text: preview.text, routes, notes })
    }

    /// Really delivers a test event to each recipient of a lane, once, with no queue in between.
    pub async fn send_test(&self, lane: &Lane) -> Result<Vec<TestResult>, NotificationError> {
        let view = self.complete_view().await?;
        if let Some(problem) = view.catalogue.unknown_names(lane).pop() {
            return Err(NotificationError::NotFound { problem });
        }
        let nowhere = |failure: Failure| NotificationError::NotFound { problem: failure.message };
        let (way, destination) = (view.transports?.way(lane), view.directory.destination(lane).map_err(nowhere)?);
        let text = format!("This is a test of {lane}. No action is needed.");
        let (notice, mut results) = (Notice::test(&text), Vec::new());
        for recipient in way.resolve(destination).map_err(nowhere)? {
            let outcome = match &way {
                Way::Bulk(transport) => transport.deliver(destination, &[notice]).await.map(|()| "written".into()),
                Way::Addressed(transport) => {
                    transport.deliver(&Attempt { notice, lane, destination, recipient: &recipient }).await
                }
            };
            let (delivered, reply) = (outcome.is_ok(), outcome.unwrap_or_else(|failure| failure.message));
            results.push(TestResult { recipient, delivered, reply });
        }
        Ok(results)
    }
}
