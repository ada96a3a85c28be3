//! The two sides of a loan application. Neither needs the other to be running.

use csf_core::{Cause, Timestamp};
use csf_queue::{ListenOptions, Listener, Messaging, QueueError};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::Arc;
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
    let least = if application.amount <= 500_000.0 {
        680
    } else {
        701
    };
    let (approved, reason) = match score {
        _ if application.expiry < Timestamp::now() => (false, "the application has expired".into()),
        _ if application.amount <= 0.0 => (false, "the amount must be more than 0".into()),
        None => (
            false,
            format!("{} has no credit score", application.borrower),
        ),
        Some(score) => (
            score >= least,
            format!("the credit score is {score}, and this amount needs {least}"),
        ),
    };
    Decision {
        loan_id: application.loan_id,
        approved,
        reason,
    }
}

pub(crate) async fn apply(
    messaging: &Messaging,
    application: &Application,
) -> Result<(), QueueError> {
    messaging.sender(REQUESTS)?.send(application).await
}

pub(crate) async fn underwrite(
    messaging: &Messaging,
    scores: HashMap<String, u32>,
) -> Result<Listener, QueueError> {
    let (decisions, scores) = (messaging.sender(DECISIONS)?, Arc::new(scores));
    Ok(messaging.receiver(REQUESTS).await?.listen(
        ListenOptions::default(),
        move |application: Application, _| {
            let (decisions, decision) = (
                decisions.clone(),
                decide(&application, scores.get(&application.borrower).copied()),
            );
            async move { decisions.send(&decision).await.map_err(Cause::from) }
        },
    ))
}

/// A decision is acknowledged only once `note` has had it.
pub(crate) async fn collect(
    messaging: &Messaging,
    wait: Duration,
    note: impl FnOnce(Decision),
) -> Result<bool, QueueError> {
    let Some((decision, delivery)) = messaging.receiver(DECISIONS).await?.receive(wait).await?
    else {
        return Ok(false);
    };
    note(decision);
    delivery.ack().await.map(|()| true)
}
