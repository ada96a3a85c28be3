//! The queue back ends that the benchmarks compare.

use csf_testkit::{Database, Nats, NatsVersion, Site};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Queue {
    Embedded,
    Nats,
    NatsSyncAlways,
}

impl Queue {
    /// Each back end with its default settings.
    pub(crate) const DEFAULTS: [Self; 2] = [Self::Embedded, Self::Nats];
    pub(crate) const ALL: [Self; 3] = [Self::Embedded, Self::Nats, Self::NatsSyncAlways];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Embedded => "embedded",
            Self::Nats => "NATS",
            Self::NatsSyncAlways => "NATS, sync always",
        }
    }

    /// Sets up an installation with the default settings, whose one route leads to `logs/mh.log`.
    pub(crate) fn site(self, database: Database) -> Site {
        let start_nats = |sync_always| Nats::with(NatsVersion::Current, sync_always, "");
        let nats = match self {
            Self::Embedded => None,
            Self::Nats => Some(start_nats(false)),
            Self::NatsSyncAlways => Some(start_nats(true)),
        };
        let this_program = std::env::current_exe().unwrap();
        let site = Site::on(this_program.parent().unwrap(), database, nats);
        site.csf(&["init"]).exits(0);
        site.sql(
            "DELETE FROM mh_dist_trans_code_table WHERE trans_code = 1; \
             UPDATE mh_logging_level SET log_level_flag = 'Y' WHERE cls_type < 4;",
        );
        site
    }
}
