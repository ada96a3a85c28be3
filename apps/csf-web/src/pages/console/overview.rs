use super::{Shown, connect_for, names};
use crate::pages::input::{Input, address, escaped};
use crate::pages::view::{Cell, Chart, Link, Page, Part, Refusal, Table, span, when};
use crate::server::{App, Shared};
use axum::extract::State;
use csf_core::internal::lock;
use csf_core::internal::tables::{EVENT_LOG, SEVERITIES};
use csf_core::{Finding, FindingLevel, Timestamp, describe};
use csf_data_access::DataAccessError;
use csf_data_access::internal::TableExt;
use csf_notification::internal::QueueState;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Each with its name in an address, its words, and the number and the minutes of its bars.
const RANGES: [(&str, &str, u32, u32); 4] = [
    ("24h", "24 hours", 48, 30),
    ("1h", "1 hour", 60, 1),
    ("7d", "7 days", 42, 240),
    ("30d", "30 days", 30, 1440),
];
const PATIENCE_FOR_CHART: Duration = Duration::from_millis(60);
const PATIENCE_FOR_CHECK: Duration = Duration::from_secs(4);

/// When it was counted, its chart, and its number of events.
type Counted = (Timestamp, Result<(Chart, u64), String>);

/// Counting a million events takes longer than a page may. So each view starts a count, and shows
/// the last if it is slow.
#[derive(Default)]
pub(crate) struct ChartCache([Cached; RANGES.len()]);

/// The last count, and the turn to make the next.
type Cached = (Mutex<Option<Counted>>, Arc<tokio::sync::Mutex<()>>);

async fn count(shared: &Shared, range: usize) -> Result<(Chart, u64), DataAccessError> {
    let ((_, _, bars, minutes), mut severities) = (
        RANGES[range],
        Vec::from_iter(names::read(shared, &SEVERITIES).await?.into_values().rev()),
    );
    let (step, mut connection) = (
        i64::from(minutes) * 60_000_000,
        connect_for(shared, EVENT_LOG.name()).await?,
    );
    let sql = connection
        .table(EVENT_LOG.name())
        .await?
        .sql("SELECT {severity}, count(*) FROM {} WHERE {time} >= $1 AND {time} < $2 GROUP BY 1")?;
    let (last, mut counted) = (Timestamp::now().as_micros() / step, Vec::new());
    for bar in last + 1 - i64::from(bars)..=last {
        let [start, end] = [bar, bar + 1].map(|bar| Timestamp::from_micros(bar * step));
        let rows = connection.query(&sql, &[start.into(), end.into()]).await?;
        let counts = BTreeMap::from_iter(
            rows.iter()
                .filter_map(|row| Some((row.text(0)?.into_owned(), row.int(1)?.unsigned_abs()))),
        );
        severities.extend(
            counts
                .keys()
                .filter(|name| !severities.contains(name))
                .cloned()
                .collect::<Vec<_>>(),
        );
        counted.push((start, end, counts));
    }
    let bar = |(start, end, counts): &(Timestamp, Timestamp, BTreeMap<String, u64>)| {
        let [from, to] = [start, end].map(|time| time.to_string()[..16].to_owned());
        let label = when(*start)[if minutes < 60 {
            11..16
        } else if minutes < 1440 {
            5..16
        } else {
            5..10
        }]
        .to_owned();
        (
            label,
            address("/console/events", [("from", from.as_str()), ("to", &to)]),
            severities
                .iter()
                .map(|name| counts.get(name).copied().unwrap_or(0))
                .collect(),
        )
    };
    Ok((
        Chart::new(&severities, &counted.iter().map(bar).collect::<Vec<_>>()),
        counted
            .iter()
            .flat_map(|(_, _, counts)| counts.values())
            .sum(),
    ))
}

async fn chart(
    shared: &Arc<Shared>,
    range: usize,
    deadline: tokio::time::Instant,
) -> Option<Counted> {
    let (last, counting) = &shared.charts.0[range];
    // A slow count rests for ten times as long as it took, so that an open console does not keep
    // the database busy.
    if let Ok(turn) = counting.clone().try_lock_owned() {
        let (shared, (done, counted)) = (shared.clone(), tokio::sync::oneshot::channel());
        tokio::spawn(async move {
            let (started, outcome) = (
                Timestamp::now(),
                count(&shared, range)
                    .await
                    .map_err(|error| describe(&error)),
            );
            *lock(&shared.charts.0[range].0) = Some((started, outcome));
            let took = Timestamp::now().since(started);
            let turn = (took > 3 * PATIENCE_FOR_CHART).then_some(turn);
            let _ = done.send(());
            tokio::time::sleep(if turn.is_some() {
                (10 * took).min(Duration::from_secs(60))
            } else {
                Duration::ZERO
            })
            .await;
        });
        let _ = tokio::time::timeout_at(deadline, counted).await;
    }
    lock(last).clone()
}

async fn findings(shared: &Shared) -> Vec<Finding> {
    let all = async {
        let (routing, profiles, codes, helpdesk) = tokio::join!(
            shared.inspector.check(),
            shared.parameters.check(),
            shared.codes.check(),
            shared.helpdesk.check()
        );
        [
            routing.unwrap_or_else(|error| vec![Finding::error(describe(&error))]),
            profiles,
            codes,
            helpdesk,
        ]
        .concat()
    };
    let late = |_| {
        vec![Finding::error(
            "a database or the queue is slow to answer; `csf check` says more",
        )]
    };
    BTreeSet::from_iter(
        tokio::time::timeout(PATIENCE_FOR_CHECK, all)
            .await
            .unwrap_or_else(late),
    )
    .into_iter()
    .collect()
}

