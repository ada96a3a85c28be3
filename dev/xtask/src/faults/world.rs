//! The installation that the faults are done to: three services that share the work, and all that
//! they talk to.

use super::Setup;
use super::ledger::{MAILED_CODE, MEMBERS};
use super::producer::Producer;
use anyhow::{Result, ensure};
use csf_testkit::{
    Database, MailSink, Nats, NatsVersion, Process, Proxy, Site, SmallDisk, free_port,
};
use std::path::Path;
use std::time::Duration;

/// A tmpfs takes memory only for what it holds.
const DISK_MIB: u64 = 4096;

pub(super) const FORMATTER: usize = 0;
pub(super) const NOTIFIER: usize = 1;
pub(super) const BOTH: usize = 2;
const ARGUMENTS: [&[&str]; 3] = [&["--only", "formatter"], &["--only", "notifier"], &[]];

/// Its fields are dropped in this order, so processes end before their folders go.
pub(super) struct World {
    pub(super) producer: Producer,
    pub(super) services: [Option<Process>; 3],
    pub(super) proxies: Vec<Proxy>,
    pub(super) nats: Vec<Nats>,
    pub(super) sink: MailSink,
    pub(super) site: Site,
    /// Holds the embedded queue, or the spool.
    pub(super) queue_disk: SmallDisk,
    pub(super) log_disk: SmallDisk,
}

impl World {
    pub(super) fn start(binaries: &Path, setup: Setup) -> Self {
        let disk = || SmallDisk::of_mib(DISK_MIB);
        let nats = match setup {
            Setup::Embedded => Vec::new(),
            Setup::Nats => vec![Nats::on_disk(Some(disk()), NatsVersion::Current, true, "")],
            Setup::NatsPackaged => vec![Nats::on_disk(
                Some(disk()),
                NatsVersion::Packaged,
                false,
                "",
            )],
            Setup::Cluster => Nats::cluster_on(|| Some(disk())),
        };
        let database = if nats.is_empty() {
            Database::sqlite()
        } else {
            Database::postgres()
        };
        let (mut site, sink, mut proxies) = (
            Site::on(binaries, database, None),
            MailSink::start(),
            Vec::new(),
        );
        if let Database::Postgres(server) = &site.database {
            proxies.push(Proxy::to(server.port));
            site.set(&format!(
                "datasources.archdb.url = 'postgres://csf@127.0.0.1:{}/postgres'",
                proxies[0].port
            ));
            site.set("datasources.archdb.timeout = '3s'");
        }
        let queue_disk = disk();
        let log_disk = disk();
        std::os::unix::fs::symlink(log_disk.root(), site.path("logs")).unwrap();
        site.set(&format!(
            "message_handling.spool = '{}'",
            queue_disk.path("spool.db").display()
        ));
        match &nats[..] {
            [] => site.set(&format!(
                "queue.url = 'sqlite://{}'",
                queue_disk.path("queue.db").display()
            )),
            [server] => {
                proxies.push(Proxy::to(server.port));
                site.set(&format!(
                    "queue.url = 'nats://127.0.0.1:{}'",
                    proxies[1].port
                ));
            }
            nodes => site.set(&format!(
                "queue.replicas = 3\nqueue.url = '{}'",
                nodes.iter().map(Nats::url).collect::<Vec<_>>().join(",")
            )),
        }
        site.set(&(sink.setting() + "smtp.timeout = '1s'\nmessage_handling.refresh = '500ms'"));
        site.set("notification.retry.first = '100ms'\nnotification.retry.longest = '1s'");
        site.csf(&["init"]).exits(0);
        site.route(None, "FF", "logs/all.jsonl");
        site.route(None, "FF", "logs/mh-audit.log");
        site.route(Some(MAILED_CODE), "EM", site.mail_group("TEAM", &MEMBERS));
        let mut world = Self {
            producer: Producer::start(binaries, &site),
            services: Default::default(),
            proxies,
            nats,
            sink,
            site,
            queue_disk,
            log_disk,
        };
        (0..3).for_each(|service| world.restart(service));
        world
    }

    /// Kills the service if it is running, and starts it.
    pub(super) fn restart(&mut self, service: usize) {
        self.services[service] = None;
        self.services[service] = Some(self.site.notifier(ARGUMENTS[service]));
    }

    pub(super) fn running(&mut self) -> impl Iterator<Item = &mut Process> {
        self.services.iter_mut().flatten()
    }

    /// The address of a NATS server that is not there.
    pub(super) fn dead_url(&self) -> String {
        format!("nats://127.0.0.1:{}", free_port())
    }

    pub(super) fn logs(&self) -> String {
        self.services.iter().flatten().map(Process::log).collect()
    }

    /// No fault is a reason for a service to end.
    pub(super) fn require_running(&mut self) -> Result<()> {
        for service in self.running() {
            ensure!(
                service.is_running(),
                "a service has ended by itself:\n{}",
                service.log()
            );
        }
        Ok(())
    }

    /// Waits until nothing is left to do, and stops the services cleanly.
    pub(super) fn settle(&mut self) -> Result<()> {
        let mut drain = self.site.notifier(&["--drain"]);
        let is_drained = drain
            .wait_up_to(Duration::from_secs(300))
            .is_some_and(|status| status.success());
        ensure!(
            is_drained,
            "the queues did not drain:\n{}\n{}",
            self.site.csf(&["queue", "list"]).out,
            drain.log()
        );
        self.require_running()?;
        self.services
            .iter_mut()
            .filter_map(Option::take)
            .for_each(|service| drop(service.stop()));
        Ok(())
    }
}
