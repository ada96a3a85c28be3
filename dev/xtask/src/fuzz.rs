//! Fuzzing with libFuzzer, on a stable compiler.

use crate::{cargo, run};
use anyhow::{Result, ensure};
use csf_testkit::programs::target;
use std::os::unix::fs::PermissionsExt;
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

/// As a wrapper of the workspace's crates alone, so that the dependencies are not built again.
const INSTRUMENT: &str = "#!/bin/sh\nexec \"$@\" -Copt-level=1 -Cdebug-assertions=on -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table -Cllvm-args=-sanitizer-coverage-trace-compares\n";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Which parsers [default: all]
    #[arg(value_parser = TARGETS)]
    targets: Vec<String>,
    /// The time for each
    #[arg(long, default_value_t = 60)]
    seconds: u32,
}

pub(crate) fn all(options: &Options) -> Result<()> {
    let (folder, mut failed) = (target().join("fuzz"), Vec::new());
    let wrapper = folder.join("instrument");
    std::fs::create_dir_all(&folder)?;
    std::fs::write(&wrapper, INSTRUMENT)?;
    std::fs::set_permissions(&wrapper, PermissionsExt::from_mode(0o755))?;
    run(cargo()
        .args("build --locked --workspace --bin fuzzer --features csf-fuzz/libfuzzer".split(' '))
        .env("RUSTC_WORKSPACE_WRAPPER", wrapper))?;
    for name in TARGETS.into_iter().filter(|name| {
        options.targets.is_empty() || options.targets.iter().any(|wanted| wanted == name)
    }) {
        let (corpus, mut fuzzer) = (
            folder.join(name),
            Command::new(target().join("debug/fuzzer")),
        );
        std::fs::create_dir_all(&corpus)?;
        fuzzer
            .env("CSF_FUZZ_TARGET", name)
            .env("CSF_FUZZ_CORPUS", &corpus)
            .current_dir(&folder)
            .arg(corpus);
        fuzzer.args([
            format!("-max_total_time={}", options.seconds),
            format!("-artifact_prefix={name}-"),
        ]);
        failed.extend(
            run(fuzzer.args([
                "-max_len=4096",
                "-timeout=10",
                "-verbosity=0",
                "-print_funcs=0",
                "-print_final_stats=1",
            ]))
            .err()
            .map(|_| name),
        );
    }
    ensure!(
        failed.is_empty(),
        "{} failed; the inputs are in {}",
        failed.join(", "),
        folder.display()
    );
    Ok(())
}
