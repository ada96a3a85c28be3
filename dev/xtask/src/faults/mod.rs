//! The fault harness. Once the faults stop, every accepted event must be at each of its
//! destinations with its whole text, or among the dead letters.
//!
//! The seed determines which faults are injected, in which order and for how long. What they hit
//! also depends on timing.

mod disks;
mod events;
mod fault;
mod jobs;
mod ledger;
mod mutant;
mod producer;
mod servers;
mod services;
mod setup;
mod sleep;
mod tables;
mod verify;
mod world;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use fault::Fault;
use setup::Setup;
use sleep::sleep_random;
use std::path::Path;
use verify::Report;
use world::World;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Determines the faults, their order and their length
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The minimum number of events to get accepted
    #[arg(long, default_value_t = 1_000_000)]
    events: u64,
    /// The number of faults to inject
    #[arg(long, default_value_t = 100)]
    faults: usize,
    /// The back ends to run on; repeat the flag for several [default: all]
    #[arg(long)]
    setup: Vec<Setup>,
    /// Use a debug build
    #[arg(long)]
    debug: bool,
    /// Build a notifier that acknowledges before it writes, and succeed only if that is caught
    #[arg(long)]
    mutant: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    if options.mutant {
        return mutant::run(options.seed);
    }
    let binaries = crate::build(!options.debug)?;
    let setups = if options.setup.is_empty() {
        Setup::value_variants()
    } else {
        &options.setup
    };
    for &setup in setups {
        check_guarantee(
            &binaries,
            setup,
            options.seed,
            options.events,
            options.faults,
        )?;
    }
    Ok(())
}

/// Injects each kind of fault once on each setup, and then checks that the harness can fail.
pub(crate) fn short_run() -> Result<()> {
    let binaries = crate::build(false)?;
    for setup in Setup::value_variants() {
        check_guarantee(&binaries, *setup, 1, 20_000, Fault::kinds(*setup).len())?;
    }
    mutant::run(1)
}

/// Runs a trial with a random schedule of faults, and fails if it breaks the delivery guarantee.
fn check_guarantee(
    binaries: &Path,
    setup: Setup,
    seed: u64,
    events: u64,
    faults: usize,
) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(seed);
    // The schedule is a series of shuffled lists, so that every kind occurs before any repeats.
    let mut schedule = Vec::new();
    while schedule.len() < faults {
        let mut kinds = Fault::kinds(setup);
        rng.shuffle(&mut kinds);
        schedule.extend(kinds);
    }
    schedule.truncate(faults);
    let report = trial(binaries, setup, seed, events, &schedule)?;
    println!("{setup:?}, seed {seed}, {faults} faults: {report}");
    ensure!(
        report.is_success(),
        "the delivery guarantee is broken: {}",
        report.examples.join("; ")
    );
    Ok(())
}

/// Starts an installation, injects the faults while events flow, and verifies what arrived.
fn trial(
    binaries: &Path,
    setup: Setup,
    seed: u64,
    events: u64,
    schedule: &[Fault],
) -> Result<Report> {
    let mut world = World::start(binaries, setup);
    let mut rng = fastrand::Rng::with_seed(seed);
    let events_per_fault = events.div_ceil(schedule.len().max(1) as u64);
    for (number, fault) in (1..).zip(schedule) {
        world
            .producer
            .set_target(number * events_per_fault, events_per_fault);
        sleep_random(&mut rng, 30..300);
        world.jobs.fail_one(&world.site);
        eprintln!("fault {number} of {}: {fault:?}", schedule.len());
        fault.inject(&mut world, &mut rng)?;
        world.require_running()?;
    }
    world.producer.set_target(events, events_per_fault);
    let ledger = world.producer.finish()?;
    world.jobs.wait_until_all_are_missed();
    world.drain_and_stop()?;
    Ok(verify::verify(
        &ledger,
        &world.jobs,
        &world.site,
        &world.mail_sink.mails(),
    ))
}
