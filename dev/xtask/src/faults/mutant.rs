//! The proof that the harness can fail: a copy of the source with the acknowledgement moved before
//! the write.

use super::{Fault, Setup, trial};
use crate::cargo;
use anyhow::{Result, ensure};
use csf_testkit::programs::{target, workspace};
use std::path::Path;

const FILE: &str = "csf-notification/src/lanes/bulk.rs";
const WRITE: &str = "let undecided = writer.write(&source.notices(&frames).await?).await?;";
const ACKNOWLEDGE_FIRST: &str = "let deliveries = std::mem::take(&mut frames.deliveries); \
    let notices = source.notices(&frames).await?; \
    context.control.settle(Delivery::ack_all(deliveries)).await; \
    let undecided = writer.write(&notices).await?; drop(notices);";

pub(super) fn run(seed: u64) -> Result<()> {
    let copy = target().join("mutant-source");
    let _ = std::fs::remove_dir_all(&copy);
    copy_source(workspace(), &copy)?;
    edit(&copy.join(FILE), WRITE, ACKNOWLEDGE_FIRST)?;
    // The copy shares the built dependencies. It gets another version and another binary name, so
    // that Cargo does not confuse its output with that of the real source.
    for before in ["\nversion = \"", "version = \"="] {
        edit(
            &copy.join("Cargo.toml"),
            &format!("{before}{}", env!("CARGO_PKG_VERSION")),
            &format!("{before}0.0.0"),
        )?;
    }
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

fn edit(file: &Path, old: &str, new: &str) -> Result<()> {
    let text = std::fs::read_to_string(file)?;
    ensure!(
        text.contains(old),
        "{} has changed, and the mutation must follow it",
        file.display()
    );
    Ok(std::fs::write(file, text.replace(old, new))?)
}

fn copy_source(from: &Path, to: &Path) -> Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in std::fs::read_dir(from)? {
        let entry = entry?;
        let path = entry.path();
        let name = entry.file_name();
        if path.is_file() {
            std::fs::copy(&path, to.join(name))?;
        } else if path != target()
            && !["target", ".git", "data", "logs"]
                .iter()
                .any(|skipped| name == *skipped)
        {
            copy_source(&path, &to.join(name))?;
        }
    }
    Ok(())
}
