//! The fault harness. Every accepted event is an obligation: once the faults stop, it must be at
//! each of its destinations with its whole text, or among the dead letters.
//!
//! The seed fixes which faults come, in which order and for how long. What they hit depends on
//! timing as well.

mod disks;
mod fault;
mod ledger;
mod mutant;
mod producer;
mod servers;
mod tables;
mod world;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use fault::Fault;
use ledger::Verdict;
use std::path::Path;
use world::World;

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Setup {
    /// SQLite, and the embedded queue
    Embedded,
    /// Postgres, and a current NATS server that syncs always
    Nats,
    /// Postgres, and the system's NATS server
    NatsPackaged,
    /// Postgres, and three current NATS servers with three replicas
    Cluster,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The events to be accepted, at least
    #[arg(long, default_value_t = 1_000_000)]
    events: u64,
    #[arg(long, default_value_t = 100)]
    faults: usize,
    /// Repeat it for several [default: all]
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
    setups.iter().try_for_each(|setup| {
        must_hold(
            &binaries,
            *setup,
            options.seed,
            options.events,
            options.faults,
        )
    })
}

/// Each kind of fault once on each setup, and the proof that the harness can fail.
pub(crate) fn short_run() -> Result<()> {
    let binaries = crate::build(false)?;
    for setup in Setup::value_variants() {
        must_hold(&binaries, *setup, 1, 20_000, Fault::kinds(*setup).len())?;
    }
    mutant::run(1)
}

fn pause(dice: &mut fastrand::Rng, millis: std::ops::Range<u64>) {
    std::thread::sleep(std::time::Duration::from_millis(dice.u64(millis)));
}

fn must_hold(binaries: &Path, setup: Setup, seed: u64, events: u64, faults: usize) -> Result<()> {
    let mut dice = fastrand::Rng::with_seed(seed);
    // Dealt like cards, so that every kind comes before any comes twice.
    let deck = std::iter::repeat_with(|| {
        let mut kinds = Fault::kinds(setup);
        dice.shuffle(&mut kinds);
        kinds
    });
    let schedule: Vec<_> = deck.flatten().take(faults).collect();
    let verdict = trial(binaries, setup, seed, events, &schedule)?;
    println!("{setup:?}, seed {seed}, {faults} faults: {verdict}");
    ensure!(
        verdict.holds(),
        "the promise is broken: {}",
        verdict.examples.join("; ")
    );
    Ok(())
}

fn trial(
    binaries: &Path,
    setup: Setup,
    seed: u64,
    events: u64,
    schedule: &[Fault],
) -> Result<Verdict> {
    let (mut world, mut dice) = (
        World::start(binaries, setup),
        fastrand::Rng::with_seed(seed),
    );
    let share = events.div_ceil(schedule.len().max(1) as u64);
    for (number, fault) in (1..).zip(schedule) {
        world.producer.allow(number * share, share);
        pause(&mut dice, 30..300);
        eprintln!("fault {number} of {}: {fault:?}", schedule.len());
        fault.inflict(&mut world, &mut dice)?;
        world.require_running()?;
    }
    world.producer.allow(events, share);
    let ledger = world.producer.finish()?;
    world.settle()?;
    Ok(ledger.verify(&world))
}
