//! The proof that the harness can fail: a copy of the source with the acknowledgement moved before
//! the write.

use super::{Fault, Setup, trial};
use crate::{cargo, source_copy};
use anyhow::{Result, ensure};
use csf_testkit::programs::target;

const FILE: &str = "csf-notification/src/lanes/bulk.rs";
const WRITE: &str = "let undecided = writer.write(&source.notices(&frames).await?).await?;";
const ACKNOWLEDGE_FIRST: &str = "let deliveries = std::mem::take(&mut frames.deliveries); \
    let notices = source.notices(&frames).await?; \
    context.control.settle(Delivery::ack_all(deliveries)).await; \
    let undecided = writer.write(&notices).await?; drop(notices);";

pub(super) fn run(seed: u64) -> Result<()> {
    let copy = target().join("mutant-source");
    source_copy::copy_workspace(&copy)?;
    source_copy::set_version(&copy, "0.0.0")?;
    source_copy::edit(&copy.join(FILE), WRITE, ACKNOWLEDGE_FIRST)?;
    // With its own name, the mutant does not replace the real binary in the target folder.
    std::fs::rename(
        copy.join("apps/csf/src/bin/csf-notifier.rs"),
        copy.join("apps/csf/src/bin/mutant.rs"),
    )?;
    crate::run(
        cargo()
            .current_dir(&copy)
            .env("CARGO_TARGET_DIR", target())
            .args(["build", "--offline", "--workspace", "--bin", "mutant"]),
    )?;
    let built = crate::build(false)?;
    std::fs::rename(built.join("mutant"), copy.join("csf-notifier"))?;
    std::fs::copy(built.join("csf"), copy.join("csf"))?;
    let schedule = [Fault::KillNotifier, Fault::FullLogDiskAndKill].repeat(3);
    let report = trial(&copy, Setup::Nats, seed, 20_000, &schedule)?;
    println!("the mutant, seed {seed}: {report}");
    ensure!(
        report.lost > 0,
        "the harness did not catch a notifier that acknowledges before it writes"
    );
    println!("the mutant was caught");
    Ok(())
}
