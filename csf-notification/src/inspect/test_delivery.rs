use super::Inspector;
use crate::transports::Way;
use crate::{Attempt, Failure, NotificationError};
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Lane, Notice};
use serde::Serialize;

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
    /// Really delivers a test event to each recipient of a lane, once, with no queue in between.
    pub async fn send_test(&self, lane: &Lane) -> Result<Vec<TestResult>, NotificationError> {
        let view = self.complete_view().await?;
        if let Some(problem) = view.catalogue.unknown_names(lane).pop() {
            return Err(NotificationError::NotFound { problem });
        }
        let nowhere = |failure: Failure| NotificationError::NotFound {
            problem: failure.message,
        };
        let (way, destination) = (
            view.transports?.way(lane),
            view.directory.destination(lane).map_err(nowhere)?,
        );
        let text = format!("This is a test of {lane}. No action is needed.");
        let (notice, mut results) = (Notice::test(&text), Vec::new());
        for recipient in way.resolve(destination).map_err(nowhere)? {
            let outcome = match &way {
                Way::Bulk(transport) => transport
                    .deliver(destination, &[notice])
                    .await
                    .map(|()| "written".into()),
                Way::Addressed(transport) => {
                    transport
                        .deliver(&Attempt {
                            notice,
                            lane,
                            destination,
                            recipient: &recipient,
                        })
                        .await
                }
            };
            let (delivered, reply) = (
                outcome.is_ok(),
                outcome.unwrap_or_else(|failure| failure.message),
            );
            results.push(TestResult {
                recipient,
                delivered,
                reply,
            });
        }
        Ok(results)
    }
}
