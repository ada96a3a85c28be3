//! Finding the external programs that the tests run.

use std::path::{Path, PathBuf};
use std::process::Command;

/// Returns the root folder of the Cargo workspace.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .ancestors()
        .nth(2)
        .unwrap()
}

/// Returns Cargo's target folder.
pub fn target() -> PathBuf {
    workspace().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// Returns the folder of the Python environment that holds aiosmtpd and a current NATS server.
pub fn tools() -> PathBuf {
    target().join("tools")
}

/// Finds a program on `PATH`, or in the folders outside `PATH` where Debian and Homebrew install
/// servers.
pub fn find(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders: Vec<_> = std::env::split_paths(&path).collect();
    folders.push("/usr/sbin".into());
    folders.push("/opt/homebrew/sbin".into());
    if let Ok(postgres_versions) = std::fs::read_dir("/usr/lib/postgresql") {
        for version in postgres_versions.flatten() {
            folders.push(version.path().join("bin"));
        }
    }
    folders
        .iter()
        .map(|folder| folder.join(name))
        .find(|program| program.is_file())
}

fn not_installed(name: &str) -> ! {
    panic!("{name} is not installed; `cargo xtask test` installs it")
}

/// Returns a command for a program that is installed on the system.
pub fn command(name: &str) -> Command {
    match find(name) {
        Some(program) => Command::new(program),
        None => not_installed(name),
    }
}

/// Returns a command for a program in the [`tools`] folder.
pub fn tool(name: &str) -> Command {
    let program = tools().join("bin").join(name);
    if !program.exists() {
        not_installed(name);
    }
    Command::new(program)
}

/// Returns a command that runs `clients.py`. The caller adds the arguments.
pub fn python_client() -> Command {
    let mut python = tool("python");
    python.args(["-c", include_str!("clients.py")]);
    python
}

pub fn is_root() -> bool {
    crate::run(command("id").arg("-u"), "").trim() == "0"
}

/// Returns a command that runs a program as root, through `sudo` if need be.
pub fn as_root(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(if is_root() { "env" } else { "sudo" });
    command.arg(program);
    command
}
