use super::{Call, Exit, message_code, moment};
use crate::output::columns;
use csf_core::Timestamp;
use csf_notification::internal::SilenceExt;
use csf_notification::{Silence, Silences};
use std::time::Duration;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Hold back mails, pages, traps, webhooks and cases for a while; files and tables still get
    /// the events
    Add(Box<Add>),
    /// List the silences that are in force or to come
    List {
        /// Also those that have ended
        #[arg(long)]
        all: bool,
    },
    /// End a silence now
    End {
        /// Its number
        id: u32,
    },
}

#[derive(clap::Args)]
pub(crate) struct Add {
    /// Only this message code
    #[arg(long, value_parser = message_code)]
    code: Option<u32>,
    /// Only this severity
    #[arg(long)]
    severity: Option<String>,
    /// Only this class
    #[arg(long)]
    class: Option<String>,
    /// Only sources like this; * is any text and ? any one character
    #[arg(long, value_name = "PATTERN", required_unless_present_any = ["code", "severity", "class"])]
    source: Option<String>,
    /// An RFC 3339 time, a date, or a while from now (2h) [default: now]
    #[arg(long, value_name = "WHEN", value_parser = coming)]
    start: Option<Timestamp>,
    /// When it ends, written likewise
    #[arg(long, value_name = "WHEN", value_parser = coming, required_unless_present = "duration")]
    end: Option<Timestamp>,
    /// How long it lasts from its start, such as 2h
    #[arg(long = "for", value_name = "DURATION", value_parser = super::duration, conflicts_with = "end")]
    duration: Option<Duration>,
    /// Why; `csf explain` and `csf trace` show it
    #[arg(long)]
    reason: String,
}

fn coming(text: &str) -> Result<Timestamp, &'static str> {
    moment(text, |duration| Timestamp::now() + duration)
}

fn row(silence: &Silence) -> [String; 5] {
    [
        silence.id.to_string(),
        silence.start.to_string(),
        silence.end.to_string(),
        silence.conditions(),
        silence.reason.clone(),
    ]
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let silences = Silences::new(&call.settings()?);
    match command {
        Command::Add(given) => {
            let start = given.start.unwrap_or_else(Timestamp::now);
            let mut silence = Silence::new(
                start,
                given
                    .end
                    .unwrap_or(start + given.duration.unwrap_or_default()),
                given.reason,
            );
            (
                silence.code,
                silence.severity,
                silence.class,
                silence.source,
            ) = (given.code, given.severity, given.class, given.source);
            let silence = silences.add(silence).await?;
            call.done(&silence, [format!("added {silence}")])
        }
        Command::List { all } => {
            let mut listed = silences.list().await?;
            listed.retain(|silence| all || silence.end > Timestamp::now());
            let header = ["ID", "START", "END", "OF", "REASON"].map(String::from);
            call.done(
                &listed,
                columns([header].into_iter().chain(listed.iter().map(row))),
            )
        }
        Command::End { id } => call.done(
            &silences.end(id).await?,
            [format!("silence {id} has ended")],
        ),
    }
}
