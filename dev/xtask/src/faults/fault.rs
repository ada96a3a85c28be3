//! The faults. Each one has ended, or been mended, when it returns.

use super::Setup;
use super::ledger::MEMBERS;
use super::world::{BOTH, FORMATTER, NOTIFIER, World};
use anyhow::{Context, Result, ensure};
use csf_testkit::programs::command;
use csf_testkit::{Nats, Reply, run, wait_for};
use fastrand::Rng;
use serde_json::Value;
use std::time::Duration;

const MESSAGE_STREAM: &str = "csf~MH_Queue";

#[derive(Debug, Clone, Copy)]
pub(super) enum Fault {
    KillProducer,
    KillFormatter,
    KillNotifier,
    KillAllServices,
    Smtp(&'static str, Reply),
    FullDisk,
    FullDiskAndKill,
    FullQueue,
    RotateByRename,
    RotateByCopyTruncate,
    ChangeTables,
    RestartNats,
    RestartPostgres,
    DeleteConsumer,
    CutConnections,
    StallConnections,
    LoseLeader,
}

fn pause(dice: &mut Rng, millis: std::ops::Range<u64>) {
    std::thread::sleep(Duration::from_millis(dice.u64(millis)));
}

impl Fault {
    pub(super) fn kinds(setup: Setup) -> Vec<Self> {
        use Fault::*;
        let mut kinds = vec![
            KillProducer,
            KillFormatter,
            KillNotifier,
            KillAllServices,
            Smtp("RCPT", Reply::Say("451 try later")),
            Smtp("RCPT", Reply::Say("550 no such user")),
            Smtp("DATA", Reply::Silence),
            Smtp(".", Reply::HangUp),
            FullDisk,
            FullDiskAndKill,
            FullQueue,
            RotateByRename,
            RotateByCopyTruncate,
            ChangeTables,
        ];
        if setup != Setup::Embedded {
            kinds.extend([RestartNats, RestartPostgres, DeleteConsumer, CutConnections, StallConnections]);
        }
        kinds.extend((setup == Setup::Cluster).then_some(LoseLeader));
        kinds
    }

