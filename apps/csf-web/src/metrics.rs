//! `/metrics`, in Prometheus's text format. Other modules keep the figures, and this one only
//! prints them.

use crate::backlogs::Backlogs;
use crate::posted_events::PostedEvents;
use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use csf_core::Timestamp;
use csf_jobs::internal::{JobView, Jobs};
use csf_notification::Counts;
use csf_notification::internal::{LaneActivity, Monitor, QueueState};
use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Lanes beyond this number share the label `other`. Lanes come from the operators' tables and
/// never from an event, so an event cannot add a label.
const MAX_LANE_LABELS: usize = 1000;

/// Only so many jobs have metrics, and those in trouble come first.
const MAX_JOBS: usize = 10_000;
/// A database that is down must not cost the other metrics.
const JOBS_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(2);

const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A counter that is reported once for each lane.
struct LaneCounter {
    name: &'static str,
    help: &'static str,
    read: fn(&Counts) -> u64,
}

const LANE_COUNTERS: [LaneCounter; 5] = [
    LaneCounter {
        name: "lane_delivered_total",
        help: "Deliveries, one for each event, lane and recipient.",
        read: |counts| counts.delivered,
    },
    LaneCounter {
        name: "lane_retried_total",
        help: "Attempts that failed and will be made again.",
        read: |counts| counts.retried,
    },
    LaneCounter {
        name: "lane_dead_total",
        help: "New dead letters.",
        read: |counts| counts.dead,
    },
    LaneCounter {
        name: "lane_silenced_total",
        help: "Deliveries that a silence held back.",
        read: |counts| counts.silenced,
    },
    LaneCounter {
        name: "lane_digested_total",
        help: "Events that went into a digest.",
        read: |counts| counts.digested,
    },
];

/// Where the metrics come from.
pub(crate) struct MetricsState {
    pub(crate) monitor: Monitor,
    pub(crate) backlogs: Arc<Backlogs>,
    pub(crate) posted: Arc<PostedEvents>,
    pub(crate) jobs: Jobs,
    /// The name of the queue that the formatter reads.
    pub(crate) message_queue: String,
    pub(crate) dead_letter_queue: String,
}

pub(crate) fn routes(state: MetricsState) -> Router {
    Router::new()
        .route("/metrics", get(scrape))
        .with_state(Arc::new(state))
}

/// The text of a response. Writing to a `String` cannot fail, so the results are ignored.
#[derive(Default)]
struct Exposition {
    text: String,
}

impl Exposition {
    /// Starts a metric family. Its samples must follow.
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.text, "# HELP csf_{name} {help}");
        let _ = writeln!(self.text, "# TYPE csf_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let _ = writeln!(self.text, "csf_{name}{{{labels}}} {value}");
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.unlabelled(name, "counter", help, value);
    }

    fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.unlabelled(name, "gauge", help, value);
    }

    fn unlabelled(&mut self, name: &str, kind: &str, help: &str, value: u64) {
        self.family(name, kind, help);
        let _ = writeln!(self.text, "csf_{name} {value}");
    }
}

fn label(name: &str, value: &str) -> String {
    let escaped = value
        .replace('\\', "\\\\")
        .replace('"', "\\\"")
        .replace('\n', "\\n");
    format!("{name}=\"{escaped}\"")
}

fn lane_label(lane: &str) -> String {
    label("lane", lane)
}

/// Groups items by the label of their lane, within [`MAX_LANE_LABELS`].
fn group_by_label<T>(
    items: impl IntoIterator<Item = (impl ToString, T)>,
) -> BTreeMap<String, Vec<T>> {
    let mut groups = BTreeMap::<String, Vec<T>>::new();
    for (lane, item) in items {
        let mut label = lane_label(&lane.to_string());
        if groups.len() >= MAX_LANE_LABELS && !groups.contains_key(&label) {
            label = lane_label("other");
        }
        groups.entry(label).or_default().push(item);
    }
    groups
}

async fn scrape(State(state): State<Arc<MetricsState>>) -> impl IntoResponse {
    let queues = state.backlogs.get().await;
    let mut out = Exposition::default();
    write_event_counters(&mut out, &state.monitor.counts(), &state.posted);
    let lanes = group_by_label(state.monitor.lanes());
    write_lane_counters(&mut out, &lanes);
    write_latencies(&mut out, &lanes);
    out.gauge(
        "queue_up",
        "Whether the queues can be reached.",
        queues.is_some().into(),
    );
    if let Some(queues) = queues {
        write_lane_backlogs(&mut out, &queues);
        write_queue_backlogs(&mut out, &queues, &state);
    }
    if let Ok(Ok(mut jobs)) = tokio::time::timeout(JOBS_TIMEOUT, state.jobs.list()).await
        && !jobs.is_empty()
    {
        jobs.truncate(MAX_JOBS);
        write_jobs(&mut out, &jobs);
    }
    ([(CONTENT_TYPE, MEDIA_TYPE)], out.text)
}

