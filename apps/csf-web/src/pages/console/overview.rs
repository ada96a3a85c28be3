//! The console's first page: the main figures, a chart of the event log, the lanes, and what
//! `csf check` finds.

use super::names;
use crate::pages::chart_cache::CountedChart;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::url;
use crate::pages::view::{
    BarCounts, Cell, Chart, Link, Page, Part, ShowCause, Table, format_duration, format_time,
};
use axum::extract::State;
use csf_core::internal::tables::{EVENT_LOG, SEVERITIES};
use csf_core::{Finding, FindingLevel, Timestamp, describe};
use csf_data_access::DataAccessError;
use csf_data_access::internal::TableExt;
use csf_notification::Silence;
use csf_notification::internal::{LaneActivity, QueueState};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

/// How long the page waits for a new chart, before it shows the previous one.
const CHART_TIMEOUT: Duration = Duration::from_millis(60);
const CHECK_TIMEOUT: Duration = Duration::from_secs(4);
/// An older chart gets a note that says when it was counted.
const FRESH_CHART_SECONDS: u64 = 5;
const MAX_SHOWN_FINDINGS: usize = 200;

/// A period that the chart can show.
#[derive(Clone, Copy)]
struct TimeRange {
    /// The value of `range` in the query.
    name: &'static str,
    link_text: &'static str,
    tile_title: &'static str,
    bars: i64,
    minutes_per_bar: i64,
}

const HOUR: TimeRange = TimeRange {
    name: "1h",
    link_text: "1 hour",
    tile_title: "Events in 1 hour",
    bars: 60,
    minutes_per_bar: 1,
};
const DAY: TimeRange = TimeRange {
    name: "24h",
    link_text: "24 hours",
    tile_title: "Events in 24 hours",
    bars: 48,
    minutes_per_bar: 30,
};
const WEEK: TimeRange = TimeRange {
    name: "7d",
    link_text: "7 days",
    tile_title: "Events in 7 days",
    bars: 42,
    minutes_per_bar: 240,
};
const MONTH: TimeRange = TimeRange {
    name: "30d",
    link_text: "30 days",
    tile_title: "Events in 30 days",
    bars: 30,
    minutes_per_bar: 1440,
};
const RANGES: [TimeRange; 4] = [HOUR, DAY, WEEK, MONTH];

impl TimeRange {
    fn from_query(query: &Input) -> Self {
        let name = query.get("range");
        let range = RANGES.into_iter().find(|range| name == Some(range.name));
        range.unwrap_or(DAY)
    }

    /// Returns as much of a bar's start as tells it from the other bars.
    fn bar_label(&self, start: Timestamp) -> String {
        let part = match self.minutes_per_bar {
            ..60 => 11..16,    // 03:04
            60..1440 => 5..16, // 01-02 03:04
            _ => 5..10,        // 01-02
        };
        format_time(start)[part].to_owned()
    }
}

pub(super) async fn show(State(state): State<Arc<PagesState>>, query: Input) -> Page {
    let range = TimeRange::from_query(&query);
    let chart_deadline = tokio::time::Instant::now() + CHART_TIMEOUT;
    let (findings, queues) = tokio::join!(run_checks(&state), state.backlogs.get());
    let queues = queues.unwrap_or_default();
    // An error is logged and not shown, so that the rest of the page survives an outage.
    let silences = state.silences.list().await.show_cause().unwrap_or_default();
    // The count comes last, since a large one slows down whatever runs beside it.
    let count = {
        let state = state.clone();
        async move {
            let chart = count_events(&state, range).await;
            chart.map_err(|error| describe(&error))
        }
    };
    let chart = state
        .charts
        .refresh(range.name, chart_deadline, count)
        .await;

    let tiles = vec![
        (range.tile_title, event_total(chart.as_ref())),
        ("Messages waiting", waiting_total(&state, &queues)),
        ("Dead letters", dead_letter_total(&state, &queues)),
        ("Silences in force", active_silence_total(&silences)),
    ];
    let lanes = [
        lane_table(&state, &queues).into(),
        Part::note("Deliveries and errors are those of this notifier since its start."),
    ];
    let findings = Table::new(
        ["Level", "Finding"],
        findings.iter().take(MAX_SHOWN_FINDINGS).map(finding_row),
        "Nothing is wrong.",
    );
    Page::new("Overview", "")
        .section("", [Part::Tiles(tiles)])
        .section("The event log", chart_parts(range, chart))
        .section("Lanes", lanes)
        .section("What the check finds", [findings.into()])
}

