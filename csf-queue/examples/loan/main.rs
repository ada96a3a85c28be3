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
use std::time::Duration;

const USAGE: &str =
    "use: apply LOAN_ID BORROWER EXPIRY AMOUNT, underwrite BORROWER=SCORE..., or decisions";

#[tokio::main]
async fn main() -> Result<(), Cause> {
    let (messaging, arguments) = (
        Messaging::new(&Settings::load()?),
        Vec::from_iter(std::env::args().skip(1)),
    );
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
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
            let score = |pair: &&str| {
                pair.split_once('=')
                    .and_then(|(borrower, score)| Some((borrower.into(), score.parse().ok()?)))
            };
            let listener = credit::underwrite(
                &messaging,
                scores
                    .iter()
                    .map(score)
                    .collect::<Option<_>>()
                    .ok_or(USAGE)?,
            )
            .await?;
            tokio::signal::ctrl_c().await?;
            listener.close().await;
        }
        ["decisions"] => {
            let print = |Decision {
                             loan_id,
                             approved,
                             reason,
                         }| {
                println!(
                    "{loan_id} {}: {reason}",
                    if approved { "approved" } else { "declined" }
                )
            };
            while credit::collect(&messaging, Duration::from_secs(1), print).await? {}
        }
        _ => return Err(USAGE.into()),
    }
    messaging.close().await;
    Ok(())
}
