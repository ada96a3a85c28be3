use crate::HelpdeskError;
use crate::case::{MAX_NAME_CHARS, MAX_TEXT_CHARS, NewCase};
use crate::keys::stable_hash;
use crate::logging::{CaseLogging, Owner};
use csf_core::describe;
use csf_core::internal::text::truncate;
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use csf_notification::{Attempt, Failure, Transport};

/// The part of a description that is kept free for the event's id and time.
const FOOTER_CHARS: usize = 100;
const MAX_LABELS_BYTES: usize = 500;

/// The `CASE` transport, which opens a case at the location that is the lane's destination.
///
/// If an earlier event with the same key has a case that is not closed yet, the event
/// is added to that case instead.
#[derive(Debug, Clone)]
pub struct CaseTransport {
    logging: CaseLogging,
}

impl CaseTransport {
    pub(crate) fn new(logging: CaseLogging) -> Self {
        Self { logging }
    }

    async fn find_location(&self, destination: &str) -> Result<String, Failure> {
        let result = self.logging.find_location(destination).await;
        result.map_err(classify)
    }
}

impl Transport for CaseTransport {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        if !self.logging.runs_here() {
            // This process may use another database, which would give out the same case ids again.
            return Err(Failure::unreachable(
                "case logging runs in another process, which must deliver this",
            ));
        }
        let notice = attempt.notice();
        let location = self.find_location(attempt.destination()).await?;
        let topic = match notice.own_key() {
            Some(key) => stable_hash(&["key", key]),
            None => stable_hash(&[&notice.code().to_string(), notice.source()]),
        };
        let key = notice.id().to_string();
        let case = new_case(notice, location);
        match self.logging.submit(Owner::Topic(&topic), key, case).await {
            Ok(id) => Ok(format!("case {id}")),
            Err(error) => Err(classify(error)),
        }
    }

    async fn probe(&self, destination: &str) -> Result<(), Failure> {
        self.find_location(destination).await?;
        Ok(())
    }

    /// Case logging stores one case at a time anyway, and this keeps a lane's events in order.
    fn concurrency(&self) -> usize {
        1
    }
}

fn new_case(notice: &Notice<'_>, location: String) -> NewCase {
    let name = format!(
        "{} {:04} {}",
        notice.severity(),
        notice.code(),
        notice.source()
    );
    let mut labels = String::new();
    if !notice.labels().is_empty() {
        labels = format!(
            "{}\n",
            truncate(&notice.labels().to_string(), MAX_LABELS_BYTES)
        );
    }
    let text = truncate(notice.text(), MAX_TEXT_CHARS - FOOTER_CHARS - labels.len());
    let description = format!(
        "{text}\n\n{labels}Event {} at {}",
        notice.id(),
        notice.time()
    );
    NewCase::new(truncate(name.trim(), MAX_NAME_CHARS), location, description)
}

/// Invalid input will never succeed. Any other error means that the database is unreachable.
fn classify(error: HelpdeskError) -> Failure {
    if matches!(error, HelpdeskError::Invalid { .. }) {
        Failure::permanent(error)
    } else {
        Failure::unreachable(describe(&error))
    }
}
