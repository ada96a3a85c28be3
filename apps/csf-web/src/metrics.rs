//! `/metrics`, in Prometheus's text format. The figures are kept elsewhere, so this only prints
//! them.

use crate::server::App;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use csf_notification::internal::{LaneActivity, QueueState};
use csf_notification::{Counts, Lane};
use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

/// Lanes come from the operators' tables, and never from an event. Those past this many share the
/// label `other`.
const MOST_LANES: usize = 1000;

type Read = fn(&Counts) -> u64;

const OF_LANES: [(&str, &str, Read); 5] = [
    (
        "delivered",
        "Deliveries, one for each event, lane and recipient.",
        |counts| counts.delivered,
    ),
    (
        "retried",
        "Attempts that failed and will be made again.",
        |counts| counts.retried,
    ),
    ("dead", "New dead letters.", |counts| counts.dead),
    (
        "silenced",
        "Deliveries that a silence held back.",
        |counts| counts.silenced,
    ),
    ("digested", "Events that went into a digest.", |counts| {
        counts.digested
    }),
];

#[derive(Default)]
struct Page(String);

impl Page {
    /// A sample's first part is what follows the family's name: a suffix and labels.
    fn family<T: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, T)>,
    ) {
        let _ = writeln!(self.0, "# HELP csf_{name} {help}\n# TYPE csf_{name} {kind}");
        samples
            .into_iter()
            .for_each(|(labels, value)| _ = writeln!(self.0, "csf_{name}{labels} {value}"));
    }

    fn single(&mut self, name: &str, kind: &str, help: &str, value: u64) {
        self.family(name, kind, help, [(String::new(), value)]);
    }
}

fn label(lane: &str) -> String {
    format!(
        "lane=\"{}\"",
        lane.replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('\n', "\\n")
    )
}

/// By label.
fn bounded<T>(lanes: impl IntoIterator<Item = (String, T)>) -> BTreeMap<String, Vec<T>> {
    let mut grouped = BTreeMap::<_, Vec<_>>::new();
    for (lane, item) in lanes {
        let own = Some(label(&lane))
            .filter(|own| grouped.len() < MOST_LANES || grouped.contains_key(own));
        grouped
            .entry(own.unwrap_or_else(|| label("other")))
            .or_default()
            .push(item);
    }
    grouped
}

pub(crate) async fn scrape(State(shared): App) -> impl IntoResponse {
    let (mut page, backlogs) = (Page::default(), shared.backlogs.get().await);
    let (counts, over_http) = (
        shared.monitor.counts(),
        shared
            .raised
            .by_outcome()
            .map(|(name, count)| (name, count.load(Relaxed))),
    );
    page.single(
        "events_accepted_total",
        "counter",
        "Events of any producer that this notifier took up.",
        counts.accepted,
    );
    let filtered = counts.filtered + shared.raised.filtered.load(Relaxed);
    page.single(
        "events_filtered_total",
        "counter",
        "Events that the level gate stopped in this process.",
        filtered,
    );
    page.single(
        "events_unrouted_total",
        "counter",
        "Events with no route.",
        counts.unrouted,
    );
    let over_http = over_http.map(|(outcome, count)| (format!("{{outcome=\"{outcome}\"}}"), count));
    page.family(
        "http_events_total",
        "counter",
        "Events that were posted to this process.",
        over_http,
    );
    activity(&mut page, shared.monitor.lanes());
    page.single(
        "queue_up",
        "gauge",
        "Whether the queues can be reached.",
        backlogs.is_some().into(),
    );
    if let Some(backlogs) = backlogs {
        let settings = &shared.settings;
        queues(
            &mut page,
            &backlogs,
            &settings.message_handling.queue,
            &format!("{}.dead", settings.notification.queue),
        );
    }
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        page.0,
    )
}

fn activity(page: &mut Page, lanes: BTreeMap<Lane, LaneActivity>) {
    let lanes = bounded(
        lanes
            .into_iter()
            .map(|(lane, activity)| (lane.to_string(), activity)),
    );
    for (name, help, read) in OF_LANES {
        let sum = |(label, all): (_, &Vec<LaneActivity>)| {
            (
                format!("{{{label}}}"),
                all.iter().map(|one| read(&one.counts)).sum::<u64>(),
            )
        };
        page.family(
            &format!("lane_{name}_total"),
            "counter",
            help,
            lanes.iter().map(sum),
        );
    }
    let mut samples = Vec::new();
    for (label, all) in &lanes {
        let mut count = 0;
        for (at, bound) in LaneActivity::LATENCIES.into_iter().enumerate() {
            count += all.iter().map(|one| one.latencies[at]).sum::<u64>();
            let bound = if bound.is_finite() {
                bound.to_string()
            } else {
                "+Inf".into()
            };
            samples.push((format!("_bucket{{{label},le=\"{bound}\"}}"), count as f64));
        }
        samples.extend([
            (
                format!("_sum{{{label}}}"),
                all.iter().map(|one| one.seconds).sum(),
            ),
            (format!("_count{{{label}}}"), count as f64),
        ]);
    }
    page.family(
        "delivery_latency_seconds",
        "histogram",
        "From the time of an event to its delivery.",
        samples,
    );
}

fn queues(page: &mut Page, states: &[QueueState], messages: &str, dead: &str) {
    let lanes = bounded(
        states
            .iter()
            .filter_map(|state| Some((state.lane.clone()?, state))),
    );
    let each = |read: fn(&[&QueueState]) -> u64| {
        lanes
            .iter()
            .map(move |(label, all)| (format!("{{{label}}}"), read(all)))
    };
    let age = |all: &[&QueueState]| {
        all.iter()
            .filter_map(|state| state.oldest_age_seconds)
            .max()
            .unwrap_or(0)
    };
    let depth = |all: &[&QueueState]| all.iter().map(|state| state.depth).sum();
    page.family(
        "lane_depth",
        "gauge",
        "Queue messages that wait in a lane, each with one event or many.",
        each(depth),
    );
    page.family(
        "lane_oldest_age_seconds",
        "gauge",
        "How long the oldest message of a lane has waited.",
        each(age),
    );
    let named = |name: &str| {
        states
            .iter()
            .filter(|state| state.queue == name)
            .collect::<Vec<_>>()
    };
    page.single(
        "queue_depth",
        "gauge",
        "Messages that wait for the formatter.",
        depth(&named(messages)),
    );
    page.single(
        "queue_oldest_age_seconds",
        "gauge",
        "How long the oldest of those has waited.",
        age(&named(messages)),
    );
    page.single(
        "spool_depth",
        "gauge",
        "Messages that wait on this machine for NATS.",
        depth(&named("spool")),
    );
    page.single(
        "dead_letters",
        "gauge",
        "Dead letters that wait for an operator.",
        depth(&named(dead)),
    );
}

#[cfg(test)]
mod tests {
    #[test]
    fn labels_are_escaped_and_bounded() {
        let lanes =
            super::bounded((0..3000).map(|number| (format!("EM/\"{}\\\n", number / 2), ())));
        assert_eq!(
            (
                lanes.len(),
                lanes[r#"lane="EM/\"0\\\n""#].len(),
                lanes[r#"lane="other""#].len()
            ),
            (1001, 2, 1000)
        );
    }
}
