use super::{Call, Exit, exit};
use crate::output::columns;
use csf_notification::{Lane, TestResult};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Really send one test event to each recipient of a lane, and print the replies
    Test {
        /// The letters of the transport, such as EM, or the whole lane, such as EM/OPS
        transport: String,
        /// The name of the distribution
        distribution: Option<String>,
    },
}

pub(crate) async fn run(
    call: &Call,
    Command::Test {
        transport,
        distribution,
    }: Command,
) -> Exit {
    let lane = distribution
        .as_deref()
        .map(|name| (transport.as_str(), name))
        .or(transport.split_once('/'));
    let Some((transport, distribution)) = lane else {
        clap::Error::raw(
            clap::error::ErrorKind::MissingRequiredArgument,
            "name the distribution too, as in EM/OPS\n",
        )
        .exit()
    };
    let results = call
        .inspector()?
        .send_test(&Lane::new(transport, distribution))
        .await?;
    let row = |result: &TestResult| {
        [
            if result.delivered {
                "delivered"
            } else {
                "failed"
            },
            &result.recipient,
            &result.reply,
        ]
        .map(String::from)
    };
    call.output
        .show(&results, columns(results.iter().map(row)))?;
    exit(results.iter().all(|result| result.delivered))
}
