//! Compares the public API of each library with the latest release, using `cargo-semver-checks`.
//!
//! Left to itself, that tool builds all dependencies twice for each crate. So this module makes the
//! rustdoc JSON in the usual target folder, where the dependencies have been checked already.

use crate::{cargo, run, source_copy};
use anyhow::{Context, Result, ensure};
use csf_testkit::programs::{target, tool, workspace};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The commit of the latest release.
const RELEASE: &str = "326826f";
/// The libraries in that release. A new library joins this list with its first release.
const LIBRARIES: [&str; 10] = [
    "csf-codedecode",
    "csf-core",
    "csf-data-access",
    "csf-gateway",
    "csf-helpdesk",
    "csf-message-handling",
    "csf-notification",
    "csf-parameterization",
    "csf-queue",
    "csf-web",
];
/// JSON output is unstable. Setting this variable for all of Cargo would rebuild the dependencies.
const RUSTDOC_SCRIPT: &str = "#!/bin/sh
RUSTC_BOOTSTRAP=1 exec rustdoc \"$@\"
";
const RUSTDOC_FLAGS: &str = "-Z unstable-options --output-format json --cap-lints allow \
    --document-private-items --document-hidden-items";

pub(crate) fn check() -> Result<()> {
    let folder = target().join("semver");
    let _ = std::fs::remove_dir_all(&folder);
    std::fs::create_dir_all(&folder)?;
    let rustdoc = folder.join("rustdoc");
    std::fs::write(&rustdoc, RUSTDOC_SCRIPT)?;
    std::fs::set_permissions(&rustdoc, std::fs::Permissions::from_mode(0o755))?;

    let released = folder.join("released");
    let current = folder.join("current");
    write_json(&extract_release(&folder)?, &rustdoc, &released)?;
    write_json(workspace(), &rustdoc, &current)?;
    for library in LIBRARIES {
        run(tool("cargo-semver-checks")
            .args(["semver-checks", "--release-type", "minor"])
            .arg("--baseline-rustdoc")
            .arg(released.join(json_name(library)))
            .arg("--current-rustdoc")
            .arg(current.join(json_name(library))))?;
    }
    Ok(())
}

fn json_name(library: &str) -> String {
    format!("{}.json", library.replace('-', "_"))
}

/// Returns the folder with the source of the release.
fn extract_release(folder: &Path) -> Result<PathBuf> {
    let archive = folder.join("source.tar");
    let source = folder.join("source");
    let mut git = Command::new("git");
    git.current_dir(workspace())
        .args(["archive", RELEASE, "--output"])
        .arg(&archive);
    run(&mut git).context("this check needs the history; run `git fetch --unshallow`")?;
    std::fs::create_dir(&source)?;
    run(Command::new("tar")
        .arg("-xf")
        .arg(&archive)
        .arg("-C")
        .arg(&source))?;
    source_copy::set_version(&source, &format!("0.0.0-commit-{RELEASE}"))?;
    Ok(source)
}

fn write_json(source: &Path, rustdoc: &Path, output: &Path) -> Result<()> {
    // Cargo does not run rustdoc again while the HTML from an earlier run is there.
    let _ = std::fs::remove_dir_all(target().join("doc"));
    run(cargo()
        .current_dir(source)
        .env("CARGO_TARGET_DIR", target())
        .env("RUSTDOC", rustdoc)
        .env("RUSTDOCFLAGS", RUSTDOC_FLAGS)
        .args(["doc", "--workspace", "--lib", "--no-deps"]))?;
    std::fs::create_dir(output)?;
    for name in LIBRARIES.map(json_name) {
        let json = target().join("doc").join(&name);
        ensure!(json.exists(), "rustdoc has not written {name}");
        std::fs::rename(json, output.join(name))?;
    }
    Ok(())
}
