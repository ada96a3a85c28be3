//! The workspace's chores, as `cargo xtask COMMAND`.

#![allow(
    clippy::unwrap_used,
    reason = "a chore that fails may panic, as a test does"
)]

mod dist;
mod faults;
mod fuzz;
mod install;
mod semver;
mod source_copy;

use anyhow::{Result, ensure};
use clap::Parser;
use csf_testkit::programs::{self, tool, workspace};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Install the test servers that are missing, and run every test and a short fault run
    Test,
    /// Check formatting, lints, types, documentation and the released API
    Lint,
    /// Run the binaries through seeded faults, and verify that nothing accepted is lost
    Faults(faults::Options),
    /// Fuzz each of our own parsers for a while
    Fuzz(fuzz::Options),
    /// Install the committed code as others will, and make the release archive
    Dist,
    /// Install the peers that are missing, and measure the release binaries beside them
    #[command(disable_help_flag = true)]
    Bench {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
}

fn main() -> Result<()> {
    match Chore::parse() {
        Chore::Test => {
            install::for_tests()?;
            enter_mount_namespace()?;
            run(cargo().args(["test", "--workspace", "--locked", "--no-fail-fast"]))?;
            faults::short_run()
        }
        Chore::Lint => lint(),
        Chore::Faults(options) => {
            install::for_tests()?;
            enter_mount_namespace()?;
            faults::run(&options)
        }
        Chore::Fuzz(options) => install::for_fuzzing().and_then(|()| fuzz::all(&options)),
        Chore::Dist => dist::all(),
        Chore::Bench { arguments } => {
            install::for_benchmarks()?;
            run(Command::new(build(true)?.join("csf-bench")).args(arguments))
        }
    }
}

/// Starts this program again in a namespace where it may mount small disks without being root. The
/// mounts end with the program.
fn enter_mount_namespace() -> Result<()> {
    const MARKER: &str = "XTASK_IN_MOUNT_NAMESPACE";
    if std::env::var_os(MARKER).is_some() {
        return Ok(());
    }
    let mut unshare = programs::command("unshare");
    if !programs::is_root() {
        unshare.args(["--map-current-user", "--keep-caps"]);
    }
    unshare
        .arg("--mount")
        .arg(std::env::current_exe()?)
        .args(std::env::args_os().skip(1));
    Err(unshare.env(MARKER, "1").exec().into())
}

fn lint() -> Result<()> {
    install::for_lints()?;
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args([
        "clippy",
        "--workspace",
        "--all-targets",
        "--all-features",
        "--locked",
        "--",
        "-D",
        "warnings",
    ]))?;
    run(cargo().args(["check", "--workspace", "--locked"]))?;
    let without_back_ends = "clippy --package csf-message-handling --no-default-features --locked";
    run(cargo()
        .args(without_back_ends.split(' '))
        .args(["--", "-D", "warnings"]))?;
    semver::check()?;
    run(cargo()
        .args(["doc", "--workspace", "--no-deps", "--locked"])
        .env("RUSTDOCFLAGS", "-D warnings"))?;
    let python = "dev/testkit/src";
    run(tool("ruff")
        .args(["check", "--no-cache", "--line-length", "120", python])
        .current_dir(workspace()))?;
    run(tool("mypy")
        .args(["--strict", "--cache-dir", "/dev/null", python])
        .current_dir(workspace()))?;
    run(tool("shellcheck").arg(".ci/run").current_dir(workspace()))
}

/// Returns a Cargo command without the variables that `cargo run` has set. Build scripts watch some
/// of those, and would run again each time.
fn cargo() -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    let is_ours =
        |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in std::env::vars_os().filter(|(name, _)| is_ours(&name.to_string_lossy())) {
        cargo.env_remove(name);
    }
    cargo.current_dir(workspace());
    cargo
}

fn run(command: &mut Command) -> Result<()> {
    let words: Vec<_> = [command.get_program()]
        .into_iter()
        .chain(command.get_args())
        .map(|word| word.to_string_lossy())
        .collect();
    let line = words.join(" ");
    eprintln!("$ {line}");
    ensure!(command.status()?.success(), "`{line}` failed");
    Ok(())
}

/// Builds the binaries, and returns their folder.
fn build(is_release: bool) -> Result<PathBuf> {
    // The whole workspace has the features of the tests, and so shares their build.
    let what = if is_release {
        "--release --package csf --package csf-bench"
    } else {
        "--workspace"
    };
    run(cargo().args(["build", "--locked"]).args(what.split(' ')))?;
    Ok(programs::target().join(if is_release { "release" } else { "debug" }))
}
