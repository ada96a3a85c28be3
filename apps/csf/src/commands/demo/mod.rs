//! `csf demo`: runs the real pipeline in a scratch folder, and receives its mails and traps on the
//! loopback interface.

mod receivers;
mod serve;

use super::{Call, Exit};
use crate::output::fields;
use anyhow::Context;
use csf_core::Settings;
use csf_data_access::internal::{StartingRows, TextRows};
use csf_data_access::{Connection, Datasources, FlatFile};
use csf_message_handling::{Event, MessageHandler, Outcome, Severity};
use csf_notification::Notifier;
use receivers::Receivers;
use serde_json::json;
use std::path::Path;
use std::time::Duration;

/// How long the notifier may take to deliver the event.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(30);

/// Adds a mail, a page and a trap to the file and the table that the starting rows route to.
const ROUTING: &str = "
    INSERT INTO notif_email_group_info VALUES
        ('TEAM', 'csf@example.com', 'CSF', 'Interfaces'),
        ('ONCALL', 'csf@example.com', 'CSF', 'Page');
    INSERT INTO notif_email_groups VALUES
        ('TEAM', 'team@example.com', 'Interfaces team'),
        ('ONCALL', 'pager@example.com', 'On call');
    INSERT INTO notif_distr_matrix VALUES
        ('EM', 'INTERFACE', 'TEAM'), ('PG', 'INTERFACE', 'ONCALL'), ('SNMP', 'INTERFACE', 'noc');
    INSERT INTO mh_dist_trans_code_table VALUES (4, 4, 2, 3), (4, 4, 2, 4), (4, 4, 2, 5);";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Serve the console and the helpdesk on loopback with sample data, until Ctrl-C
    #[arg(long)]
    serve: bool,
    /// The port to serve on [default: a free one]
    #[arg(long, requires = "serve")]
    port: Option<u16>,
}

/// The event as it arrived at one destination.
struct Arrival {
    json_field: &'static str,
    destination: &'static str,
    lines: Vec<String>,
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let folder = tempfile::Builder::new().prefix("csf-demo-").tempdir()?;
    let mut receivers = Receivers::start().await?;
    let toml = format!(
        "smtp.url = 'smtp://{}'\nsnmp.targets.noc.address = '{}'",
        receivers.mail_address, receivers.trap_address
    );
    let settings = Settings::from_toml(&toml, folder.path())?;
    let datasource = Datasources::new(&settings).get("archdb")?;
    datasource.migrate().await?;
    datasource.add_starting_rows().await?;
    let mut database = datasource.connect().await?;
    database.run_script(ROUTING).await?;
    if arguments.serve {
        return serve::run(call, &settings, database, arguments.port.unwrap_or(0)).await;
    }

    let handler = MessageHandler::connect(&settings).await?;
    let event = |severity| {
        Event::new(4, severity, "INTERFACES")
            .params(["timeout", "load", "orders"])
            .event_type("load")
            .source("orders/import")
    };
    let Outcome::Filtered(reason) = handler.raise(event(Severity::WARNING)).await? else {
        anyhow::bail!("the warning passed the gate")
    };
    let outcome = handler.raise(event(Severity::CRITICAL)).await?;
    let id = outcome.id().context("the critical event was filtered")?;
    handler.close().await?;
    Notifier::new(&settings)
        .until_drained()
        .run(tokio::time::sleep(DELIVERY_TIMEOUT))
        .await?;

    let arrivals = collect_arrivals(folder.path(), &mut database, &mut receivers).await?;
    let mut value = json!({"filtered": reason.to_string(), "accepted": id});
    let mut lines = vec![
        "An application raises code 0004 with the parameters timeout, load and orders.".into(),
        String::new(),
        format!("As a Warning, it is filtered: {reason}."),
        format!("As Critical, it is accepted as {id}, and the tables route it to five places."),
    ];
    for (number, arrival) in (1..).zip(arrivals) {
        lines.push(String::new());
        lines.push(format!(
            "{number}. As it arrived in {}:",
            arrival.destination
        ));
        for line in &arrival.lines {
            lines.push(format!("   {line}").trim_end().into());
        }
        value[arrival.json_field] = arrival.lines.into();
    }
    lines.push(String::new());
    lines.push(
        "The scratch folder is removed. `csf init` makes an installation of your own.".into(),
    );
    call.done(&value, lines)
}

/// Reads the event back from each of its five destinations.
async fn collect_arrivals(
    folder: &Path,
    database: &mut Connection,
    receivers: &mut Receivers,
) -> anyhow::Result<[Arrival; 5]> {
    const MISSING: &str = "not every delivery arrived";
    let file = FlatFile::new(folder.join("logs/mh.log")).read()?;
    let event_log = database.table("arch_data").await?;
    let rows = database.read_all_text(&event_log).await?;
    let row = fields(rows.row(0).named());
    let mut mail = receivers.take_mail().context(MISSING)?;
    let mut page = receivers.take_mail().context(MISSING)?;
    // A page is sent as a mail too, and the two arrive in either order.
    if mail.iter().any(|line| line.contains("pager@")) {
        std::mem::swap(&mut mail, &mut page);
    }
    let trap = receivers.receive_trap().await.context(MISSING)?;

    let arrival = |json_field, destination, lines| Arrival {
        json_field,
        destination,
        lines,
    };
    Ok([
        arrival("file", "the file logs/mh.log", file),
        arrival("database", "the table arch_data", row),
        arrival("mail", "a mail", mail),
        arrival("pager", "a page", page),
        arrival("snmp", "an SNMP trap", trap),
    ])
}
