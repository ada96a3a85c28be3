//! `csf notify test`: sends a test event to the recipients of a lane.

use super::{Call, Exit, exit, exit_with_usage_error};
use crate::output::columns;
use clap::error::ErrorKind;
use csf_notification::{Lane, TestResult};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send a real test event to each recipient of a lane, and print the replies
    Test {
        /// The code of the transport, such as EM, or the whole lane, such as EM/OPS
        transport: String,
        /// The name of the distribution
        distribution: Option<String>,
    },
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let Command::Test {
        transport,
        distribution,
    } = command;
    let lane = if let Some(distribution) = &distribution {
        Lane::new(&transport, distribution)
    } else if let Some((transport, distribution)) = transport.split_once('/') {
        Lane::new(transport, distribution)
    } else {
        exit_with_usage_error(
            ErrorKind::MissingRequiredArgument,
            "name the distribution too, as in EM/OPS",
        )
    };
    let results = call.inspector()?.send_test(&lane).await?;
    let lines = columns(results.iter().map(row));
    call.output.show(&results, lines)?;
    exit(results.iter().all(|result| result.delivered))
}

pub(super) fn row(result: &TestResult) -> [String; 3] {
    let outcome = if result.delivered {
        "delivered"
    } else {
        "failed"
    };
    [outcome, &result.recipient, &result.reply].map(String::from)
}