fn event_total(counted: Option<&CountedChart>) -> Cell {
    let total = match counted.map(|counted| &counted.result) {
        Some(Ok(chart)) => Cell::number(chart.total()),
        Some(Err(_)) | None => Cell::word("…"),
    };
    total.link_to("/console/events")
}

fn total_depth(queues: &[QueueState], is_counted: impl Fn(&QueueState) -> bool) -> Cell {
    let counted = queues.iter().filter(|queue| is_counted(queue));
    Cell::number(counted.map(|queue| queue.depth).sum())
}

fn waiting_total(state: &PagesState, queues: &[QueueState]) -> Cell {
    let message_queue = &state.settings.message_handling.queue;
    let is_waiting = |queue: &QueueState| queue.lane.is_some() || queue.queue == *message_queue;
    total_depth(queues, is_waiting).link_to("/console/queues")
}

fn dead_letter_total(state: &PagesState, queues: &[QueueState]) -> Cell {
    let dead_letter_queue = format!("{}.dead", state.settings.notification.queue);
    total_depth(queues, |queue| queue.queue == dead_letter_queue).link_to("/console/dead")
}

fn active_silence_total(silences: &[Silence]) -> Cell {
    let now = Timestamp::now();
    let active = silences.iter().filter(|silence| silence.covers(now));
    Cell::number(active.count() as u64).link_to("/console/silences")
}

fn chart_parts(selected: TimeRange, counted: Option<CountedChart>) -> Vec<Part> {
    let links = RANGES.map(|range| {
        let href = format!("/console?range={}", range.name);
        Link::new(range.link_text, href).current_if(range.name == selected.name)
    });
    let mut parts = vec![Part::Links(links.into())];
    let Some(CountedChart { started_at, result }) = counted else {
        let note = "The events are being counted. Load this page again in a moment.";
        parts.push(Part::note(note));
        return parts;
    };
    parts.push(match result {
        Ok(chart) => Part::Chart(chart),
        Err(error) => Part::note(format!("The event log cannot be read: {error}")),
    });
    if Timestamp::now().since(started_at).as_secs() > FRESH_CHART_SECONDS {
        let time = format_time(started_at);
        parts.push(Part::note(format!("Counted at {time}.")));
    }
    parts
}

/// The events in the period of one bar.
struct Bucket {
    start: Timestamp,
    end: Timestamp,
    counts_by_severity: BTreeMap<String, u64>,
}

impl Bucket {
    fn to_bar(&self, range: TimeRange, severities: &[String]) -> BarCounts {
        let to_the_minute =
            |time: Timestamp| time.to_string()[.."2026-01-02T03:04".len()].to_owned();
        let from = to_the_minute(self.start);
        let to = to_the_minute(self.end);
        let count_of = |name| self.counts_by_severity.get(name).copied().unwrap_or(0);
        BarCounts {
            label: range.bar_label(self.start),
            href: url::with_query("/console/events", [("from", from.as_str()), ("to", &to)]),
            counts: severities.iter().map(count_of).collect(),
        }
    }
}