    pub(super) fn inflict(self, world: &mut World, dice: &mut Rng) -> Result<()> {
        match self {
            Self::KillProducer => {
                for _ in 0..4 {
                    let _ =
                        world.producer.take_over().raise(5000, Some(Duration::from_millis(dice.u64(5..150))), |_| {});
                }
            }
            Self::KillFormatter => kill(world, dice, &[FORMATTER, BOTH]),
            Self::KillNotifier => kill(world, dice, &[NOTIFIER, BOTH]),
            Self::KillAllServices => kill(world, dice, &[FORMATTER, NOTIFIER, BOTH]),
            Self::Smtp(at, reply) => {
                let whom = if dice.bool() { MEMBERS[0] } else { "" };
                world.sink.script(move |step, to| (step == at && to.starts_with(whom)).then_some(reply));
                pause(dice, 500..1500);
                world.sink.behave();
            }
            Self::FullDisk | Self::FullDiskAndKill => full_disk(world, dice, matches!(self, Self::FullDiskAndKill)),
            Self::FullQueue => full_queue(world)?,
            Self::RotateByRename | Self::RotateByCopyTruncate => {
                rotate(world, dice, matches!(self, Self::RotateByRename))?
            }
            Self::ChangeTables => {
                world.site.sql("UPDATE mh_msgcode_table SET mh_msg = CASE mh_msg WHEN 'Starting $' THEN 'Begun $' ELSE 'Starting $' END WHERE mh_msgcode_msgcode = 1;");
                // A second way to a file that has the event already.
                world.site.route(Some(super::ledger::MAILED_CODE), "FF", "logs/mh.log");
            }
            Self::RestartNats => restart_node(world, dice.usize(..world.nats.len()), dice),
            Self::LoseLeader => {
                let stream = if dice.bool() { MESSAGE_STREAM } else { "csf~NotifQueue~FF~CS" };
                let leader = stream_info(&world.nats, stream)["cluster"]["leader"]
                    .as_str()
                    .and_then(|name| name[1..].parse().ok());
                restart_node(world, leader.context("the stream has no leader")?, dice);
            }
            Self::RestartPostgres => {
                world.site.database.go_down();
                pause(dice, 200..2000);
                world.site.database.come_back();
            }
            Self::DeleteConsumer => {
                for stream in [MESSAGE_STREAM, "csf~NotifQueue~FF~CS"] {
                    let delete = || world.nats[0].api(&format!("CONSUMER.DELETE.{stream}.csf"), "");
                    wait_for("a consumer to delete", || delete().is_some_and(|answer| answer["success"] == true));
                }
            }
            Self::CutConnections => {
                for _ in 0..5 {
                    world.proxies.iter().for_each(|proxy| proxy.cut());
                    pause(dice, 20..300);
                }
            }
            Self::StallConnections => {
                world.proxies.iter().for_each(|proxy| proxy.stall(true));
                pause(dice, 2500..12_000);
                world.proxies.iter().for_each(|proxy| proxy.stall(false));
            }
        }
        Ok(())
    }
}

/// With a burst of events under way, so that the kill finds work in hand.
fn kill(world: &mut World, dice: &mut Rng, services: &[usize]) {
    let _ = world.producer.take_over().raise(3000, None, |_| {});
    pause(dice, 0..25);
    services.iter().for_each(|service| world.services[*service] = None);
    pause(dice, 0..500);
    services.iter().for_each(|service| world.restart(*service));
}

fn restart_node(world: &mut World, node: usize, dice: &mut Rng) {
    world.nats[node].kill();
    pause(dice, 500..4000);
    world.nats[node].start_again();
    stream_info(&world.nats, MESSAGE_STREAM);
}

/// Waits until the stream can be used, with all its replicas.
fn stream_info(nats: &[Nats], stream: &str) -> Value {
    let mut info = Value::Null;
    wait_for("the stream", || {
        info = nats[0].api(&format!("STREAM.INFO.{stream}"), "").unwrap_or_default();
        let mut replicas = info["cluster"]["replicas"].as_array().into_iter().flatten();
        info["state"].is_object()
            && (nats.len() == 1 || info["cluster"]["leader"].is_string())
            && replicas.all(|replica| replica["current"] == true)
    });
    info
}

/// A limit on file size stands in for the disk, since it needs no privileges. It too cuts a write short.
fn full_disk(world: &mut World, dice: &mut Rng, then_kill: bool) {
    let size = std::fs::metadata(world.site.path("logs/mh.log")).map_or(0, |file| file.len());
    let limit = |world: &mut World, limit: String| {
        for service in world.running() {
            run(command("prlimit").args([format!("--pid={}", service.id()), format!("--fsize={limit}:")]), "");
        }
    };
    limit(world, (size + dice.u64(5000..100_000)).to_string());
    let _ = world.producer.take_over().raise(3000, None, |_| {});
    let _ = world.producer.take_over().raise(3000, None, |command| _ = command.args(["prlimit", "--fsize=40000:"]));
    pause(dice, 500..1500);
    if then_kill {
        (0..3).for_each(|service| world.restart(service));
    } else {
        limit(world, "unlimited".into());
    }
}

fn full_queue(world: &mut World) -> Result<()> {
    (world.services[FORMATTER], world.services[BOTH]) = (None, None);
    let mut producer = world.producer.take_over();
    if let Some(server) = world.nats.first() {
        // No forwarder may fill the stream past the new limit meanwhile, since lowering it would then evict.
        world.services[NOTIFIER] = None;
        let mut info = stream_info(&world.nats, MESSAGE_STREAM);
        info["config"]["max_msgs"] = (info["state"]["messages"].as_u64().unwrap_or(0) + 20).into();
        let update = || server.api(&format!("STREAM.UPDATE.{MESSAGE_STREAM}"), &info["config"].to_string());
        wait_for("the stream to take its limit", || update().is_some_and(|answer| answer.get("error").is_none()));
    }
    let mut refusals = (0..200)
        .filter_map(|_| producer.raise(20, None, |command| _ = command.env("CSF_QUEUE__MAX_MESSAGES", "3")).err());
    let refusal = refusals.next().context("a full queue refused nothing")?;
    ensure!(refusal.contains("is full"), "a full queue did not say so: {refusal}");
    drop(producer);
    (0..3).for_each(|service| world.restart(service));
    Ok(())
}

fn rotate(world: &mut World, dice: &mut Rng, by_rename: bool) -> Result<()> {
    let suffix = dice.u64(..);
    let _ = world.producer.take_over().raise(3000, None, |_| {});
    // Lines that come between a copy and its truncation are outside the promise, so none may come.
    if !by_rename {
        for service in world.running() {
            service.signal("STOP");
            let tasks = format!("/proc/{}/task", service.id());
            let is_stopped = |task: std::fs::DirEntry| {
                std::fs::read_to_string(task.path().join("stat")).map_or(true, |stat| stat.contains(") T "))
            };
            wait_for("a service to pause", || std::fs::read_dir(&tasks).unwrap().flatten().all(is_stopped));
        }
    }
    for name in ["logs/mh.log", "logs/all.jsonl"] {
        let (file, rotated) = (world.site.path(name), world.site.path(&format!("{name}.{suffix}")));
        match (file.exists(), by_rename) {
            (false, _) => {}
            (true, true) => std::fs::rename(&file, rotated)?,
            (true, false) => std::fs::copy(&file, rotated).and_then(|_| std::fs::File::create(&file)).map(drop)?,
        }
    }
    world.running().for_each(|service| service.signal("CONT"));
    Ok(())
}
