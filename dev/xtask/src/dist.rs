//! Installing CSF as others will, and making the release archive.

use crate::{build, cargo, run};
use anyhow::{Result, ensure};
use csf_testkit::programs::{command, target, workspace};
use csf_testkit::{Mode, Site, scratch};
use std::path::Path;
use std::process::Command;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const UNPUBLISHED: [&str; 5] = [
    "csf-bench",
    "csf-consumer",
    "csf-fuzz",
    "csf-testkit",
    "xtask",
];
const LIBRARIES: [&str; 12] = [
    "core",
    "migrations",
    "data-access",
    "queue",
    "clients",
    "message-handling",
    "notification",
    "parameterization",
    "codedecode",
    "gateway",
    "helpdesk",
    "web",
];
const ARCHIVED: &str = "deploy migrations/sqlite migrations/postgres migrations/starting_rows.sql arch.toml \
    docs README.md ARCHITECTURE.md CONTRIBUTING.md CHANGELOG.md LICENSE-APACHE LICENSE-MIT";

pub(crate) fn all() -> Result<()> {
    // It refuses changes that are not committed, so the packages and the git URL hold the same
    // code.
    run(cargo()
        .args(["package", "--workspace", "--locked"])
        .args(UNPUBLISHED.iter().flat_map(|name| ["--exclude", name])))?;
    let (folder, url) = (scratch(), format!("file://{}", workspace().display()));
    from_packages(folder.path())?;
    let root = folder.path().join("from-git");
    run(outside(folder.path())
        .args([
            "install", "--debug", "--locked", "--git", &url, "csf", "--root",
        ])
        .arg(&root))?;
    runs_the_demo(&root.join("bin"))?;
    as_a_dependency(&root.join("bin"), &url)?;
    archive()
}

/// Cargo in a folder that knows nothing of the workspace, but shares its compiled dependencies.
fn outside(folder: &Path) -> Command {
    let mut cargo = cargo();
    cargo
        .current_dir(folder)
        .env("CARGO_TARGET_DIR", target())
        .env("CARGO_PROFILE_DEV_DEBUG", "false");
    cargo
}

fn runs_the_demo(binaries: &Path) -> Result<()> {
    let empty = scratch();
    run(Command::new(binaries.join("csf"))
        .arg("demo")
        .current_dir(&empty))?;
    run(Command::new(binaries.join("csf-notifier")).arg("--version"))?;
    ensure!(
        empty.path().read_dir()?.next().is_none(),
        "the demo has left files behind"
    );
    Ok(())
}

/// The unpacked packages stand in for a registry.
fn from_packages(folder: &Path) -> Result<()> {
    let (libraries, csf) = (
        LIBRARIES.map(|name| format!("csf-{name}")),
        folder.join(format!("csf-{VERSION}")),
    );
    for name in libraries.iter().map(String::as_str).chain(["csf"]) {
        run(command("tar")
            .arg("-xzmf")
            .arg(target().join(format!("package/{name}-{VERSION}.crate")))
            .current_dir(folder))?;
    }
    let patches = libraries
        .map(|name| format!("{name}.path = '../{name}-{VERSION}'\n"))
        .concat();
    std::fs::create_dir(csf.join(".cargo"))?;
    std::fs::write(
        csf.join(".cargo/config.toml"),
        format!("[patch.crates-io]\n{patches}"),
    )?;
    run(outside(&csf).args(["update", "--workspace"]))?;
    run(outside(&csf).args([
        "install",
        "--debug",
        "--locked",
        "--path",
        ".",
        "--root",
        "../from-packages",
    ]))?;
    runs_the_demo(&folder.join("from-packages/bin"))
}

/// A new project whose program is the README's.
fn as_a_dependency(binaries: &Path, url: &str) -> Result<()> {
    let (site, readme) = (
        Site::new(binaries, Mode::Embedded),
        std::fs::read_to_string(workspace().join("README.md"))?,
    );
    let (project, lines) = (
        site.path("orders"),
        readme
            .split("```rust")
            .nth(1)
            .and_then(|rest| rest.split("```").next())
            .unwrap(),
    );
    run(outside(&site.path("")).args(["new", "--vcs", "none", "orders"]))?;
    run(outside(&project).args(["add", "csf-message-handling", "--git", url]))?;
    run(outside(&project).args(["add", "tokio", "--features", "macros,rt-multi-thread"]))?;
    let program = format!(
        "#[tokio::main]\nasync fn main() -> Result<(), Box<dyn std::error::Error>> {{{lines}Ok(())\n}}\n"
    );
    std::fs::write(project.join("src/main.rs"), program)?;
    run(outside(&project)
        .arg("run")
        .env("CSF_CONFIG", site.path("arch.toml")))?;
    site.drain();
    ensure!(
        site.texts("logs/mh.log") == ["A timeout error occurred while executing load from orders"],
        "the event is not in the log"
    );
    Ok(())
}

fn archive() -> Result<()> {
    let name = format!(
        "csf-{VERSION}-{}-{}",
        std::env::consts::ARCH,
        std::env::consts::OS
    );
    let (binaries, staging, file) = (
        build(true)?,
        scratch(),
        target().join(format!("dist/{name}.tar.gz")),
    );
    let (root, site) = (
        staging.path().join(&name),
        Site::new(&binaries, Mode::Embedded),
    );
    for folder in [
        root.join("bin"),
        root.join("completions"),
        target().join("dist"),
    ] {
        std::fs::create_dir_all(folder)?;
    }
    for path in ARCHIVED.split(' ') {
        std::fs::create_dir_all(root.join(path).parent().unwrap())?;
        run(command("cp")
            .arg("-RL")
            .arg(workspace().join(path))
            .arg(root.join(path)))?;
    }
    std::fs::write(
        root.join("CSF-MIB.txt"),
        site.csf(&["snmp", "mib"]).exits(0).out,
    )?;
    for (binary, asking) in [("csf", "completions"), ("csf-notifier", "--completions")] {
        std::fs::copy(binaries.join(binary), root.join("bin").join(binary))?;
        for (shell, file) in [
            ("bash", binary.into()),
            ("zsh", format!("_{binary}")),
            ("fish", format!("{binary}.fish")),
        ] {
            std::fs::write(
                root.join("completions").join(file),
                csf_testkit::run(site.command(&[], binary).args([asking, shell]), ""),
            )?;
        }
    }
    run(command("tar")
        .arg("-czf")
        .arg(&file)
        .arg(&name)
        .current_dir(&staging))?;
    let unpacked = scratch();
    run(command("tar").arg("-xzf").arg(&file).current_dir(&unpacked))?;
    runs_the_demo(&unpacked.path().join(name).join("bin"))?;
    println!("{}", file.display());
    Ok(())
}