fn lanes(shared: &Shared, queues: &[QueueState]) -> Table {
    let activity = BTreeMap::from_iter(
        shared
            .monitor
            .lanes()
            .into_iter()
            .map(|(lane, activity)| (lane.to_string(), activity)),
    );
    let mut waiting = BTreeMap::from_iter(activity.keys().map(|lane| (lane.as_str(), (0, None))));
    for (lane, state) in queues
        .iter()
        .filter_map(|state| Some((state.lane.as_deref()?, state)))
    {
        let (depth, age) = waiting.entry(lane).or_default();
        (*depth, *age) = (*depth + state.depth, state.oldest_age_seconds.max(*age));
    }
    let row = |(lane, (depth, age)): (&str, (u64, Option<u64>))| {
        let own = activity.get(lane).cloned().unwrap_or_default();
        let error = own.last_error.map(|(time, error)| {
            Cell::brief(&format!(
                "{} ago: {error}",
                span(Timestamp::now().since(time).as_secs())
            ))
        });
        let name = if depth > 0 {
            Cell::word(lane).to(format!("/console/queues/{}", escaped(lane)))
        } else {
            Cell::word(lane)
        };
        [
            name,
            Cell::number(depth),
            Cell::word(age.map(span).unwrap_or_default()),
            Cell::number(own.counts.delivered),
            Cell::number(own.counts.dead),
            error.unwrap_or_default(),
        ]
    };
    Table::new(
        [
            "Lane",
            "Waiting",
            "Oldest",
            "Delivered",
            "Dead",
            "Last error",
        ],
        waiting.into_iter().map(row),
        "No route leads to a lane yet.",
    )
}

pub(super) async fn show(State(shared): App, query: Input) -> Result<Page, Refusal> {
    let range = RANGES
        .iter()
        .position(|(name, ..)| query.get("range") == Some(name))
        .unwrap_or(0);
    let deadline = tokio::time::Instant::now() + PATIENCE_FOR_CHART;
    let (findings, queues) = tokio::join!(findings(&shared), shared.backlogs.get());
    let (queues, silences) = (
        queues.unwrap_or_default(),
        shared.silences.list().await.shown().unwrap_or_default(),
    );
    // Last, since a large count slows whatever runs beside it.
    let counted = chart(&shared, range, deadline).await;
    let dead = format!("{}.dead", shared.settings.notification.queue);
    let depth = |is_meant: &dyn Fn(&QueueState) -> bool| {
        Cell::number(
            queues
                .iter()
                .filter(|state| is_meant(state))
                .map(|state| state.depth)
                .sum(),
        )
    };
    let total = counted
        .as_ref()
        .and_then(|(_, chart)| Some(Cell::number(chart.as_ref().ok()?.1)));
    let tiles = vec![
        (
            [
                "Events in 24 hours",
                "Events in 1 hour",
                "Events in 7 days",
                "Events in 30 days",
            ][range],
            total
                .unwrap_or_else(|| Cell::word("…"))
                .to("/console/events"),
        ),
        (
            "Messages waiting",
            depth(&|state| {
                state.lane.is_some() || state.queue == shared.settings.message_handling.queue
            })
            .to("/console/queues"),
        ),
        (
            "Dead letters",
            depth(&|state| state.queue == dead).to("/console/dead"),
        ),
        (
            "Silences in force",
            Cell::number(
                silences
                    .iter()
                    .filter(|silence| silence.covers(Timestamp::now()))
                    .count() as u64,
            )
            .to("/console/silences"),
        ),
    ];
    let mut ranges: Vec<_> = RANGES.iter().enumerate().collect();
    ranges.sort_by_key(|(_, (_, _, bars, minutes))| bars * minutes);
    let ranges = ranges.into_iter().map(|(at, (name, words, ..))| {
        Link::new(*words, format!("/console?range={name}")).current_if(at == range)
    });
    let stale = counted
        .as_ref()
        .filter(|(time, _)| Timestamp::now().since(*time).as_secs() > 5)
        .map(|(time, _)| Part::Note(format!("Counted at {}.", when(*time))));
    let chart = match counted {
        Some((_, Ok((chart, _)))) => Part::Chart(chart),
        Some((_, Err(error))) => Part::Note(format!("The event log cannot be read: {error}")),
        None => {
            Part::Note("The events are being counted. Load this page again in a moment.".into())
        }
    };
    let finding = |finding: &Finding| {
        [
            Cell::badge(if finding.level() == FindingLevel::Error {
                "error"
            } else {
                "warning"
            }),
            Cell::text(finding.message()),
        ]
    };
    Ok(Page::new("Overview", "")
        .section("", [Part::Tiles(tiles)])
        .section(
            "The event log",
            [Part::Links(ranges.collect()), chart]
                .into_iter()
                .chain(stale),
        )
        .section(
            "Lanes",
            [
                lanes(&shared, &queues).into(),
                Part::Note(
                    "Deliveries and errors are those of this notifier since its start.".into(),
                ),
            ],
        )
        .section(
            "What the check finds",
            [Table::new(
                ["Level", "Finding"],
                findings.iter().take(200).map(finding),
                "Nothing is wrong.",
            )
            .into()],
        ))
}
