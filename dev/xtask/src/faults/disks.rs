//! Faults of disks and files. Each disk is a tmpfs that really fills up.

use super::pause;
use super::servers::{MESSAGE_STREAM, stream_info};
use super::world::{BOTH, FORMATTER, World};
use anyhow::{Result, ensure};
use csf_testkit::{wait_for, wait_up_to};
use fastrand::Rng;
use std::time::Duration;

pub(super) fn fill_log_disk(world: &mut World, dice: &mut Rng, then_kill: bool) {
    world.log_disk.fill(dice.u64(5000..100_000));
    let _ = world.producer.take_over().raise(3000, None, |_| {});
    pause(dice, 500..1500);
    if then_kill {
        (0..3).for_each(|service| world.restart(service));
    }
    world.log_disk.make_room();
}

/// The backlog must leave the embedded queue while the disk stays as small as it is.
pub(super) fn fill_queue_disk(world: &mut World, dice: &mut Rng) -> Result<()> {
    let runner = world.producer.runner();
    let mut producer = runner.lock().unwrap();
    world.services[FORMATTER] = None;
    world.services[BOTH] = None;
    let _ = producer.raise(3000, None, |_| {});
    world.queue_disk.fill(dice.u64(0..300_000));
    // The queue may have free pages for more than the run has events, and then refuses nothing.
    let _ = producer.raise_until_full(1000, |_| {});
    world.queue_disk.fill(0);
    (0..3).for_each(|service| world.restart(service));
    let has_drained = wait_up_to(Duration::from_secs(120), || {
        world.site.depth("MH_Queue") == 0
    });
    ensure!(has_drained, "a full queue did not drain:\n{}", world.logs());
    world.queue_disk.make_room();
    Ok(())
}

/// A producer cannot reach NATS and fills its spool, which must then be forwarded from the full
/// disk.
pub(super) fn fill_spool_disk(world: &mut World, dice: &mut Rng) -> Result<()> {
    let runner = world.producer.runner();
    let mut producer = runner.lock().unwrap();
    world.services = Default::default();
    let url = world.dead_url();
    let _ = producer.raise(3000, None, |command| {
        _ = command.env("CSF_QUEUE__URL", &url)
    });
    world.queue_disk.fill(dice.u64(0..300_000));
    let _ = producer.raise_until_full(1000, |command| _ = command.env("CSF_QUEUE__URL", &url));
    world.queue_disk.fill(0);
    (0..3).for_each(|service| world.restart(service));
    let has_drained = wait_up_to(Duration::from_secs(120), || world.site.depth("spool") == 0);
    ensure!(
        has_drained,
        "a full spool was not forwarded:\n{}",
        world.logs()
    );
    world.queue_disk.make_room();
    Ok(())
}

/// A server whose disk is full stops JetStream, and needs a restart once there is room again.
pub(super) fn fill_store_disk(world: &mut World, dice: &mut Rng) {
    let node = dice.usize(..world.nats.len());
    world.nats[node]
        .disk
        .iter()
        .for_each(|disk| disk.fill(dice.u64(0..100_000)));
    let _ = world.producer.take_over().raise(3000, None, |_| {});
    pause(dice, 500..1500);
    world.nats[node]
        .disk
        .iter()
        .for_each(|disk| disk.make_room());
    world.nats[node].kill();
    world.nats[node].start_again();
    stream_info(&world.nats, MESSAGE_STREAM);
}

/// The services die with appends unfinished. Before they recover, the logs are rotated and copied
/// under like names.
pub(super) fn crash_among_similar_names(world: &mut World, dice: &mut Rng) -> Result<()> {
    world.log_disk.fill(dice.u64(5000..400_000));
    let _ = world.producer.take_over().raise(3000, None, |_| {});
    pause(dice, 200..700);
    world.services = Default::default();
    world.log_disk.make_room();
    // To a careless eye, this copy ends in a torn append of mh.log.
    let archive = world.site.path("logs/mh.tar");
    let mut archived = std::fs::read(world.site.path("logs/mh-audit.log")).unwrap_or_default();
    archived.extend([0; 512]);
    std::fs::write(&archive, &archived)?;
    rotate(world, dice, true)?;
    (0..3).for_each(|service| world.restart(service));
    pause(dice, 1000..2000);
    ensure!(
        std::fs::read(&archive)? == archived,
        "a file that is not ours was changed"
    );
    Ok(std::fs::remove_file(archive)?)
}

pub(super) fn rotate(world: &mut World, dice: &mut Rng, by_rename: bool) -> Result<()> {
    let suffix = dice.u64(..);
    let _ = world.producer.take_over().raise(3000, None, |_| {});
    // Lines that come between a copy and its truncation are outside the promise, so none may come.
    if !by_rename {
        for service in world.running() {
            service.signal("STOP");
            let tasks = format!("/proc/{}/task", service.id());
            let is_stopped = |task: std::fs::DirEntry| {
                std::fs::read_to_string(task.path().join("stat"))
                    .map_or(true, |stat| stat.contains(") T "))
            };
            wait_for("a service to pause", || {
                std::fs::read_dir(&tasks).unwrap().flatten().all(is_stopped)
            });
        }
    }
    for name in ["logs/mh.log", "logs/mh-audit.log", "logs/all.jsonl"] {
        let (file, rotated) = (
            world.site.path(name),
            world.site.path(&format!("{name}.{suffix}")),
        );
        match (file.exists(), by_rename) {
            (false, _) => {}
            (true, true) => std::fs::rename(&file, rotated)?,
            (true, false) => std::fs::copy(&file, rotated)
                .and_then(|_| std::fs::File::create(&file))
                .map(drop)?,
        }
    }
    world.running().for_each(|service| service.signal("CONT"));
    Ok(())
}
