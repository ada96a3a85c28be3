//! The two sides of a loan application. Neither needs the other to be running.

use csf_core::{Cause, Timestamp};
use csf_queue::{ListenOptions, Listener, Messaging, QueueError};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::time::Duration;

const REQUESTS: &str = "CreditRequestSendQueue";
const DECISIONS: &str = "CreditRequestReceiveQueue";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Application {
    pub(crate) loan_id: u64,
    pub(crate) borrower: String,
    pub(crate) expiry: Timestamp,
    pub(crate) amount: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Decision {
    pub(crate) loan_id: u64,
    pub(crate) approved: bool,
    pub(crate) reason: String,
}

fn decide(application: &Application, score: Option<u32>) -> Decision {
    let decline = |reason: String| Decision {
        loan_id: application.loan_id,
        approved: false,
        reason,
    };
    if application.expiry < Timestamp::now() {
        return decline("the application has expired".into());
    }
    if application.amount <= 0.0 {
        return decline("the amount must be more than 0".into());
    }
    let Some(score) = score else {
        return decline(format!("{} has no credit score", application.borrower));
    };
    let min_score = if application.amount <= 500_000.0 {
        680
    } else {
        701
    };
    Decision {
        loan_id: application.loan_id,
        approved: score >= min_score,
        reason: format!("the credit score is {score}, and this amount needs {min_score}"),
    }
}

/// Sends an application to the underwriter.
pub(crate) async fn apply(
    messaging: &Messaging,
    application: &Application,
) -> Result<(), QueueError> {
    messaging.sender(REQUESTS)?.send(application).await
}

/// Starts deciding applications, by the credit score of each borrower.
pub(crate) async fn underwrite(
    messaging: &Messaging,
    scores: HashMap<String, u32>,
) -> Result<Listener, QueueError> {
    let decisions = messaging.sender(DECISIONS)?;
    let requests = messaging.receiver(REQUESTS).await?;
    let handler = move |application: Application, _| {
        let score = scores.get(&application.borrower).copied();
        let decision = decide(&application, score);
        let decisions = decisions.clone();
        async move { decisions.send(&decision).await.map_err(Cause::from) }
    };
    Ok(requests.listen(ListenOptions::default(), handler))
}

/// Passes the next decision to `record`, and only then acknowledges it. Returns false if no
/// decision arrives within `wait`.
pub(crate) async fn collect(
    messaging: &Messaging,
    wait: Duration,
    record: impl FnOnce(Decision),
) -> Result<bool, QueueError> {
    let decisions = messaging.receiver(DECISIONS).await?;
    let Some((decision, delivery)) = decisions.receive(wait).await? else {
        return Ok(false);
    };
    record(decision);
    delivery.ack().await?;
    Ok(true)
}
