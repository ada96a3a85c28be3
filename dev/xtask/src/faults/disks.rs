//! Faults of disks and files. Each disk is a tmpfs that really fills up.

use super::servers::{MESSAGE_STREAM, wait_for_stream};
use super::services::Service;
use super::sleep::sleep_random;
use super::world::{DRAIN_TIMEOUT, World, unreachable_nats_url};
use anyhow::{Result, ensure};
use csf_testkit::{Process, Site, wait_for, wait_up_to};
use fastrand::Rng;
use std::fs::DirEntry;
use std::path::Path;

pub(super) fn fill_log_disk(world: &World, rng: &mut Rng) {
    write_to_full_log_disk(world, rng);
    world.log_disk.make_room();
}

pub(super) fn fill_log_disk_and_kill(world: &mut World, rng: &mut Rng) {
    write_to_full_log_disk(world, rng);
    world.restart_all();
    world.log_disk.make_room();
}

fn write_to_full_log_disk(world: &World, rng: &mut Rng) {
    world.log_disk.fill(rng.u64(5000..100_000));
    world.producer.burst(3000);
    sleep_random(rng, 500..1500);
}

/// Fills the embedded queue's disk. The backlog must then drain while the disk stays full.
pub(super) fn fill_queue_disk(world: &mut World, rng: &mut Rng) -> Result<()> {
    let runner = world.producer.runner();
    let mut producer = runner.lock().unwrap();
    world.services.kill(Service::Formatter);
    world.services.kill(Service::Both);
    let _ = producer.raise(3000, &[]);
    world.queue_disk.fill(rng.u64(0..300_000));
    // This may fail: if the queue's file has enough free pages, the queue refuses no event.
    let _ = producer.raise_until_full(1000, &[]);
    world.queue_disk.fill(0);
    world.restart_all();
    let has_drained = wait_up_to(DRAIN_TIMEOUT, || world.site.depth("MH_Queue") == 0);
    ensure!(
        has_drained,
        "a full queue did not drain:\n{}",
        world.services.logs()
    );
    world.queue_disk.make_room();
    Ok(())
}

/// Fills the spool's disk while the producer cannot reach NATS. The spool must then be forwarded
/// while the disk stays full.
pub(super) fn fill_spool_disk(world: &mut World, rng: &mut Rng) -> Result<()> {
    let runner = world.producer.runner();
    let mut producer = runner.lock().unwrap();
    world.services.kill_all();
    let url = unreachable_nats_url();
    let env = [("CSF_QUEUE__URL", url.as_str())];
    let _ = producer.raise(3000, &env);
    world.queue_disk.fill(rng.u64(0..300_000));
    let _ = producer.raise_until_full(1000, &env);
    world.queue_disk.fill(0);
    world.restart_all();
    let has_drained = wait_up_to(DRAIN_TIMEOUT, || world.site.depth("spool") == 0);
    ensure!(
        has_drained,
        "a full spool was not forwarded:\n{}",
        world.services.logs()
    );
    world.queue_disk.make_room();
    Ok(())
}

/// Fills the disk of one NATS server. The server then stops JetStream, and needs a restart once
/// there is room again.
pub(super) fn fill_store_disk(world: &mut World, rng: &mut Rng) {
    let node = rng.usize(..world.nats.len());
    let disk = world.nats[node].disk.as_ref().unwrap();
    disk.fill(rng.u64(0..100_000));
    world.producer.burst(3000);
    sleep_random(rng, 500..1500);
    disk.make_room();
    world.nats[node].kill();
    world.nats[node].start_again();
    wait_for_stream(&world.nats, MESSAGE_STREAM);
}

/// Kills the services in the middle of their appends. Before they recover, the logs are rotated,
/// and one is copied to a similar name. Recovery must not change that copy.
pub(super) fn crash_among_similar_names(world: &mut World, rng: &mut Rng) -> Result<()> {
    world.log_disk.fill(rng.u64(5000..400_000));
    world.producer.burst(3000);
    sleep_random(rng, 200..700);
    world.services.kill_all();
    world.log_disk.make_room();
    // Careless recovery code would mistake the end of this copy for a partial append to mh.log.
    let archive = world.site.path("logs/mh.tar");
    let mut archived = std::fs::read(world.site.path("logs/mh-audit.log")).unwrap_or_default();
    archived.extend([0; 512]);
    std::fs::write(&archive, &archived)?;
    rotate_by_rename(world, rng)?;
    world.restart_all();
    sleep_random(rng, 1000..2000);
    ensure!(
        std::fs::read(&archive)? == archived,
        "the notifier changed a file that is not one of its logs"
    );
    Ok(std::fs::remove_file(archive)?)
}

pub(super) fn rotate_by_rename(world: &World, rng: &mut Rng) -> Result<()> {
    let suffix = rng.u64(..);
    world.producer.burst(3000);
    rotate_logs(&world.site, suffix, |log, rotated| {
        std::fs::rename(log, rotated)
    })
}

pub(super) fn rotate_by_copytruncate(world: &mut World, rng: &mut Rng) -> Result<()> {
    let suffix = rng.u64(..);
    world.producer.burst(3000);
    // The guarantee does not cover lines written between the copy and the truncation, so the
    // services must write none.
    for service in world.services.started() {
        suspend(service);
    }
    rotate_logs(&world.site, suffix, |log, rotated| {
        std::fs::copy(log, rotated)?;
        std::fs::File::create(log)?;
        Ok(())
    })?;
    for service in world.services.started() {
        service.signal("CONT");
    }
    Ok(())
}

/// Calls `rotate` with each log that exists, and with the path that the log is rotated to.
fn rotate_logs(
    site: &Site,
    suffix: u64,
    rotate: impl Fn(&Path, &Path) -> std::io::Result<()>,
) -> Result<()> {
    for name in ["logs/mh.log", "logs/mh-audit.log", "logs/all.jsonl"] {
        let log = site.path(name);
        if log.exists() {
            rotate(&log, &site.path(&format!("{name}.{suffix}")))?;
        }
    }
    Ok(())
}

/// Sends SIGSTOP, and waits until every thread of the process has stopped.
fn suspend(service: &mut Process) {
    service.signal("STOP");
    let threads = format!("/proc/{}/task", service.id());
    wait_for("a service to pause", || {
        std::fs::read_dir(&threads)
            .unwrap()
            .flatten()
            .all(is_thread_stopped)
    });
}

fn is_thread_stopped(thread: DirEntry) -> bool {
    match std::fs::read_to_string(thread.path().join("stat")) {
        Ok(stat) => stat.contains(") T "),
        // The thread has exited.
        Err(_) => true,
    }
}
