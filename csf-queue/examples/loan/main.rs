//! A loan application and its underwriter, on the queue of `./arch.toml`.
//!
//! ```sh
//! cargo run -p csf-queue --example loan -- apply 1 acme 2030-01-01T00:00:00Z 500000
//! cargo run -p csf-queue --example loan -- underwrite acme=680     # until Ctrl-C
//! cargo run -p csf-queue --example loan -- decisions
//! ```

mod credit;

use credit::{Application, Decision};
use csf_core::{Cause, Settings};
use csf_queue::Messaging;
use std::collections::HashMap;
use std::time::Duration;

const USAGE: &str =
    "use: apply LOAN_ID BORROWER EXPIRY AMOUNT, underwrite BORROWER=SCORE..., or decisions";

/// Parses arguments of the form `BORROWER=SCORE`.
fn parse_scores(arguments: &[&str]) -> Option<HashMap<String, u32>> {
    let mut scores = HashMap::new();
    for argument in arguments {
        let (borrower, score) = argument.split_once('=')?;
        scores.insert(borrower.into(), score.parse().ok()?);
    }
    Some(scores)
}

fn print_decision(decision: Decision) {
    let verdict = if decision.approved {
        "approved"
    } else {
        "declined"
    };
    println!("{} {verdict}: {}", decision.loan_id, decision.reason);
}

#[tokio::main]
async fn main() -> Result<(), Cause> {
    let messaging = Messaging::new(&Settings::load()?);
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match arguments[..] {
        ["apply", loan_id, borrower, expiry, amount] => {
            let application = Application {
                loan_id: loan_id.parse()?,
                borrower: borrower.into(),
                expiry: expiry.parse()?,
                amount: amount.parse()?,
            };
            credit::apply(&messaging, &application).await?;
        }
        ["underwrite", ref scores @ ..] => {
            let scores = parse_scores(scores).ok_or(USAGE)?;
            let listener = credit::underwrite(&messaging, scores).await?;
            tokio::signal::ctrl_c().await?;
            listener.close().await;
        }
        ["decisions"] => {
            while credit::collect(&messaging, Duration::from_secs(1), print_decision).await? {}
        }
        _ => return Err(USAGE.into()),
    }
    messaging.close().await;
    Ok(())
}