async fn count_events(state: &PagesState, range: TimeRange) -> Result<Chart, DataAccessError> {
    let severity_names = names::read(state, &SEVERITIES).await?;
    let mut severities: Vec<_> = severity_names.into_values().rev().collect();
    let mut connection = state.connect_for(EVENT_LOG.name()).await?;
    let table = connection.table(EVENT_LOG.name()).await?;
    let sql = table
        .sql("SELECT {severity}, count(*) FROM {} WHERE {time} >= $1 AND {time} < $2 GROUP BY 1")?;

    // Bars are numbered from the epoch, so that each starts at a round time.
    let micros_per_bar = range.minutes_per_bar * 60_000_000;
    let last_bar = Timestamp::now().as_micros() / micros_per_bar;
    let first_bar = last_bar + 1 - range.bars;
    let mut buckets = Vec::new();
    for bar in first_bar..=last_bar {
        let start = Timestamp::from_micros(bar * micros_per_bar);
        let end = Timestamp::from_micros((bar + 1) * micros_per_bar);
        let mut counts_by_severity = BTreeMap::new();
        for row in connection.query(&sql, &[start.into(), end.into()]).await? {
            if let [severity, count] = row.values()
                && let Some(severity) = severity.to_text()
                && let Some(count) = count.as_int()
            {
                counts_by_severity.insert(severity.into_owned(), count.unsigned_abs());
            }
        }
        // The log may have a severity that the table of severities no longer has.
        for severity in counts_by_severity.keys() {
            if !severities.contains(severity) {
                severities.push(severity.clone());
            }
        }
        buckets.push(Bucket {
            start,
            end,
            counts_by_severity,
        });
    }
    let to_bar = |bucket: &Bucket| bucket.to_bar(range, &severities);
    let bars: Vec<_> = buckets.iter().map(to_bar).collect();
    Ok(Chart::new(&severities, &bars))
}

/// Runs the checks of `csf check`. The set sorts their findings and drops duplicates.
async fn run_checks(state: &PagesState) -> BTreeSet<Finding> {
    let checks = async {
        let (routing, profiles, codes, helpdesk) = tokio::join!(
            state.inspector.check(),
            state.parameters.check(),
            state.codes.check(),
            state.helpdesk.check()
        );
        let routing = routing.unwrap_or_else(|error| vec![Finding::error(describe(&error))]);
        [routing, profiles, codes, helpdesk].concat()
    };
    match tokio::time::timeout(CHECK_TIMEOUT, checks).await {
        Ok(findings) => findings.into_iter().collect(),
        Err(_) => {
            let message = "a database or the queue is slow to answer; `csf check` says more";
            BTreeSet::from([Finding::error(message)])
        }
    }
}

fn finding_row(finding: &Finding) -> [Cell; 2] {
    let is_error = finding.level() == FindingLevel::Error;
    let level = if is_error { "error" } else { "warning" };
    [Cell::badge(level), Cell::text(finding.message())]
}

/// A lane's activity in this notifier, and the backlog of all its queues.
#[derive(Default)]
struct LaneSummary {
    activity: LaneActivity,
    depth: u64,
    oldest_age_seconds: Option<u64>,
}

fn lane_table(state: &PagesState, queues: &[QueueState]) -> Table {
    let mut lanes = BTreeMap::<String, LaneSummary>::new();
    for (lane, activity) in state.monitor.lanes() {
        lanes.entry(lane.to_string()).or_default().activity = activity;
    }
    for queue in queues {
        if let Some(lane) = &queue.lane {
            let summary = lanes.entry(lane.clone()).or_default();
            summary.depth += queue.depth;
            summary.oldest_age_seconds = summary.oldest_age_seconds.max(queue.oldest_age_seconds);
        }
    }
    Table::new(
        [
            "Lane",
            "Waiting",
            "Oldest",
            "Delivered",
            "Dead",
            "Last error",
        ],
        lanes.iter().map(|(lane, summary)| lane_row(lane, summary)),
        "No route leads to a lane yet.",
    )
}

fn lane_row(lane: &str, summary: &LaneSummary) -> [Cell; 6] {
    let mut name = Cell::word(lane);
    if summary.depth > 0 {
        name = name.link_to(format!("/console/queues/{}", url::encode(lane)));
    }
    let oldest_age = summary.oldest_age_seconds.map(format_duration);
    let last_error = match &summary.activity.last_error {
        Some((time, error)) => {
            let age = format_duration(Timestamp::now().since(*time).as_secs());
            Cell::brief(&format!("{age} ago: {error}"))
        }
        None => Cell::default(),
    };
    [
        name,
        Cell::number(summary.depth),
        Cell::word(oldest_age.unwrap_or_default()),
        Cell::number(summary.activity.counts.delivered),
        Cell::number(summary.activity.counts.dead),
        last_error,
    ]
}
