//! `csf team`: lists the teams, and tests their channels.

use super::{Call, Exit, exit, notify};
use crate::output::{columns, columns_with_header};
use csf_core::internal::Channel;
use serde_json::{Map, Value, json};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the teams with their channels
    List,
    /// Send a real test message down each channel of a team, and print the replies
    Test {
        /// The team, or one channel of it such as payments.mail
        team: String,
    },
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    match command {
        Command::List => list(call).await,
        Command::Test { team } => test(call, &team).await,
    }
}

async fn list(call: &Call) -> Exit {
    let document = Call::site(&call.existing_settings()?)?.objects().await?;
    let mut teams = Vec::new();
    let mut rows = Vec::new();
    for team in document.objects("teams") {
        let mut channels = Map::new();
        for channel in Channel::ALL.map(Channel::name) {
            let values = team.values(channel);
            if !values.is_empty() {
                rows.push([team.name.clone(), channel.into(), values.join(", ")]);
                channels.insert(channel.into(), Value::from(values));
            }
        }
        if channels.is_empty() {
            rows.push([team.name.clone(), "none".into(), String::new()]);
        }
        teams.push(json!({"name": team.name, "channels": channels}));
    }
    call.done(&teams, columns_with_header(["TEAM", "CHANNEL", "TO"], rows))
}

async fn test(call: &Call, team: &str) -> Exit {
    let tests = call.inspector()?.test_team(team).await?;
    let lines = columns(tests.iter().map(|test| {
        let [outcome, recipient, reply] = notify::row(&test.result);
        [outcome, test.channel.clone(), recipient, reply]
    }));
    call.output.show(&tests, lines)?;
    exit(tests.iter().all(|test| test.result.delivered))
}
