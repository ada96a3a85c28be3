//! Checks that CSF installs in each way that users install it, and builds the release archive.

use crate::{build, cargo, run};
use anyhow::{Result, ensure};
use csf_testkit::programs::{command, target, workspace};
use csf_testkit::{Mode, Site, scratch};
use std::env::consts::{ARCH, OS};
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
const LIBRARIES: [&str; 14] = [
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
    "site",
    "jobs",
    "web",
];
/// The files and folders that are copied from the workspace into the release archive.
const ARCHIVED_PATHS: [&str; 12] = [
    "deploy",
    "migrations/sqlite",
    "migrations/postgres",
    "migrations/starting_rows.sql",
    "arch.toml",
    "docs",
    "README.md",
    "ARCHITECTURE.md",
    "CONTRIBUTING.md",
    "CHANGELOG.md",
    "LICENSE-APACHE",
    "LICENSE-MIT",
];

pub(crate) fn all() -> Result<()> {
    // `cargo package` refuses uncommitted changes, so the packages and the git URL hold the same
    // code.
    let mut package = cargo();
    package.args(["package", "--workspace", "--locked"]);
    for name in UNPUBLISHED {
        package.args(["--exclude", name]);
    }
    run(&mut package)?;

    let folder = scratch();
    install_from_packages(folder.path())?;

    let url = format!("file://{}", workspace().display());
    let root = folder.path().join("from-git");
    let mut install = cargo_in(folder.path());
    install.args(["install", "--debug", "--locked", "--git", &url, "csf"]);
    run(install.arg("--root").arg(&root))?;
    check_demo(&root.join("bin"))?;
    check_readme_example(&root.join("bin"), &url)?;
    build_archive()
}

/// Returns a Cargo command that runs outside the workspace, but reuses its compiled dependencies.
fn cargo_in(folder: &Path) -> Command {
    let mut cargo = cargo();
    cargo
        .current_dir(folder)
        .env("CARGO_TARGET_DIR", target())
        .env("CARGO_PROFILE_DEV_DEBUG", "false");
    cargo
}

fn check_demo(binaries: &Path) -> Result<()> {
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

/// Installs `csf` from its package. The unpacked library packages stand in for a registry.
fn install_from_packages(folder: &Path) -> Result<()> {
    let libraries = LIBRARIES.map(|name| format!("csf-{name}"));
    let csf = folder.join(format!("csf-{VERSION}"));
    for name in libraries.iter().map(String::as_str).chain(["csf"]) {
        let package = target().join(format!("package/{name}-{VERSION}.crate"));
        run(command("tar").arg("-xzmf").arg(package).current_dir(folder))?;
    }
    let patches = libraries
        .map(|name| format!("{name}.path = '../{name}-{VERSION}'\n"))
        .concat();
    std::fs::create_dir(csf.join(".cargo"))?;
    std::fs::write(
        csf.join(".cargo/config.toml"),
        format!("[patch.crates-io]\n{patches}"),
    )?;
    run(cargo_in(&csf).args(["update", "--workspace"]))?;
    let install = "install --debug --locked --path . --root ../from-packages";
    run(cargo_in(&csf).args(install.split(' ')))?;
    check_demo(&folder.join("from-packages/bin"))
}

/// Builds and runs the README's Rust example in a new project that depends on CSF by its git URL.
fn check_readme_example(binaries: &Path, url: &str) -> Result<()> {
    let site = Site::new(binaries, Mode::Embedded);
    let project = site.path("orders");
    let readme = std::fs::read_to_string(workspace().join("README.md"))?;
    let (_, after_fence) = readme.split_once("```rust").unwrap();
    let (example, _) = after_fence.split_once("```").unwrap();
    run(cargo_in(&site.path("")).args(["new", "--vcs", "none", "orders"]))?;
    run(cargo_in(&project).args(["add", "csf-message-handling", "--git", url]))?;
    run(cargo_in(&project).args(["add", "tokio", "--features", "macros,rt-multi-thread"]))?;
    let program = format!(
        "#[tokio::main]\n\
         async fn main() -> Result<(), Box<dyn std::error::Error>> {{{example}Ok(())\n}}\n"
    );
    std::fs::write(project.join("src/main.rs"), program)?;
    run(cargo_in(&project)
        .arg("run")
        .env("CSF_CONFIG", site.path("arch.toml")))?;
    site.drain();
    ensure!(
        site.texts("logs/mh.log") == ["A timeout error occurred while executing load from orders"],
        "the event is not in the log"
    );
    Ok(())
}

fn build_archive() -> Result<()> {
    let name = format!("csf-{VERSION}-{ARCH}-{OS}");
    let binaries = build(true)?;
    let staging = scratch();
    stage_files(&binaries, &staging.path().join(&name))?;

    std::fs::create_dir_all(target().join("dist"))?;
    let file = target().join(format!("dist/{name}.tar.gz"));
    let mut tar = command("tar");
    run(tar.arg("-czf").arg(&file).arg(&name).current_dir(&staging))?;
    let unpacked = scratch();
    run(command("tar").arg("-xzf").arg(&file).current_dir(&unpacked))?;
    check_demo(&unpacked.path().join(name).join("bin"))?;
    println!("{}", file.display());
    Ok(())
}

/// Puts everything that the archive holds into the folder `root`.
fn stage_files(binaries: &Path, root: &Path) -> Result<()> {
    std::fs::create_dir_all(root.join("bin"))?;
    std::fs::create_dir_all(root.join("completions"))?;
    for path in ARCHIVED_PATHS {
        let source = workspace().join(path);
        let destination = root.join(path);
        std::fs::create_dir_all(destination.parent().unwrap())?;
        run(command("cp").arg("-RL").arg(source).arg(destination))?;
    }

    let site = Site::new(binaries, Mode::Embedded);
    let mib = site.csf(&["snmp", "mib"]).exits(0).out;
    std::fs::write(root.join("CSF-MIB.txt"), mib)?;

    for (binary, completions_argument) in
        [("csf", "completions"), ("csf-notifier", "--completions")]
    {
        std::fs::copy(binaries.join(binary), root.join("bin").join(binary))?;
        for (shell, file) in [
            ("bash", binary.into()),
            ("zsh", format!("_{binary}")),
            ("fish", format!("{binary}.fish")),
        ] {
            let mut generate = site.command(&[], binary);
            let script = csf_testkit::run(generate.args([completions_argument, shell]), "");
            std::fs::write(root.join("completions").join(file), script)?;
        }
    }
    Ok(())
}
