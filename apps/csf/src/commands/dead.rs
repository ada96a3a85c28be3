//! `csf dead`: lists, shows, replays and purges dead letters.

use super::{Call, Exit, exit, parsers};
use crate::output::{fields, note, paragraphs};
use csf_core::Timestamp;
use csf_core::internal::text::truncate;
use csf_message_handling::EventId;
use csf_notification::{DeadFilter, DeadLetter, DeadLetters, ReplayReport};
use serde_json::json;

const NO_SUCH_DEAD_LETTER: &str = "there is no such dead letter; see `csf dead list`";
/// How much of a dead letter's error `csf dead list` prints as text.
const MAX_LISTED_ERROR_BYTES: usize = 200;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List dead letters, oldest first
    List {
        #[command(flatten)]
        filter: Filter,
        /// Stop after this many
        #[arg(long, value_name = "COUNT")]
        limit: Option<usize>,
    },
    /// Show a dead letter in full
    Show {
        /// The number of a dead letter, or the id of an event to show all of its dead letters
        id: Id,
    },
    /// Send dead letters again by the current tables, each only to the destination that failed
    Replay(Selection),
    /// Permanently delete dead letters
    Purge(Selection),
}

#[derive(Clone, Copy)]
pub(crate) enum Id {
    DeadLetter(u64),
    Event(EventId),
}

impl std::str::FromStr for Id {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(number) = text.parse() {
            Ok(Self::DeadLetter(number))
        } else if let Ok(event_id) = text.parse() {
            Ok(Self::Event(event_id))
        } else {
            Err("expected a number or a UUID")
        }
    }
}

#[derive(clap::Args, Default)]
pub(crate) struct Filter {
    /// Only this dead letter, or those of this event
    id: Option<Id>,
    /// Only those with this message code
    #[arg(long, value_parser = parsers::message_code)]
    code: Option<u32>,
    /// Only those of a transport (EM) or a lane (EM/OPS)
    #[arg(long)]
    lane: Option<String>,
    /// Only those that failed since an RFC 3339 time, a date, or a duration before now (2h)
    #[arg(long, value_name = "WHEN", value_parser = parsers::past_time)]
    since: Option<Timestamp>,
    /// Only those that failed before this time, in the same forms as --since
    #[arg(long, value_name = "WHEN", value_parser = parsers::past_time)]
    until: Option<Timestamp>,
}

#[derive(clap::Args)]
pub(crate) struct Selection {
    #[command(flatten)]
    filter: Filter,
    /// All of them; without this, a filter is required
    #[arg(long, conflicts_with = "Filter", required_unless_present = "Filter")]
    all: bool,
}

impl From<Filter> for DeadFilter {
    fn from(arguments: Filter) -> Self {
        let mut filter = Self::default();
        filter.code = arguments.code;
        filter.lane = arguments.lane;
        filter.since = arguments.since;
        filter.until = arguments.until;
        match arguments.id {
            Some(Id::DeadLetter(id)) => filter.id = Some(id),
            Some(Id::Event(id)) => filter.event_id = Some(id),
            None => {}
        }
        filter
    }
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let dead_letters = DeadLetters::new(&call.existing_settings()?)?;
    match command {
        Command::List { filter, limit } => {
            list(call, &dead_letters, filter, limit.unwrap_or(usize::MAX)).await
        }
        Command::Show { id } => show(call, &dead_letters, id).await,
        Command::Replay(selection) => replay(call, &dead_letters, selection.filter).await,
        Command::Purge(selection) => purge(call, &dead_letters, selection.filter).await,
    }
}

async fn list(call: &Call, dead_letters: &DeadLetters, filter: Filter, limit: usize) -> Exit {
    let mut scan = dead_letters.scan(&filter.into()).await?;
    let mut list = call.output.list();
    while list.len() < limit
        && let Some(page) = scan.next_page().await?
    {
        for dead_letter in page.iter().take(limit - list.len()) {
            list.push(dead_letter, [summary(dead_letter)])?;
        }
    }
    list.finish("there are no such dead letters")?;
    exit(true)
}

async fn show(call: &Call, dead_letters: &DeadLetters, id: Id) -> Exit {
    let filter = Filter {
        id: Some(id),
        ..Filter::default()
    };
    let mut scan = dead_letters.scan(&filter.into()).await?;
    let mut found = Vec::new();
    while let Some(page) = scan.next_page().await? {
        found.extend(page);
    }
    let Some(first) = found.first() else {
        anyhow::bail!(NO_SUCH_DEAD_LETTER)
    };
    let lines = paragraphs(found.iter().map(details));
    match id {
        Id::DeadLetter(_) => call.done(first, lines),
        Id::Event(_) => call.done(&found, lines),
    }
}

async fn replay(call: &Call, dead_letters: &DeadLetters, filter: Filter) -> Exit {
    let is_by_id = filter.id.is_some();
    let ReplayReport { replayed, left, .. } = dead_letters.replay(&filter.into()).await?;
    if is_by_id && replayed + left == 0 {
        anyhow::bail!(NO_SUCH_DEAD_LETTER);
    }
    call.output.show(
        &json!({"replayed": replayed, "left": left}),
        [format!("{replayed} replayed")],
    )?;
    if left > 0 {
        note(&format!(
            "{left} hold no whole message and stay; `csf dead show` gives their bytes"
        ));
    }
    exit(left == 0)
}

async fn purge(call: &Call, dead_letters: &DeadLetters, filter: Filter) -> Exit {
    let is_by_id = filter.id.is_some();
    let purged = dead_letters.purge(&filter.into()).await?;
    if is_by_id && purged == 0 {
        anyhow::bail!(NO_SUCH_DEAD_LETTER);
    }
    call.done(&json!({"purged": purged}), [format!("{purged} purged")])
}

/// Formats a dead letter as one line of a list.
fn summary(dead_letter: &DeadLetter) -> String {
    let lane = dead_letter.lane().map_or("-".into(), ToString::to_string);
    let code = match dead_letter.code() {
        Some(code) => format!("{code:04}"),
        None => "-".into(),
    };
    let target = dead_letter.recipient().or(dead_letter.destination());
    format!(
        "{:<6} {}  {code}  {lane}  {}  {}",
        dead_letter.id(),
        dead_letter.time(),
        target.unwrap_or("-"),
        truncate(dead_letter.error(), MAX_LISTED_ERROR_BYTES)
    )
}

/// Formats each field of a dead letter as one line.
fn details(dead_letter: &DeadLetter) -> Vec<String> {
    let bytes = dead_letter.bytes();
    let content_name = if bytes.is_some() { "bytes" } else { "event" };
    let mut content = String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned();
    if let Some(notice) = dead_letter.notice() {
        notice.write_json(&mut content);
    }
    let id = dead_letter.id().to_string();
    let time = dead_letter.time().to_string();
    let lane = dead_letter.lane().map(ToString::to_string);
    let attempts = dead_letter.attempts().to_string();
    fields([
        ("id", Some(id.as_str())),
        ("time", Some(&time)),
        ("lane", lane.as_deref()),
        ("destination", dead_letter.destination()),
        ("recipient", dead_letter.recipient()),
        ("attempts", Some(&attempts)),
        ("error", Some(dead_letter.error())),
        (content_name, Some(&content)),
    ])
}
