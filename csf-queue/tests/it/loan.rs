//! The loan example.

#[path = "../../examples/loan/credit.rs"]
mod credit;

use crate::support::{DEADLINE, SHORT_WAIT, TestBackend, on_every_backend, wait_until_empty};
use credit::{Application, Decision};
use csf_core::Timestamp;
use std::collections::BTreeMap;

on_every_backend! {
    loans_are_decided_while_the_applicant_is_away,
}

/// The borrower with this score lets the application expire.
const SCORE_OF_LATE_BORROWER: u32 = 800;

async fn loans_are_decided_while_the_applicant_is_away(backend: TestBackend) {
    // Each case has an amount, a credit score, and whether the loan is approved.
    let cases = [
        (500_000.0, 680, true),
        (500_000.0, 679, false),
        (500_000.01, 700, false),
        (500_000.01, 701, true),
        (1.0, 0, false),
        (1.0, SCORE_OF_LATE_BORROWER, false),
    ];
    let borrower_with = |score: u32| format!("b{score}");
    let applicant = backend.messaging();
    for (loan_id, (amount, score, _)) in (0..).zip(cases) {
        let expiry = if score == SCORE_OF_LATE_BORROWER {
            Timestamp::now() - DEADLINE
        } else {
            Timestamp::now() + 100 * DEADLINE
        };
        let application = Application {
            loan_id,
            borrower: borrower_with(score),
            expiry,
            amount,
        };
        credit::apply(&applicant, &application).await.unwrap();
    }
    applicant.close().await;

    let underwriter = backend.messaging();
    let known_scores = [679, 680, 700, 701, SCORE_OF_LATE_BORROWER];
    let scores = known_scores
        .map(|score| (borrower_with(score), score))
        .into();
    let listener = credit::underwrite(&underwriter, scores).await.unwrap();
    let requests = underwriter.broker().queue("CreditRequestSendQueue");
    wait_until_empty(&requests.unwrap()).await;
    listener.close().await;

    let applicant = backend.messaging();
    let mut approvals = BTreeMap::new();
    let mut record = |decision: Decision| {
        approvals.insert(decision.loan_id, decision.approved);
    };
    let mut has_more = true;
    while has_more {
        has_more = credit::collect(&applicant, SHORT_WAIT, &mut record)
            .await
            .unwrap();
    }
    let approvals: Vec<bool> = approvals.into_values().collect();
    assert_eq!(approvals, cases.map(|(_, _, approved)| approved));
}
