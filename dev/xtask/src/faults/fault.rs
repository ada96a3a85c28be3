//! The faults. Each one has ended, or been mended, when it returns.

use super::Setup;
use super::ledger::MEMBERS;
use super::servers::{MESSAGE_STREAM, restart_node, stream_info};
use super::world::{BOTH, FORMATTER, NOTIFIER, World};
use super::{disks, pause, servers, tables};
use anyhow::{Context, Result};
use csf_testkit::{Reply, wait_for};
use fastrand::Rng;
use std::time::Duration;

#[derive(Debug, Clone, Copy)]
pub(super) enum Fault {
    KillProducer,
    KillFormatter,
    KillNotifier,
    KillAllServices,
    Smtp(&'static str, Reply),
    FullLogDisk,
    FullLogDiskAndKill,
    FullQueueDisk,
    FullQueue,
    SimilarFileNames,
    RotateByRename,
    RotateByCopyTruncate,
    ChangeTables,
    ReloadTables,
    SlowTable,
    FullSpoolDisk,
    FullStoreDisk,
    FullStore,
    ServerLimits,
    RestartNats,
    RestartPostgres,
    DeleteConsumer,
    CutConnections,
    StallConnections,
    LoseLeader,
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
            FullLogDisk,
            FullLogDiskAndKill,
            FullQueue,
            SimilarFileNames,
            RotateByRename,
            RotateByCopyTruncate,
            ChangeTables,
            ReloadTables,
        ];
        if setup == Setup::Embedded {
            kinds.push(FullQueueDisk);
        } else {
            kinds.extend([
                SlowTable,
                FullSpoolDisk,
                FullStoreDisk,
                FullStore,
                ServerLimits,
            ]);
            kinds.extend([
                RestartNats,
                RestartPostgres,
                DeleteConsumer,
                CutConnections,
                StallConnections,
            ]);
        }
        kinds.extend((setup == Setup::Cluster).then_some(LoseLeader));
        kinds
    }

    pub(super) fn inflict(self, world: &mut World, dice: &mut Rng) -> Result<()> {
        match self {
            Self::KillProducer => {
                for _ in 0..4 {
                    let _ = world.producer.take_over().raise(
                        5000,
                        Some(Duration::from_millis(dice.u64(5..150))),
                        |_| {},
                    );
                }
            }
            Self::KillFormatter => kill(world, dice, &[FORMATTER, BOTH]),
            Self::KillNotifier => kill(world, dice, &[NOTIFIER, BOTH]),
            Self::KillAllServices => kill(world, dice, &[FORMATTER, NOTIFIER, BOTH]),
            Self::Smtp(at, reply) => {
                let whom = if dice.bool() { MEMBERS[0] } else { "" };
                world
                    .sink
                    .script(move |step, to| (step == at && to.starts_with(whom)).then_some(reply));
                pause(dice, 500..1500);
                world.sink.behave();
            }
            Self::FullLogDisk => disks::fill_log_disk(world, dice, false),
            Self::FullLogDiskAndKill => disks::fill_log_disk(world, dice, true),
            Self::FullQueueDisk => disks::fill_queue_disk(world, dice)?,
            Self::FullSpoolDisk => disks::fill_spool_disk(world, dice)?,
            Self::FullStoreDisk => disks::fill_store_disk(world, dice),
            Self::SimilarFileNames => disks::crash_among_similar_names(world, dice)?,
            Self::RotateByRename => disks::rotate(world, dice, true)?,
            Self::RotateByCopyTruncate => disks::rotate(world, dice, false)?,
            Self::FullQueue => servers::fill_queue(world)?,
            Self::FullStore => servers::fill_store(world, dice)?,
            Self::ServerLimits => servers::tighten_limits(world, dice),
            Self::ChangeTables => tables::change(world),
            Self::ReloadTables => tables::reload(world, dice),
            Self::SlowTable => tables::slow_down(world, dice),
            Self::RestartNats => restart_node(world, dice.usize(..world.nats.len()), dice),
            Self::LoseLeader => {
                let stream = if dice.bool() {
                    MESSAGE_STREAM
                } else {
                    "csf~NotifQueue~FF~CS"
                };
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
                    wait_for("a consumer to delete", || {
                        delete().is_some_and(|answer| answer["success"] == true)
                    });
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
    services
        .iter()
        .for_each(|service| world.services[*service] = None);
    pause(dice, 0..500);
    services.iter().for_each(|service| world.restart(*service));
}
