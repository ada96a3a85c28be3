//! `csf test`: one real delivery to each recipient of a lane.

use super::inspector::Inspector;
use crate::error::NotificationError;
use crate::failure::Failure;
use crate::transport::Attempt;
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Lane, Notice};
use serde::Serialize;

/// How a test delivery to one recipient went.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct TestResult {
    /// The address, file or table.
    pub recipient: String,
    /// Whether the test event was delivered.
    pub delivered: bool,
    /// The receiver's reply, or the error.
    pub reply: String,
}

impl Inspector {
    /// Delivers a test event to each recipient of a lane. It makes one attempt, and uses no queue.
    ///
    /// # Errors
    ///
    /// Fails if the tables cannot be read, if a transport's settings are wrong, or if the lane has
    /// no recipients. A failed delivery is not an error, but a [`TestResult`].
    pub async fn send_test(&self, lane: &Lane) -> Result<Vec<TestResult>, NotificationError> {
        let routing = self.read_complete_routing().await?;
        if let Some(problem) = routing.catalogue.unknown_names(lane).pop() {
            return Err(NotificationError::NotFound { problem });
        }
        let not_found = |failure: Failure| NotificationError::NotFound {
            problem: failure.message,
        };
        let transport = routing.transports?.for_lane(lane);
        let destination = routing.directory.destination(lane).map_err(not_found)?;
        let text = format!("This is a test of {lane}. No action is needed.");
        let notice = Notice::for_test_delivery(&text);

        let mut results = Vec::new();
        for recipient in transport.resolve(destination).map_err(not_found)? {
            let attempt = Attempt::new(notice, lane, destination, &recipient);
            let result = transport.deliver_one(&attempt).await;
            results.push(TestResult {
                recipient,
                delivered: result.is_ok(),
                reply: result.unwrap_or_else(|failure| failure.message),
            });
        }
        Ok(results)
    }
}
