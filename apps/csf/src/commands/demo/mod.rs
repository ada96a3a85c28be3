//! `csf demo`: the real pipeline in a scratch folder, with receivers of its own on loopback.

mod receivers;
mod serve;

use super::{Call, Exit};
use anyhow::Context;
use csf_core::Settings;
use csf_data_access::internal::{StartingRows, TextRows};
use csf_data_access::{Datasources, FlatFile};
use csf_message_handling::{Event, MessageHandler, Outcome, Severity};
use csf_notification::Notifier;
use receivers::Receivers;
use serde_json::json;
use std::time::Duration;

const ROUTING: &str = "
    INSERT INTO notif_email_group_info VALUES ('TEAM', 'csf@example.com', 'CSF', 'Interfaces'), ('ONCALL', 'csf@example.com', 'CSF', 'Page');
    INSERT INTO notif_email_groups VALUES ('TEAM', 'team@example.com', 'Interfaces team'), ('ONCALL', 'pager@example.com', 'On call');
    INSERT INTO notif_distr_matrix VALUES ('EM', 'INTERFACE', 'TEAM'), ('PG', 'INTERFACE', 'ONCALL'), ('SNMP', 'INTERFACE', 'noc');
    INSERT INTO mh_dist_trans_code_table VALUES (4, 4, 2, 3), (4, 4, 2, 4), (4, 4, 2, 5);";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Serve the console and the helpdesk on loopback with sample data, until Ctrl-C
    #[arg(long)]
    serve: bool,
    /// The port for that [default: a free one]
    #[arg(long, requires = "serve")]
    port: Option<u16>,
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let (folder, mut receivers) = (
        tempfile::Builder::new().prefix("csf-demo-").tempdir()?,
        Receivers::start().await?,
    );
    let (mail, traps) = (receivers.mail_address, receivers.trap_address);
    let settings = Settings::from_toml(
        &format!("smtp.url = 'smtp://{mail}'\nsnmp.targets.noc.address = '{traps}'"),
        folder.path(),
    )?;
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
    let id = handler
        .raise(event(Severity::CRITICAL))
        .await?
        .id()
        .context("the critical event was filtered")?;
    handler.close().await?;
    Notifier::new(&settings)
        .until_drained()
        .run(tokio::time::sleep(Duration::from_secs(30)))
        .await?;

    let file = FlatFile::new(folder.path().join("logs/mh.log")).read()?;
    let event_log = database.table("arch_data").await?;
    let rows = database.read_all_text(&event_log).await?;
    let (mut mails, trap) = receivers
        .collect(2)
        .await
        .context("not every delivery arrived")?;
    mails.sort_by_key(|mail| mail.iter().any(|line| line.contains("pager@")));
    let places = [
        ("file", "the file logs/mh.log", file),
        (
            "database",
            "the table arch_data",
            crate::output::fields(rows.row(0).named()),
        ),
        ("mail", "a mail", mails.remove(0)),
        ("pager", "a page", mails.remove(0)),
        ("snmp", "an SNMP trap", trap),
    ];
    let mut value = json!({"filtered": reason.to_string(), "accepted": id});
    let mut lines = vec![
        "An application raises code 0004 with the parameters timeout, load and orders.".into(),
        String::new(),
        format!("As a Warning, it is filtered: {reason}."),
        format!("As Critical, it is accepted as {id}, and the tables route it to five places."),
    ];
    for (number, (key, title, content)) in (1..).zip(places) {
        lines.extend([
            String::new(),
            format!("{number}. As it arrived in {title}:"),
        ]);
        lines.extend(
            content
                .iter()
                .map(|line| format!("   {line}").trim_end().into()),
        );
        value[key] = content.into();
    }
    lines.extend([
        String::new(),
        "The scratch folder is removed. `csf init` makes an installation of your own.".into(),
    ]);
    call.done(&value, lines)
}
