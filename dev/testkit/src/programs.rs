//! Where the outside programs are.

use std::path::{Path, PathBuf};
use std::process::Command;

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .ancestors()
        .nth(2)
        .unwrap()
}

pub fn target() -> PathBuf {
    workspace().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// The Python environment that holds aiosmtpd and a current NATS server.
pub fn tools() -> PathBuf {
    target().join("tools")
}

/// Also looks where Debian and Homebrew keep servers out of a user's path.
pub fn find(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let postgres = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path().join("bin"));
    let folders = std::env::split_paths(&path)
        .chain(["/usr/sbin", "/opt/homebrew/sbin"].map(PathBuf::from))
        .chain(postgres);
    folders
        .map(|folder| folder.join(name))
        .find(|program| program.is_file())
}

fn required(program: Option<PathBuf>, name: &str) -> Command {
    Command::new(
        program
            .unwrap_or_else(|| panic!("{name} is not installed; `cargo xtask test` installs it")),
    )
}

pub fn command(name: &str) -> Command {
    required(find(name), name)
}

pub fn tool(name: &str) -> Command {
    required(
        Some(tools().join("bin").join(name)).filter(|program| program.exists()),
        name,
    )
}

/// `clients.py`, which wants its arguments.
pub fn python_client() -> Command {
    let mut python = tool("python");
    python.args(["-c", include_str!("clients.py")]);
    python
}

pub fn is_root() -> bool {
    crate::run(command("id").arg("-u"), "").trim() == "0"
}
