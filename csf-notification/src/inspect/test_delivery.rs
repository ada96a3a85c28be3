//! `csf notify test` and `csf team test`: one real delivery to each recipient.

use super::inspector::Inspector;
use crate::directory::Directory;
use crate::error::NotificationError;
use crate::failure::Failure;
use crate::transport::Attempt;
use crate::transports::Transports;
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

/// How a test delivery to one recipient of one of a team's channels went.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ChannelTest {
    /// The channel, such as `mail`.
    pub channel: String,
    /// The recipient and the outcome.
    #[serde(flatten)]
    pub result: TestResult,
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
        let results = test_lane(
            &routing.directory,
            &routing.transports?,
            lane,
            &lane.to_string(),
        )
        .await;
        results.map_err(|failure| NotificationError::NotFound {
            problem: failure.message,
        })
    }

    /// Delivers a test event down each channel of a team, or down the one that `team.channel`
    /// names. It makes one attempt for each recipient, and uses no queue.
    ///
    /// # Errors
    ///
    /// Fails if the tables cannot be read, if a transport's settings are wrong, or if there is no
    /// such team or channel. A channel that leads nowhere is not an error, but a failed result.
    pub async fn test_team(&self, team: &str) -> Result<Vec<ChannelTest>, NotificationError> {
        let routing = self.read_complete_routing().await?;
        let transports = routing.transports?;
        let teams = routing.catalogue.teams();
        let lanes = teams.resolve(team);
        let mut tests = Vec::new();
        for lane in lanes.map_err(|bad| NotificationError::NotFound {
            problem: bad.problem,
        })? {
            let channel = teams.channel_name(&lane);
            let subject = format!("the {channel} of team {}", lane.distribution());
            let results = test_lane(&routing.directory, &transports, &lane, &subject).await;
            let results = results.unwrap_or_else(|failure| {
                vec![TestResult {
                    recipient: String::new(),
                    delivered: false,
                    reply: failure.message,
                }]
            });
            tests.extend(results.into_iter().map(|result| ChannelTest {
                channel: channel.into(),
                result,
            }));
        }
        Ok(tests)
    }
}

/// `subject` says in the event's text what is being tested.
async fn test_lane(
    directory: &Directory,
    transports: &Transports,
    lane: &Lane,
    subject: &str,
) -> Result<Vec<TestResult>, Failure> {
    let transport = transports.for_lane(lane);
    let destination = directory.destination(lane)?;
    let text = format!("This is a test of {subject}. No action is needed.");
    let notice = Notice::for_test_delivery(&text);

    let mut results = Vec::new();
    for recipient in transport.resolve(destination)? {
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
