//! `csf events`: searches the event log, and follows it.

use super::{Call, Exit, exit, parsers};
use crate::output::{Output, note};
use csf_core::{Fault, Settings, Timestamp, describe};
use csf_data_access::Datasources;
use csf_message_handling::internal::Conditions;
use csf_notification::internal::{
    EventFilter, EventLog, Follower, LoggedEvent, Order, read_catalogue,
};
use std::sync::Arc;
use std::time::Duration;

const EVENTS_PER_QUERY: usize = 1000;
/// How many earlier events `--follow` starts with.
const DEFAULT_TAIL: usize = 10;
const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// From when: an RFC 3339 time, a date, or a duration ago (2h)
    #[arg(long, value_name = "WHEN", value_parser = parsers::past_time)]
    since: Option<Timestamp>,
    /// Before when, in the same forms as --since
    #[arg(long, value_name = "WHEN", value_parser = parsers::past_time, conflicts_with = "follow")]
    until: Option<Timestamp>,
    /// Only this message code, or a range such as 1000-1999; repeat it for several
    #[arg(long)]
    code: Vec<String>,
    /// Only this severity or a higher one
    #[arg(long, value_name = "SEVERITY")]
    min_severity: Option<String>,
    /// Only this class; repeat it for several
    #[arg(long)]
    class: Vec<String>,
    /// Only sources that match this pattern; * is any text and ? any one character
    #[arg(long, value_name = "PATTERN")]
    source: Vec<String>,
    /// Only events with this label; the value is a pattern
    #[arg(long, value_name = "NAME=VALUE", value_parser = parsers::label)]
    label: Vec<(String, String)>,
    /// Only events whose text has this in it, in any letter case
    #[arg(long)]
    text: Option<String>,
    /// Only the latest events, up to 100000
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(..=100_000))]
    limit: Option<u32>,
    /// Keep printing events as they arrive; with --json, one object on each line
    #[arg(long, short)]
    follow: bool,
}

impl Arguments {
    async fn filter(
        &self,
        settings: &Settings,
        datasources: &Datasources,
    ) -> anyhow::Result<EventFilter> {
        let mut values = Vec::new();
        values.extend(self.code.iter().map(|code| ("code".to_owned(), code)));
        values.extend(
            self.min_severity
                .iter()
                .map(|severity| ("min_severity".into(), severity)),
        );
        values.extend(self.class.iter().map(|class| ("class".into(), class)));
        values.extend(self.source.iter().map(|source| ("source".into(), source)));
        values.extend(
            self.label
                .iter()
                .map(|(name, value)| (format!("labels.{name}"), value)),
        );
        let mut filter = EventFilter {
            since: self.since,
            until: self.until,
            in_text: self.text.clone(),
            ..EventFilter::default()
        };
        if !values.is_empty() {
            let catalogue = read_catalogue(settings, datasources).await?;
            let mut conditions = Conditions::default();
            for (setting, value) in values {
                let added = conditions.add(&setting, value, Some(catalogue.level_names()));
                added.map_err(anyhow::Error::msg)?;
            }
            filter.conditions = Some((conditions, Arc::new(catalogue)));
        }
        Ok(filter)
    }
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let settings = call.existing_settings()?;
    let datasources = Datasources::new(&settings);
    let log = EventLog::new(&settings, &datasources);
    let filter = arguments.filter(&settings, &datasources).await?;
    let limit = arguments.limit.map(|limit| limit as usize);
    if arguments.follow {
        let limit = limit.or(arguments.since.is_none().then_some(DEFAULT_TAIL));
        return follow(call.output, log, filter, limit).await;
    }
    let mut list = call.output.list();
    for_each_event(&log, &filter, limit, |event| {
        list.push(event, [line(event)])
    })
    .await?;
    list.finish("no event matches; the event log has only the events that are routed to it")?;
    exit(true)
}

/// Visits the matching events, or the latest `limit` of them, with the oldest first.
async fn for_each_event(
    log: &EventLog,
    filter: &EventFilter,
    limit: Option<usize>,
    mut visit: impl FnMut(&LoggedEvent) -> std::io::Result<()>,
) -> anyhow::Result<()> {
    if let Some(limit) = limit {
        let found = log
            .search(filter, Order::LatestFirst, None, limit, Duration::MAX)
            .await?;
        return Ok(found.events.iter().rev().try_for_each(visit)?);
    }
    let mut cursor = None;
    loop {
        let found = log
            .search(
                filter,
                Order::OldestFirst,
                cursor,
                EVENTS_PER_QUERY,
                POLL_INTERVAL,
            )
            .await?;
        found.events.iter().try_for_each(&mut visit)?;
        cursor = found.next;
        if cursor.is_none() {
            return Ok(());
        }
    }
}

async fn follow(output: Output, log: EventLog, filter: EventFilter, limit: Option<usize>) -> Exit {
    let print = |event: &LoggedEvent| output.show(event, [line(event)]);
    let mut follower = Follower::start(log.clone(), filter.clone()).await?;
    for_each_event(&log, &filter, limit, |event| {
        follower.mark_seen(event);
        print(event)
    })
    .await?;
    let mut is_failing = false;
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let result = follower.look().await;
        let was_failing = std::mem::replace(&mut is_failing, result.is_err());
        match result {
            Ok(events) => events.iter().try_for_each(print)?,
            Err(error) if !error.is_retryable() => return Err(error.into()),
            Err(_) if was_failing => {}
            Err(error) => note(&format!("warning: {}; trying again", describe(&error))),
        }
    }
}

/// Formats an event as a line of a text log has it, with its labels at the end.
fn line(event: &LoggedEvent) -> String {
    let LoggedEvent {
        id,
        code,
        severity,
        class,
        text,
        ..
    } = event;
    let time = event.time.map_or("-".into(), |time| time.to_string());
    let [source, event_type] =
        [&event.source, &event.event_type].map(|word| if word.is_empty() { "-" } else { word });
    let mut line =
        format!("{time} {severity} {class} {code:04} {id} {source} {event_type}: {text}");
    let labels = event.labels.borrowed();
    if !labels.is_empty() {
        line += &format!(" [{labels}]");
    }
    line
}
