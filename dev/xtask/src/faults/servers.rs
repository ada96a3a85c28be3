//! Faults of the queue and of the NATS servers.

use super::services::Service;
use super::sleep::sleep_random;
use super::world::{DRAIN_TIMEOUT, World, unreachable_nats_url};
use anyhow::{Context, Result, ensure};
use csf_testkit::{Nats, wait_for, wait_up_to};
use fastrand::Rng;
use serde_json::Value;

pub(super) const MESSAGE_STREAM: &str = "csf~MH_Queue";
const FILE_LANE_STREAM: &str = "csf~NotifQueue~FF~CS";

/// Kills the node that leads one of the streams, and starts it again.
pub(super) fn restart_leader(world: &mut World, rng: &mut Rng) -> Result<()> {
    let stream = if rng.bool() {
        MESSAGE_STREAM
    } else {
        FILE_LANE_STREAM
    };
    let info = wait_for_stream(&world.nats, stream);
    // The nodes are named `n0`, `n1` and `n2`.
    let leader = info["cluster"]["leader"]
        .as_str()
        .and_then(|name| name[1..].parse().ok())
        .context("the stream has no leader")?;
    restart_node(world, leader, rng);
    Ok(())
}

pub(super) fn delete_consumers(world: &World) {
    for stream in [MESSAGE_STREAM, FILE_LANE_STREAM] {
        wait_for("a consumer to delete", || {
            try_delete_consumer(world, stream)
        });
    }
}

/// Deletes CSF's consumer of the stream, and returns true if the server confirms that.
fn try_delete_consumer(world: &World, stream: &str) -> bool {
    let response = world.nats[0].api(&format!("CONSUMER.DELETE.{stream}.csf"), "");
    response.is_some_and(|response| response["success"] == true)
}

/// Kills a NATS server, and starts it again after a delay.
pub(super) fn restart_node(world: &mut World, node: usize, rng: &mut Rng) {
    world.nats[node].kill();
    sleep_random(rng, 500..4000);
    world.nats[node].start_again();
    wait_for_stream(&world.nats, MESSAGE_STREAM);
}

/// Waits until the stream can be used, with all its replicas, and returns its info.
pub(super) fn wait_for_stream(nats: &[Nats], stream: &str) -> Value {
    let mut info = Value::Null;
    wait_for("the stream", || {
        info = nats[0]
            .api(&format!("STREAM.INFO.{stream}"), "")
            .unwrap_or_default();
        let has_leader = nats.len() == 1 || info["cluster"]["leader"].is_string();
        let mut replicas = info["cluster"]["replicas"].as_array().into_iter().flatten();
        let are_replicas_current = replicas.all(|replica| replica["current"] == true);
        info["state"].is_object() && has_leader && are_replicas_current
    });
    info
}

/// Stops the formatters and lowers the message queue's limit, so that `csf raise` is refused.
pub(super) fn fill_queue(world: &mut World) -> Result<()> {
    world.services.kill(Service::Formatter);
    world.services.kill(Service::Both);
    let mut producer = world.producer.pause();
    if let Some(server) = world.nats.first() {
        // A notifier that forwards the spool could fill the stream past the new limit before that
        // limit is set. Setting it would then evict messages.
        world.services.kill(Service::Notifier);
        let mut info = wait_for_stream(&world.nats, MESSAGE_STREAM);
        let depth = info["state"]["messages"].as_u64().unwrap_or(0);
        info["config"]["max_msgs"] = (depth + 20).into();
        let config = info["config"].to_string();
        wait_for("the stream to accept its limit", || {
            let response = server.api(&format!("STREAM.UPDATE.{MESSAGE_STREAM}"), &config);
            response.is_some_and(|response| response.get("error").is_none())
        });
    }
    producer.raise_until_full(20, &[("CSF_QUEUE__MAX_MESSAGES", "3")])?;
    drop(producer);
    world.restart_all();
    Ok(())
}

/// Restarts the nodes with a new configuration, one at a time, as an operator would.
fn restart_all_with(world: &mut World, limits: &str, more_config: &str) {
    for node in 0..world.nats.len() {
        world.nats[node].restart_with(limits, more_config);
        wait_for_stream(&world.nats, MESSAGE_STREAM);
    }
}

/// Limits each replica of all the streams to `bytes`, or lifts that limit.
///
/// A cluster is limited through its account, as `deploy/nats.conf` does it. A cluster that reached
/// the servers' own limit would elect no leaders.
fn limit_store(world: &mut World, bytes: Option<u64>) {
    let replicas = world.nats.len() as u64;
    let mut server_limit = String::new();
    if replicas > 1 {
        let limit = bytes.map_or(Nats::DEFAULT_ACCOUNT_LIMIT, |bytes| bytes * replicas);
        for node in &mut world.nats {
            node.account_limit = Some(limit);
        }
    } else if let Some(bytes) = bytes {
        server_limit = format!("max_file_store: {bytes}");
    }
    restart_all_with(world, &server_limit, "");
}

/// Fills the store up to its limit with a backlog, which must drain while the limit stays in place.
pub(super) fn fill_store(world: &mut World, rng: &mut Rng) -> Result<()> {
    let runner = world.producer.runner();
    let mut producer = runner.lock().unwrap();
    world.services.kill_all();
    let limit = stored_bytes(world) + rng.u64(100_000..300_000);
    limit_store(world, Some(limit));
    producer.raise_until_full(1000, &[])?;
    world.restart_all();
    let has_drained = wait_up_to(DRAIN_TIMEOUT, || {
        world.nats[0]
            .api(&format!("STREAM.INFO.{MESSAGE_STREAM}"), "")
            .is_some_and(|info| info["state"]["messages"] == 0)
    });
    ensure!(
        has_drained,
        "a full store did not drain:\n{}\n{}",
        world.site.csf(&["queue", "list"]).out,
        world.services.logs()
    );
    drop(producer);
    limit_store(world, None);
    Ok(())
}

/// Returns the size of one replica of all the streams.
fn stored_bytes(world: &World) -> u64 {
    let mut list = Value::Null;
    wait_for("the list of streams", || {
        list = world.nats[0].api("STREAM.LIST", "{}").unwrap_or_default();
        list["streams"].is_array() && list["missing"].is_null()
    });
    let streams = list["streams"].as_array().into_iter().flatten();
    streams
        .filter_map(|stream| stream["state"]["bytes"].as_u64())
        .sum()
}

/// Lowers the servers' `max_request_batch` and `max_payload`, and spools frames that exceed the new
/// `max_payload`.
pub(super) fn tighten_limits(world: &mut World, rng: &mut Rng) {
    let limits = format!("limits {{ max_request_batch: {} }}", rng.u32(1..10));
    restart_all_with(world, &limits, "max_payload: 8KB");
    // The server's limit applies only to a new consumer.
    try_delete_consumer(world, MESSAGE_STREAM);
    let url = unreachable_nats_url();
    let _ = world
        .producer
        .pause()
        .raise(3000, &[("CSF_QUEUE__URL", &url)]);
    sleep_random(rng, 1000..3000);
    restart_all_with(world, "", "");
    try_delete_consumer(world, MESSAGE_STREAM);
}
