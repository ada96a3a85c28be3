use crate::HelpdeskError;
use crate::case::{LONGEST_NAME, LONGEST_TEXT, NewCase};
use crate::logging::{CaseLogging, Owner};
use crate::rows::hash;
use csf_core::describe;
use csf_core::internal::text::cut;
use csf_notification::{Attempt, Failure, Transport};

/// `CASE`: opens a case at the location that is the lane's destination, or adds to the case of the
/// same code and source that is not closed yet.
#[derive(Debug, Clone)]
pub struct CaseTransport(pub(crate) CaseLogging);

fn failure(error: HelpdeskError) -> Failure {
    if matches!(error, HelpdeskError::Invalid { .. }) {
        Failure::permanent(error)
    } else {
        Failure::unreachable(describe(&error))
    }
}

impl Transport for CaseTransport {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        if !self.0.0.settings.helpdesk.case_logging {
            // Its database may be another, whose ids would repeat those of the logging half.
            return Err(Failure::unreachable(
                "case logging runs in another process, which must take this",
            ));
        }
        let (notice, location) = (
            attempt.notice(),
            self.0
                .location(attempt.destination())
                .await
                .map_err(failure)?,
        );
        let (topic, name) = (
            hash(&[&notice.code().to_string(), notice.source()]),
            format!(
                "{} {:04} {}",
                notice.severity(),
                notice.code(),
                notice.source()
            ),
        );
        let description = format!(
            "{}\n\nEvent {} at {}",
            cut(notice.text(), LONGEST_TEXT - 100),
            notice.id(),
            notice.time()
        );
        let case = NewCase::new(cut(name.trim(), LONGEST_NAME), location, description);
        self.0
            .submit(Owner::Topic(&topic), notice.id().to_string(), case)
            .await
            .map(|id| format!("case {id}"))
            .map_err(failure)
    }

    async fn probe(&self, destination: &str) -> Result<(), Failure> {
        self.0
            .location(destination)
            .await
            .map(drop)
            .map_err(failure)
    }

    /// Case logging takes one at a time anyway, and so a lane's events keep their order.
    fn concurrency(&self) -> usize {
        1
    }
}
