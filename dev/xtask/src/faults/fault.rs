//! The kinds of fault. Injecting a fault also ends it, so the installation is healthy afterwards.

use super::events::MAIL_GROUP_MEMBERS;
use super::services::Service;
use super::setup::Setup;
use super::sleep::sleep_random;
use super::world::World;
use super::{disks, servers, tables};
use anyhow::Result;
use csf_testkit::Reply;
use fastrand::Rng;
use std::time::Duration;

#[derive(Debug, Clone, Copy)]
pub(super) enum Fault {
    KillProducer,
    KillFormatter,
    KillNotifier,
    KillAllServices,
    /// The mail server misbehaves at this step of the SMTP conversation.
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
    /// Returns the faults that apply to this setup.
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
                RestartNats,
                RestartPostgres,
                DeleteConsumer,
                CutConnections,
                StallConnections,
            ]);
        }
        if setup == Setup::Cluster {
            kinds.push(LoseLeader);
        }
        kinds
    }

    pub(super) fn inject(self, world: &mut World, rng: &mut Rng) -> Result<()> {
        match self {
            Self::KillProducer => {
                for _ in 0..4 {
                    let delay = Duration::from_millis(rng.u64(5..150));
                    world.producer.pause().raise_and_kill(5000, delay);
                }
            }
            Self::KillFormatter => kill(world, rng, &[Service::Formatter, Service::Both]),
            Self::KillNotifier => kill(world, rng, &[Service::Notifier, Service::Both]),
            Self::KillAllServices => kill(world, rng, &Service::ALL),
            Self::Smtp(step, reply) => break_mail_server(world, rng, step, reply),
            Self::FullLogDisk => disks::fill_log_disk(world, rng),
            Self::FullLogDiskAndKill => disks::fill_log_disk_and_kill(world, rng),
            Self::FullQueueDisk => disks::fill_queue_disk(world, rng)?,
            Self::FullSpoolDisk => disks::fill_spool_disk(world, rng)?,
            Self::FullStoreDisk => disks::fill_store_disk(world, rng),
            Self::SimilarFileNames => disks::crash_among_similar_names(world, rng)?,
            Self::RotateByRename => disks::rotate_by_rename(world, rng)?,
            Self::RotateByCopyTruncate => disks::rotate_by_copytruncate(world, rng)?,
            Self::FullQueue => servers::fill_queue(world)?,
            Self::FullStore => servers::fill_store(world, rng)?,
            Self::ServerLimits => servers::tighten_limits(world, rng),
            Self::ChangeTables => tables::change(world),
            Self::ReloadTables => tables::reload(world, rng),
            Self::SlowTable => tables::slow_down(world, rng),
            Self::RestartNats => servers::restart_node(world, rng.usize(..world.nats.len()), rng),
            Self::LoseLeader => servers::restart_leader(world, rng)?,
            Self::RestartPostgres => {
                world.site.database.go_down();
                sleep_random(rng, 200..2000);
                world.site.database.come_back();
            }
            Self::DeleteConsumer => servers::delete_consumers(world),
            Self::CutConnections => cut_connections(world, rng),
            Self::StallConnections => stall_connections(world, rng),
        }
        Ok(())
    }
}

/// Kills the services and starts them again. A burst of events comes first, so that the services
/// die with work in progress.
fn kill(world: &mut World, rng: &mut Rng, services: &[Service]) {
    world.producer.burst(3000);
    sleep_random(rng, 0..25);
    for &service in services {
        world.services.kill(service);
    }
    sleep_random(rng, 0..500);
    for &service in services {
        world.services.restart(service, &world.site);
    }
}

/// Makes the mail server misbehave at one SMTP step, either for one recipient or for all.
fn break_mail_server(world: &World, rng: &mut Rng, faulty_step: &'static str, reply: Reply) {
    let recipient_prefix = if rng.bool() {
        MAIL_GROUP_MEMBERS[0]
    } else {
        ""
    };
    world.mail_sink.script(move |step, recipient| {
        let is_affected = step == faulty_step && recipient.starts_with(recipient_prefix);
        is_affected.then_some(reply)
    });
    sleep_random(rng, 500..1500);
    world.mail_sink.clear_script();
}

fn cut_connections(world: &World, rng: &mut Rng) {
    for _ in 0..5 {
        for proxy in &world.proxies {
            proxy.cut();
        }
        sleep_random(rng, 20..300);
    }
}

fn stall_connections(world: &World, rng: &mut Rng) {
    for proxy in &world.proxies {
        proxy.stall(true);
    }
    sleep_random(rng, 2500..12_000);
    for proxy in &world.proxies {
        proxy.stall(false);
    }
}
