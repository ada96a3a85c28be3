//! The benchmarks. Run them with `cargo xtask bench`, which builds the binaries and installs the
//! peers.
//!
//! Each takes ours and its peer in turn, round after round, and verifies what arrived before it
//! counts a figure.

#![allow(
    clippy::unwrap_used,
    reason = "a benchmark that fails may panic, as a test does"
)]

mod calls;
mod database;
mod files;
mod gateway;
mod http;
mod mail;
mod measure;
mod pages;
mod rsyslog;
mod service;
mod tables;
mod workload;

use clap::{Parser, ValueEnum};
use csf_testkit::{Database, Nats, NatsVersion, Site};
use std::path::PathBuf;
use workload::Workload;

#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Options {
    /// Which to run [default: all]
    benchmarks: Vec<Benchmark>,
    /// Events as JSON Lines, repeated as needed, in place of seeded ones
    #[arg(long, value_name = "FILE")]
    events: Option<PathBuf>,
    /// Their templates [default: catalogue.csv beside the events, if there is one]
    #[arg(long, value_name = "FILE")]
    catalogue: Option<PathBuf>,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// A million events to a file, beside rsyslog
    File,
    /// 256 tasks that each await their own raise, beside one
    Tasks,
    /// Events into Postgres, beside COPY
    Database,
    /// 2,000 mails, beside Alertmanager
    Mail,
    /// Events over HTTP, beside the command and Alertmanager
    Http,
    /// The gateway, beside the bare queue and xsltproc
    Gateway,
    /// Each page, with a million events and 100,000 cases
    Pages,
    /// A filtered call and an emit, beside tracing
    Calls,
    /// From raise to line, at 1,000 events a second
    Latency,
    /// The processor time of an idle notifier
    Idle,
    /// Ten million events waiting, a dead destination, and 1,000 lanes
    Scale,
    /// Importing and decoding a table of a million rows
    Tables,
}

#[derive(Clone, Copy, PartialEq)]
enum Queue {
    Embedded,
    Nats,
    NatsSyncingAlways,
}

impl Queue {
    const BOTH: [Self; 2] = [Self::Embedded, Self::Nats];

    fn name(self) -> &'static str {
        match self {
            Self::Embedded => "embedded",
            Self::Nats => "NATS",
            Self::NatsSyncingAlways => "NATS, sync always",
        }
    }

    /// An installation with the default settings, whose one route leads to `logs/mh.log`.
    fn site(self, database: Database) -> Site {
        let nats = (self != Self::Embedded)
            .then(|| Nats::with(NatsVersion::Current, self == Self::NatsSyncingAlways, ""));
        let site = Site::on(
            std::env::current_exe().unwrap().parent().unwrap(),
            database,
            nats,
        );
        site.csf(&["init"]).exits(0);
        site.sql("DELETE FROM mh_dist_trans_code_table WHERE trans_code = 1; UPDATE mh_logging_level SET log_level_flag = 'Y' WHERE cls_type < 4;");
        site
    }
}

fn main() {
    let options = Options::parse();
    let (rounds, workload) = (options.rounds.into(), || match &options.events {
        Some(file) => Workload::read(file, options.catalogue.as_deref()),
        None => Workload::seeded(200),
    });
    println!(
        "{}\nA figure with a range is the median of {rounds} rounds.",
        measure::machine()
    );
    for benchmark in if options.benchmarks.is_empty() {
        Benchmark::value_variants()
    } else {
        &options.benchmarks
    } {
        println!(
            "\n== {}",
            benchmark.to_possible_value().unwrap().get_help().unwrap()
        );
        let before = measure::stolen_ticks();
        match benchmark {
            Benchmark::File => files::beside_rsyslog(&workload(), rounds),
            Benchmark::Tasks => calls::tasks(rounds),
            Benchmark::Database => database::beside_copy(&workload(), rounds),
            Benchmark::Mail => mail::beside_alertmanager(&workload(), rounds),
            Benchmark::Http => http::beside_command_and_alertmanager(&workload(), rounds),
            Benchmark::Gateway => gateway::beside_queue_and_xsltproc(rounds),
            Benchmark::Pages => pages::of_a_large_installation(),
            Benchmark::Calls => calls::beside_tracing(rounds),
            Benchmark::Latency => service::latency(rounds),
            Benchmark::Idle => service::idle(),
            Benchmark::Scale => files::at_scale(&workload()),
            Benchmark::Tables => tables::import_and_decode(rounds),
        }
        let [stolen, all] = [0, 1].map(|at| measure::stolen_ticks()[at] - before[at]);
        println!(
            "The host took {:.0}% of the processors' time meanwhile.",
            100.0 * stolen / all
        );
    }
}
