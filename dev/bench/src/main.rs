//! The benchmarks. Run them with `cargo xtask bench`, which builds the binaries and installs the
//! programs that CSF is compared with.
//!
//! In each round, a benchmark runs CSF and its baseline in turn. It verifies what has arrived
//! before it counts a figure.

#![allow(
    clippy::unwrap_used,
    reason = "a benchmark that fails may panic, as a test does"
)]

mod alertmanager;
mod calls;
mod database;
mod files;
mod gateway;
mod http;
mod jobs;
mod mail;
mod measure;
mod pages;
mod processes;
mod queue;
mod routes;
mod rsyslog;
mod service;
mod tables;
mod workload;

use clap::{Parser, ValueEnum};
use measure::CpuTicks;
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
    /// The same through 1,000 named routes, and applying them
    Routes,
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
    /// The cost of `csf run`, and a notifier that watches 10,000 jobs
    Jobs,
    /// Ten million events waiting, a dead destination, and 1,000 lanes
    Scale,
    /// Importing and decoding a table of a million rows
    Tables,
}

impl Options {
    fn workload(&self) -> Workload {
        match &self.events {
            Some(file) => Workload::read(file, self.catalogue.as_deref()),
            None => Workload::seeded(200),
        }
    }
}

fn main() {
    let options = Options::parse();
    let rounds = usize::from(options.rounds);
    let benchmarks = if options.benchmarks.is_empty() {
        Benchmark::value_variants()
    } else {
        &options.benchmarks
    };
    println!("{}", measure::describe_machine());
    println!("A figure with a range is the median of {rounds} rounds.");
    let workload = || options.workload();
    for benchmark in benchmarks {
        let argument = benchmark.to_possible_value().unwrap();
        println!("\n== {}", argument.get_help().unwrap());
        let before = CpuTicks::now();
        match benchmark {
            Benchmark::File => files::compare_with_rsyslog(&workload(), rounds),
            Benchmark::Routes => routes::compare_with_no_routes(&workload(), rounds),
            Benchmark::Tasks => calls::tasks(rounds),
            Benchmark::Database => database::compare_with_copy(&workload(), rounds),
            Benchmark::Mail => mail::compare_with_alertmanager(&workload(), rounds),
            Benchmark::Http => http::compare_with_command_and_alertmanager(&workload(), rounds),
            Benchmark::Gateway => gateway::compare_with_queue_and_xsltproc(rounds),
            Benchmark::Pages => pages::load_times(),
            Benchmark::Calls => calls::compare_with_tracing(rounds),
            Benchmark::Latency => service::latency(rounds),
            Benchmark::Idle => service::idle(),
            Benchmark::Jobs => jobs::wrapper_and_watcher(rounds),
            Benchmark::Scale => files::at_scale(&workload()),
            Benchmark::Tables => tables::import_and_decode(rounds),
        }
        let after = CpuTicks::now();
        let percent = 100.0 * (after.stolen - before.stolen) / (after.total - before.total);
        println!("The host took {percent:.0}% of the processors' time meanwhile.");
    }
}
