//! Faults of the queue and of the NATS servers.

use super::pause;
use super::world::{BOTH, FORMATTER, NOTIFIER, World};
use anyhow::{Result, ensure};
use csf_testkit::{Nats, wait_for, wait_up_to};
use fastrand::Rng;
use serde_json::Value;
use std::time::Duration;

pub(super) const MESSAGE_STREAM: &str = "csf~MH_Queue";

pub(super) fn restart_node(world: &mut World, node: usize, dice: &mut Rng) {
    world.nats[node].kill();
    pause(dice, 500..4000);
    world.nats[node].start_again();
    stream_info(&world.nats, MESSAGE_STREAM);
}

/// Waits until the stream can be used, with all its replicas.
pub(super) fn stream_info(nats: &[Nats], stream: &str) -> Value {
    let mut info = Value::Null;
    wait_for("the stream", || {
        info = nats[0]
            .api(&format!("STREAM.INFO.{stream}"), "")
            .unwrap_or_default();
        let mut replicas = info["cluster"]["replicas"].as_array().into_iter().flatten();
        info["state"].is_object()
            && (nats.len() == 1 || info["cluster"]["leader"].is_string())
            && replicas.all(|replica| replica["current"] == true)
    });
    info
}

pub(super) fn fill_queue(world: &mut World) -> Result<()> {
    (world.services[FORMATTER], world.services[BOTH]) = (None, None);
    let mut producer = world.producer.take_over();
    if let Some(server) = world.nats.first() {
        // No forwarder may fill the stream past the new limit meanwhile, since lowering it would
        // then evict.
        world.services[NOTIFIER] = None;
        let mut info = stream_info(&world.nats, MESSAGE_STREAM);
        info["config"]["max_msgs"] = (info["state"]["messages"].as_u64().unwrap_or(0) + 20).into();
        let update = || {
            server.api(
                &format!("STREAM.UPDATE.{MESSAGE_STREAM}"),
                &info["config"].to_string(),
            )
        };
        wait_for("the stream to take its limit", || {
            update().is_some_and(|answer| answer.get("error").is_none())
        });
    }
    producer.raise_until_full(20, |command| {
        _ = command.env("CSF_QUEUE__MAX_MESSAGES", "3")
    })?;
    drop(producer);
    (0..3).for_each(|service| world.restart(service));
    Ok(())
}

/// One node after the other, as an operator would.
fn restart_all_with(world: &mut World, limits: &str, more_config: &str) {
    for node in 0..world.nats.len() {
        world.nats[node].restart_with(limits, more_config);
        stream_info(&world.nats, MESSAGE_STREAM);
    }
}

/// The backlog fills the servers' `max_file_store`, and must then leave with no more room than
/// that.
pub(super) fn fill_store(world: &mut World, dice: &mut Rng) -> Result<()> {
    let runner = world.producer.runner();
    let mut producer = runner.lock().unwrap();
    world.services = Default::default();
    let mut streams = Value::Null;
    wait_for("the list of streams", || {
        streams = world.nats[0].api("STREAM.LIST", "{}").unwrap_or_default();
        streams["streams"].is_array() && streams["missing"].is_null()
    });
    let sizes = streams["streams"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(|stream| stream["state"]["bytes"].as_u64());
    let limit = sizes.sum::<u64>() + dice.u64(100_000..300_000);
    restart_all_with(world, &format!("max_file_store: {limit}"), "");
    producer.raise_until_full(1000, |_| {})?;
    (0..3).for_each(|service| world.restart(service));
    let has_drained = wait_up_to(Duration::from_secs(120), || {
        world.nats[0]
            .api(&format!("STREAM.INFO.{MESSAGE_STREAM}"), "")
            .is_some_and(|info| info["state"]["messages"] == 0)
    });
    ensure!(has_drained, "a full store did not drain:\n{}", world.logs());
    drop(producer);
    restart_all_with(world, "", "");
    Ok(())
}

/// Small pulls and a small payload, with frames in the spool that were made for a larger one.
pub(super) fn tighten_limits(world: &mut World, dice: &mut Rng) {
    let limits = format!("limits {{ max_request_batch: {} }}", dice.u32(1..10));
    restart_all_with(world, &limits, "max_payload: 8KB");
    // Only a new consumer takes the server's limit.
    let _ = world.nats[0].api(&format!("CONSUMER.DELETE.{MESSAGE_STREAM}.csf"), "");
    let _ = world.producer.take_over().raise(3000, None, |command| {
        _ = command.env("CSF_QUEUE__URL", world.dead_url())
    });
    pause(dice, 1000..3000);
    restart_all_with(world, "", "");
    let _ = world.nats[0].api(&format!("CONSUMER.DELETE.{MESSAGE_STREAM}.csf"), "");
}
