//! Fuzzing with libFuzzer, on a stable compiler.

use crate::{cargo, run};
use anyhow::{Result, ensure};
use csf_testkit::programs::target;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

const TARGETS: [&str; 8] = [
    "frames",
    "records",
    "templates",
    "events",
    "tables",
    "profiles",
    "rfh",
    "destinations",
];

/// A `rustc` wrapper that adds coverage instrumentation. It wraps only the workspace's crates, so
/// that the dependencies are not built again.
const RUSTC_WRAPPER_SCRIPT: &str = "#!/bin/sh\n\
    exec \"$@\" -Copt-level=1 -Cdebug-assertions=on -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares\n";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The parsers to fuzz [default: all]
    #[arg(value_parser = TARGETS)]
    targets: Vec<String>,
    /// How long to fuzz each parser
    #[arg(long, default_value_t = 60)]
    seconds: u32,
}

impl Options {
    fn includes(&self, name: &str) -> bool {
        self.targets.is_empty() || self.targets.iter().any(|wanted| wanted == name)
    }
}

fn build_fuzzer(folder: &Path) -> Result<()> {
    let wrapper = folder.join("instrument");
    std::fs::write(&wrapper, RUSTC_WRAPPER_SCRIPT)?;
    std::fs::set_permissions(&wrapper, PermissionsExt::from_mode(0o755))?;
    run(cargo()
        .args("build --locked --workspace --bin fuzzer --features csf-fuzz/libfuzzer".split(' '))
        .env("RUSTC_WORKSPACE_WRAPPER", wrapper))
}

pub(crate) fn all(options: &Options) -> Result<()> {
    let folder = target().join("fuzz");
    std::fs::create_dir_all(&folder)?;
    build_fuzzer(&folder)?;

    let mut failed = Vec::new();
    for name in TARGETS {
        if !options.includes(name) {
            continue;
        }
        let corpus = folder.join(name);
        std::fs::create_dir_all(&corpus)?;
        let mut fuzzer = Command::new(target().join("debug/fuzzer"));
        fuzzer
            .env("CSF_FUZZ_TARGET", name)
            .env("CSF_FUZZ_CORPUS", &corpus)
            .current_dir(&folder)
            .arg(corpus)
            .arg(format!("-max_total_time={}", options.seconds))
            .arg(format!("-artifact_prefix={name}-"))
            .args(["-max_len=4096", "-timeout=10"])
            .args(["-verbosity=0", "-print_funcs=0", "-print_final_stats=1"]);
        if run(&mut fuzzer).is_err() {
            failed.push(name);
        }
    }
    ensure!(
        failed.is_empty(),
        "{} failed; the inputs are in {}",
        failed.join(", "),
        folder.display()
    );
    Ok(())
}
