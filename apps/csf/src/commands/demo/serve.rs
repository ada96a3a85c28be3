//! `csf demo --serve`: the whole service with sample data, until Ctrl-C.

use crate::commands::{Call, Exit, exit};
use csf_core::{Settings, Timestamp};
use csf_data_access::Connection;
use csf_helpdesk::Helpdesk;
use csf_helpdesk::internal::{CaseUpdate, HelpdeskExt, NewCase, Status};
use csf_message_handling::{Event, MessageHandler};
use csf_notification::{Silence, Silences};
use csf_parameterization::{ParameterKind, ParameterStore};
use csf_web::Server;
use csf_web::internal::{Group, Users};
use serde_json::json;
use std::time::Duration;

const USER: &str = "demo";
const HOUR: Duration = Duration::from_secs(3600);

/// A day with a busy morning and a bad hour. The webhook that one route names is missing, which
/// makes dead letters.
fn events() -> impl Iterator<Item = Event> {
    let (now, mut dice) = (Timestamp::now(), fastrand::Rng::with_seed(1));
    let mut events = Vec::new();
    for minute in (0..24 * 60_u32).rev() {
        let (hour, is_bad) = (minute / 60, (290..370).contains(&minute));
        for _ in
            0..dice.u32(..=2 + (12 - hour.abs_diff(9).min(12)) / 3 + if is_bad { 3 } else { 0 })
        {
            let (number, partner) = (
                dice.u32(1000..9999),
                ["Northwind", "Contoso", "Fabrikam"][dice.usize(..3)],
            );
            let event = match dice.u32(..if is_bad { 130 } else { 1000 }) {
                0 => Event::new(1003, 4, 2)
                    .param(format!("INV-{number}"))
                    .param("the tax number is missing")
                    .source("billing/invoices"),
                1..3 => Event::new(9, 4, 2)
                    .param("sftp.example.com")
                    .source("partners/exchange"),
                3..25 if is_bad => Event::new(4, 4, 2)
                    .params(["timeout", "load", "orders"])
                    .source("orders/import"),
                3..100 => Event::new(1002, 3, 2)
                    .param(partner)
                    .param(number)
                    .source("partners/exchange"),
                _ => Event::new(1001, 2, 2)
                    .param(format!("B-{number}"))
                    .param(dice.u32(20..900))
                    .source("orders/import"),
            };
            events.push(
                event
                    .event_type("load")
                    .time(now - Duration::from_secs((60 * minute + dice.u32(..60)).into())),
            );
        }
    }
    events.into_iter()
}

async fn add_cases(helpdesk: &Helpdesk) -> anyhow::Result<()> {
    let cases = [
        (
            "London",
            "The order import stopped during the night, and this morning's orders are missing.",
            Some((
                Status::Closed,
                "The import ran again at 09:10. All orders are there.",
            )),
        ),
        (
            "Berlin",
            "Invoices for one partner come back with “tax number is missing”, though the number is in the master data.",
            Some((
                Status::Pending,
                "The mapping drops the number. A fix is being tested.",
            )),
        ),
        (
            "Paris",
            "Please add the Swedish krona to the currencies.",
            None,
        ),
    ];
    for (location, description, update) in cases {
        let id = helpdesk
            .logging()
            .open(USER, NewCase::new("Demo user", location, description))
            .await?;
        if let Some((status, comment)) = update {
            helpdesk.drain().await?;
            helpdesk
                .management()
                .update(USER, id, CaseUpdate::new(status, comment))
                .await?;
        }
    }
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
    let (stop, password) = (crate::process::stop_signal()?, Users::random_password()?);
    let (notifier, helpdesk) = crate::service::assemble(settings)?;
    add_samples(settings, &mut database).await?;
    add_cases(&helpdesk).await?;
    Users::new(settings)?
        .add(USER, &[Group::User, Group::System, Group::Admin], &password)
        .await?;
    let server = Server::bind(&format!("127.0.0.1:{port}"), settings, &notifier).await?;
    let (url, password) = (server.url(), password.expose());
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
    crate::service::run(notifier, helpdesk, Some(server), stop).await?;
    exit(true)
}
