//! The installation under test: three services that share the work, and the servers and disks that
//! they use.

use super::events::{MAIL_GROUP_MEMBERS, MAILED_CODE};
use super::jobs::Jobs;
use super::producer::Producer;
use super::services::{Service, Services};
use super::setup::Setup;
use anyhow::{Result, ensure};
use csf_testkit::{
    Database, MailSink, Nats, NatsVersion, Proxy, Site, SmallDisk, free_port, wait_up_to,
};
use std::path::Path;
use std::time::Duration;

/// A tmpfs takes memory only for what it holds.
const DISK_MIB: u64 = 4096;

/// How long a backlog may take to drain from a full disk or store.
pub(super) const DRAIN_TIMEOUT: Duration = Duration::from_secs(120);
/// How long the queues may take to drain after the last fault.
const FINAL_DRAIN_TIMEOUT: Duration = Duration::from_secs(300);

/// The fields are dropped in this order, so that processes exit before their folders are removed.
pub(super) struct World {
    pub(super) producer: Producer,
    pub(super) jobs: Jobs,
    pub(super) services: Services,
    /// The proxy in front of Postgres comes first. A single NATS server has one too.
    pub(super) proxies: Vec<Proxy>,
    pub(super) nats: Vec<Nats>,
    pub(super) mail_sink: MailSink,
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
            Setup::NatsPackaged => {
                let server = Nats::on_disk(Some(disk()), NatsVersion::Packaged, false, "");
                vec![server]
            }
            Setup::Cluster => Nats::cluster_on(|| Some(disk())),
        };
        let database = if nats.is_empty() {
            Database::sqlite()
        } else {
            Database::postgres()
        };
        let mut site = Site::on(binaries, database, None);
        let mail_sink = MailSink::start();
        let mut proxies = Vec::new();
        if let Database::Postgres(server) = &site.database {
            let proxy = Proxy::to(server.port);
            let url = format!("postgres://csf@127.0.0.1:{}/postgres", proxy.port);
            proxies.push(proxy);
            site.set(&format!("datasources.archdb.url = '{url}'"));
            site.set("datasources.archdb.timeout = '3s'");
        }
        let queue_disk = disk();
        let log_disk = disk();
        std::os::unix::fs::symlink(log_disk.root(), site.path("logs")).unwrap();
        let spool = queue_disk.path("spool.db");
        site.set(&format!("message_handling.spool = '{}'", spool.display()));
        let queue_url = match &nats[..] {
            [] => format!("sqlite://{}", queue_disk.path("queue.db").display()),
            [server] => {
                let proxy = Proxy::to(server.port);
                let url = format!("nats://127.0.0.1:{}", proxy.port);
                proxies.push(proxy);
                url
            }
            nodes => {
                site.set("queue.replicas = 3");
                nodes.iter().map(Nats::url).collect::<Vec<_>>().join(",")
            }
        };
        site.set(&format!("queue.url = '{queue_url}'"));
        site.set(&mail_sink.setting());
        site.set("smtp.timeout = '1s'");
        site.set("message_handling.refresh = '500ms'");
        site.set("notification.retry.first = '100ms'");
        site.set("notification.retry.longest = '1s'");
        site.csf(&["init"]).exits(0);
        site.route(None, "FF", "logs/all.jsonl");
        site.route(None, "FF", "logs/mh-audit.log");
        let group = site.mail_group("TEAM", &MAIL_GROUP_MEMBERS);
        site.route(Some(MAILED_CODE), "EM", group);
        let mut world = Self {
            jobs: Jobs::declare(&site),
            producer: Producer::start(binaries, &site),
            services: Services::default(),
            proxies,
            nats,
            mail_sink,
            site,
            queue_disk,
            log_disk,
        };
        world.restart_all();
        world
    }

    /// Kills each service that is running, and starts all three.
    pub(super) fn restart_all(&mut self) {
        for service in Service::ALL {
            self.services.restart(service, &self.site);
        }
    }

    /// Returns the proxy in front of Postgres. The embedded setup has none, and must not call this.
    pub(super) fn postgres_proxy(&self) -> &Proxy {
        &self.proxies[0]
    }

    /// Fails if a service has exited, which no fault should cause.
    pub(super) fn require_running(&mut self) -> Result<()> {
        for service in self.services.started() {
            ensure!(
                service.is_running(),
                "a service has exited by itself:\n{}",
                service.log()
            );
        }
        Ok(())
    }

    /// Waits until nothing is left to do, and stops the services cleanly.
    pub(super) fn drain_and_stop(&mut self) -> Result<()> {
        // A run until drained leaves the reports that another notifier has taken to that one.
        let has_no_reports = wait_up_to(FINAL_DRAIN_TIMEOUT, || self.site.depth("JobReports") == 0);
        ensure!(
            has_no_reports,
            "the reports of jobs did not drain:\n{}",
            self.services.logs()
        );
        let mut drain = self.site.notifier(&["--drain"]);
        let is_drained = drain
            .wait_up_to(FINAL_DRAIN_TIMEOUT)
            .is_some_and(|status| status.success());
        ensure!(
            is_drained,
            "the queues did not drain:\n{}\n{}",
            self.site.csf(&["queue", "list"]).out,
            drain.log()
        );
        self.require_running()?;
        self.services.stop_all();
        Ok(())
    }
}

/// Returns a NATS URL for a loopback port on which nothing listens.
pub(super) fn unreachable_nats_url() -> String {
    format!("nats://127.0.0.1:{}", free_port())
}
