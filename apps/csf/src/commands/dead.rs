use super::{Call, Exit, exit, message_code, moment};
use crate::output::{fields, note};
use csf_core::Timestamp;
use csf_core::internal::text::cut;
use csf_message_handling::EventId;
use csf_notification::{DeadFilter, DeadLetter, DeadLetters};
use serde_json::json;

const NO_SUCH_LETTER: &str = "there is no such dead letter; see `csf dead list`";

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
    /// Show a dead letter whole
    Show {
        /// Its number, or the id of an event for all of that event's
        id: Id,
    },
    /// Send dead letters again, each only to what failed, by today's tables
    Replay(Selection),
    /// Delete dead letters for good
    Purge(Selection),
}

#[derive(Clone, Copy)]
pub(crate) enum Id {
    Letter(u64),
    Event(EventId),
}

impl std::str::FromStr for Id {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse()
            .map(Self::Letter)
            .or_else(|_| text.parse().map(Self::Event))
            .or(Err("expected a number or a UUID"))
    }
}

#[derive(clap::Args, Default)]
pub(crate) struct Filter {
    /// Only this dead letter, or those of this event
    id: Option<Id>,
    /// Only those with this message code
    #[arg(long, value_parser = message_code)]
    code: Option<u32>,
    /// Only those of a transport (EM) or a lane (EM/OPS)
    #[arg(long)]
    lane: Option<String>,
    /// Only those that died since an RFC 3339 time, a date, or a while ago (2h)
    #[arg(long, value_name = "WHEN", value_parser = past)]
    since: Option<Timestamp>,
    /// Only those that died before it
    #[arg(long, value_name = "WHEN", value_parser = past)]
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

fn past(text: &str) -> Result<Timestamp, &'static str> {
    moment(text, |ago| Timestamp::now() - ago)
}

impl From<Filter> for DeadFilter {
    fn from(given: Filter) -> Self {
        let mut filter = Self::default();
        (filter.code, filter.lane, filter.since, filter.until) =
            (given.code, given.lane, given.since, given.until);
        match given.id {
            Some(Id::Letter(id)) => filter.id = Some(id),
            Some(Id::Event(id)) => filter.event_id = Some(id),
            None => {}
        }
        filter
    }
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let letters = DeadLetters::new(&call.existing_settings()?)?;
    match command {
        Command::List { filter, limit } => {
            let (mut scan, mut list, limit) = (
                letters.scan(&filter.into()).await?,
                call.output.list(),
                limit.unwrap_or(usize::MAX),
            );
            while list.len() < limit
                && let Some(page) = scan.next_page().await?
            {
                page.iter()
                    .take(limit - list.len())
                    .try_for_each(|letter| list.push(letter, [summary(letter)]))?;
            }
            list.finish("there are no such dead letters")?;
            exit(true)
        }
        Command::Show { id } => {
            let (mut scan, mut found) = (
                letters
                    .scan(
                        &Filter {
                            id: Some(id),
                            ..Filter::default()
                        }
                        .into(),
                    )
                    .await?,
                Vec::new(),
            );
            while let Some(page) = scan.next_page().await? {
                found.extend(page);
            }
            let lines = found
                .iter()
                .map(details)
                .collect::<Vec<_>>()
                .join(&String::new());
            match (id, found.first()) {
                (_, None) => anyhow::bail!(NO_SUCH_LETTER),
                (Id::Letter(_), Some(letter)) => call.done(letter, lines),
                (Id::Event(_), _) => call.done(&found, lines),
            }
        }
        Command::Replay(selection) => {
            let is_by_id = selection.filter.id.is_some();
            let csf_notification::ReplayReport { replayed, left, .. } =
                letters.replay(&selection.filter.into()).await?;
            anyhow::ensure!(!is_by_id || replayed + left > 0, NO_SUCH_LETTER);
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
        Command::Purge(selection) => {
            let is_by_id = selection.filter.id.is_some();
            let purged = letters.purge(&selection.filter.into()).await?;
            anyhow::ensure!(!is_by_id || purged > 0, NO_SUCH_LETTER);
            call.done(&json!({"purged": purged}), [format!("{purged} purged")])
        }
    }
}

fn summary(letter: &DeadLetter) -> String {
    let (lane, code) = (
        letter.lane().map_or("-".into(), ToString::to_string),
        letter
            .code()
            .map_or("-".into(), |code| format!("{code:04}")),
    );
    let to = letter.recipient().or(letter.destination()).unwrap_or("-");
    format!(
        "{:<6} {}  {code}  {lane}  {to}  {}",
        letter.id(),
        letter.time(),
        cut(letter.error(), 200)
    )
}

fn details(letter: &DeadLetter) -> Vec<String> {
    let mut content = String::from_utf8_lossy(letter.bytes().unwrap_or_default()).into_owned();
    letter
        .notice()
        .inspect(|notice| notice.write_json(&mut content));
    let [id, time, attempts] = [
        letter.id().to_string(),
        letter.time().to_string(),
        letter.attempts().to_string(),
    ];
    fields([
        ("id", Some(id.as_str())),
        ("time", Some(&time)),
        ("lane", letter.lane().map(ToString::to_string).as_deref()),
        ("destination", letter.destination()),
        ("recipient", letter.recipient()),
        ("attempts", Some(&attempts)),
        ("error", Some(letter.error())),
        (
            if letter.bytes().is_some() {
                "bytes"
            } else {
                "event"
            },
            Some(&content),
        ),
    ])
}