/// Prometheus keeps the label `job` for itself, so a job's label is `name`.
fn write_jobs(out: &mut Exposition, jobs: &[JobView]) {
    out.family("job_state", "gauge", "The state that each job is in.");
    for job in jobs {
        out.sample(
            "job_state",
            &format!(
                "{},{}",
                label("name", &job.name),
                label("state", job.state.name())
            ),
            1,
        );
    }
    let mut gauge = |name, help, read: fn(&JobView) -> Option<f64>| {
        out.family(name, "gauge", help);
        for job in jobs {
            if let Some(value) = read(job) {
                out.sample(name, &label("name", &job.name), value);
            }
        }
    };
    fn seconds(time: Timestamp) -> f64 {
        time.as_micros() as f64 / 1e6
    }
    gauge(
        "job_last_success_timestamp_seconds",
        "When the job last succeeded.",
        |job| job.last_success.map(seconds),
    );
    gauge(
        "job_next_due_timestamp_seconds",
        "When the job should start next.",
        |job| job.next_due.map(seconds),
    );
    gauge(
        "job_failures_in_a_row",
        "The failed runs since the last success.",
        |job| Some(job.failures_in_a_row.into()),
    );
    gauge(
        "job_last_duration_seconds",
        "How long the job's latest timed run took.",
        |job| {
            Some(
                job.recent_runs
                    .iter()
                    .rev()
                    .find_map(|run| run.duration_ms)? as f64
                    / 1e3,
            )
        },
    );
}

fn write_event_counters(out: &mut Exposition, counts: &Counts, posted: &PostedEvents) {
    out.counter(
        "events_accepted_total",
        "Events of any producer that this notifier took up.",
        counts.accepted,
    );
    out.counter(
        "events_filtered_total",
        "Events that the level gate stopped in this process.",
        counts.filtered + posted.filtered.load(Relaxed),
    );
    out.counter(
        "events_unrouted_total",
        "Events with no route.",
        counts.unrouted,
    );

    let name = "http_events_total";
    out.family(name, "counter", "Events that were posted to this process.");
    out.sample(name, r#"outcome="accepted""#, posted.accepted.load(Relaxed));
    out.sample(name, r#"outcome="filtered""#, posted.filtered.load(Relaxed));
    out.sample(name, r#"outcome="rejected""#, posted.rejected.load(Relaxed));
}

fn write_lane_counters(out: &mut Exposition, groups: &BTreeMap<String, Vec<LaneActivity>>) {
    for LaneCounter { name, help, read } in LANE_COUNTERS {
        out.family(name, "counter", help);
        for (label, lanes) in groups {
            let total: u64 = lanes.iter().map(|lane| read(&lane.counts)).sum();
            out.sample(name, label, total);
        }
    }
}

fn write_latencies(out: &mut Exposition, groups: &BTreeMap<String, Vec<LaneActivity>>) {
    let help = "From the time of an event to its delivery.";
    out.family("delivery_latency_seconds", "histogram", help);
    for (label, lanes) in groups {
        // Prometheus's buckets are cumulative, while those of a lane are not.
        let mut count = 0;
        for (bucket, bound) in LaneActivity::LATENCIES.into_iter().enumerate() {
            count += lanes.iter().map(|lane| lane.latencies[bucket]).sum::<u64>();
            let labels = if bound.is_finite() {
                format!("{label},le=\"{bound}\"")
            } else {
                format!("{label},le=\"+Inf\"")
            };
            out.sample("delivery_latency_seconds_bucket", &labels, count);
        }
        let seconds: f64 = lanes.iter().map(|lane| lane.seconds).sum();
        out.sample("delivery_latency_seconds_sum", label, seconds);
        out.sample("delivery_latency_seconds_count", label, count);
    }
}

fn total_depth(queues: &[&QueueState]) -> u64 {
    queues.iter().map(|queue| queue.depth).sum()
}

fn oldest_age_seconds(queues: &[&QueueState]) -> u64 {
    let ages = queues.iter().filter_map(|queue| queue.oldest_age_seconds);
    ages.max().unwrap_or(0)
}

fn write_lane_backlogs(out: &mut Exposition, queues: &[QueueState]) {
    let lane_queues = queues
        .iter()
        .filter_map(|queue| Some((queue.lane.as_ref()?, queue)));
    let groups = group_by_label(lane_queues);

    let help = "Queue messages that wait in a lane, each with one event or many.";
    out.family("lane_depth", "gauge", help);
    for (label, queues) in &groups {
        out.sample("lane_depth", label, total_depth(queues));
    }

    let help = "How long the oldest message of a lane has waited.";
    out.family("lane_oldest_age_seconds", "gauge", help);
    for (label, queues) in &groups {
        out.sample("lane_oldest_age_seconds", label, oldest_age_seconds(queues));
    }
}

fn write_queue_backlogs(out: &mut Exposition, queues: &[QueueState], state: &MetricsState) {
    let named = |name: &str| Vec::from_iter(queues.iter().filter(|queue| queue.queue == name));
    let messages = named(&state.message_queue);
    out.gauge(
        "queue_depth",
        "Messages that wait for the formatter.",
        total_depth(&messages),
    );
    out.gauge(
        "queue_oldest_age_seconds",
        "How long the oldest message for the formatter has waited.",
        oldest_age_seconds(&messages),
    );
    out.gauge(
        "spool_depth",
        "Messages that wait on this machine for NATS.",
        total_depth(&named("spool")),
    );
    out.gauge(
        "dead_letters",
        "Dead letters that wait for an operator.",
        total_depth(&named(&state.dead_letter_queue)),
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_escaped_and_bounded() {
        let two_items_a_lane = (0..3000).map(|number| (format!("EM/\"{}\\\n", number / 2), ()));
        let groups = group_by_label(two_items_a_lane);
        assert_eq!(groups.len(), 1001);
        assert_eq!(groups[r#"lane="EM/\"0\\\n""#].len(), 2);
        assert_eq!(groups[r#"lane="other""#].len(), 1000);
    }
}
