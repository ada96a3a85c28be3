//! `csf demo --serve`: the whole service with sample data, until Ctrl-C.

use crate::commands::{Call, Exit, exit};
use crate::service::Service;
use csf_core::{Settings, Timestamp};
use csf_data_access::Connection;
use csf_helpdesk::Helpdesk;
use csf_helpdesk::internal::{CaseUpdate, HelpdeskExt, NewCase, Status};
use csf_message_handling::{Class, Event, MessageHandler, Severity};
use csf_notification::{Silence, Silences};
use csf_parameterization::{ParameterKind, ParameterStore};
use csf_web::Server;
use csf_web::internal::{Group, Users};
use serde_json::json;
use std::time::Duration;

const USER: &str = "demo";
const HOUR: Duration = Duration::from_secs(3600);
const PARTNERS: [&str; 3] = ["Northwind", "Contoso", "Fabrikam"];
/// During these minutes before now, the import of orders fails.
const OUTAGE: std::ops::Range<u32> = 290..370;

/// Makes a day of events, with a busy morning and an outage.
fn events() -> Vec<Event> {
    let now = Timestamp::now();
    let mut random = fastrand::Rng::with_seed(1);
    let mut events = Vec::new();
    for minutes_ago in (0..24 * 60_u32).rev() {
        let is_outage = OUTAGE.contains(&minutes_ago);
        let hours_from_peak = (minutes_ago / 60).abs_diff(9).min(12);
        let usual_count = 2 + (12 - hours_from_peak) / 3;
        let max_count = if is_outage {
            usual_count + 3
        } else {
            usual_count
        };
        for _ in 0..random.u32(..=max_count) {
            let event = random_event(&mut random, is_outage);
            let seconds_ago = 60 * minutes_ago + random.u32(..60);
            let time = now - Duration::from_secs(seconds_ago.into());
            events.push(event.event_type("load").time(time));
        }
    }
    events
}

/// One of these events is routed to a webhook that does not exist, so it becomes a dead letter.
fn random_event(random: &mut fastrand::Rng, is_outage: bool) -> Event {
    let number = random.u32(1000..9999);
    let partner = PARTNERS[random.usize(..PARTNERS.len())];
    let event = |code, severity| Event::new(code, severity, Class::INTERFACES);
    match random.u32(..if is_outage { 130 } else { 1000 }) {
        0 => event(1003, Severity::CRITICAL)
            .param(format!("INV-{number}"))
            .param("the tax number is missing")
            .source("billing/invoices"),
        1..3 => event(9, Severity::CRITICAL)
            .param("sftp.example.com")
            .source("partners/exchange"),
        3..25 if is_outage => event(4, Severity::CRITICAL)
            .params(["timeout", "load", "orders"])
            .source("orders/import"),
        3..100 => event(1002, Severity::WARNING)
            .param(partner)
            .param(number)
            .source("partners/exchange"),
        _ => event(1001, Severity::INFORMATION)
            .param(format!("B-{number}"))
            .param(random.u32(20..900))
            .source("orders/import"),
    }
}

/// Adds one closed case, one pending case and one open case.
async fn add_cases(helpdesk: &Helpdesk) -> anyhow::Result<()> {
    let open = async |location: &str, description: &str| {
        let case = NewCase::new("Demo user", location, description);
        helpdesk.logging().open(USER, case).await
    };
    let update = async |id, status, comment: &str| {
        helpdesk.drain().await?;
        helpdesk
            .management()
            .update(USER, id, CaseUpdate::new(status, comment))
            .await
    };

    let description = "The order import stopped during the night, and this morning's orders are \
        missing.";
    let id = open("London", description).await?;
    let comment = "The import ran again at 09:10. All orders are there.";
    update(id, Status::Closed, comment).await?;

    let description = "Invoices for one partner come back with “tax number is missing”, though \
        the number is in the master data.";
    let id = open("Berlin", description).await?;
    let comment = "The mapping drops the number. A fix is being tested.";
    update(id, Status::Pending, comment).await?;

    open("Paris", "Please add the Swedish krona to the currencies.").await?;
    Ok(())
}

async fn add_samples(settings: &Settings, database: &mut Connection) -> anyhow::Result<()> {
    database.run_script(include_str!("samples.sql")).await?;
    let parameters = ParameterStore::new(settings)?;
    parameters.create_key()?;
    let profile = [
        ("hostname", "sftp.example.com"),
        ("ftp_type", "SFTP"),
        ("username", "orders"),
        ("password", "not a real one"),
    ];
    parameters
        .set(ParameterKind::Publish, "ORDERS", &profile)
        .await?;
    let mut silence = Silence::new(
        Timestamp::now(),
        Timestamp::now() + 2 * HOUR,
        "The warehouse's database is being upgraded",
    );
    silence.source = Some("warehouse/*".into());
    Silences::new(settings).add(silence).await?;
    let handler = MessageHandler::connect(settings).await?;
    handler.raise_all(events()).await?;
    Ok(handler.close().await?)
}

pub(super) async fn run(
    call: &Call,
    settings: &Settings,
    mut database: Connection,
    port: u16,
) -> Exit {
    let signal = crate::process::stop_signal()?;
    let password = Users::random_password()?;
    let service = Service::new(settings)?;
    add_samples(settings, &mut database).await?;
    add_cases(&service.helpdesk).await?;
    Users::new(settings)?
        .add(USER, &[Group::User, Group::System, Group::Admin], &password)
        .await?;
    let server = Server::bind(&format!("127.0.0.1:{port}"), settings, &service.notifier).await?;
    let url = server.url();
    let password = password.expose();
    let lines = [
        format!("The demo is at {url}"),
        format!("Sign in as {USER}, with the password {password}"),
        "One route is broken on purpose. All the data is made up, and goes when you press Ctrl-C."
            .into(),
    ];
    call.output.show(
        &json!({"url": url, "username": USER, "password": password}),
        lines,
    )?;
    service.run(Some(server), signal).await?;
    exit(true)
}
