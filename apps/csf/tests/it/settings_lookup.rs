//! How commands find the installation when they run in a folder with no settings, as under cron.

use crate::{assert_contains, binaries, embedded};
use csf_testkit::{CommandOutput, Site, scratch};
use std::path::Path;
use std::process::Command;

const RAISE: [&str; 7] = [
    "raise",
    "1",
    "from cron",
    "--severity",
    "critical",
    "--class",
    "3",
];

/// Runs `csf` in `folder` on a machine whose `/var/lib/csf` is `installation`, or is missing.
fn csf_on_machine(installation: Option<&Path>, folder: &Path, arguments: &[&str]) -> CommandOutput {
    let script = r#"mount -t tmpfs none /var/lib &&
        { [ -z "$0" ] || ln -s "$0" /var/lib/csf; } &&
        exec "$@""#;
    let mut command = Command::new("unshare");
    command
        .args(["--map-root-user", "--mount", "sh", "-c", script])
        .arg(installation.unwrap_or(Path::new("")));
    command
        .arg(binaries().join("csf"))
        .args(arguments)
        .current_dir(folder);
    Site::run(
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap()),
        "",
    )
}

#[test]
fn with_no_installation_nothing_is_accepted_and_no_queue_is_made() {
    let folder = scratch();
    for arguments in [
        &RAISE[..],
        &["raise", "--jsonl", "-"],
        &["queue", "list"],
        &["dead", "list"],
    ] {
        let here = folder.path().to_str().unwrap();
        csf_on_machine(None, folder.path(), arguments).fails_with(&[
            here,
            "/etc/csf",
            "/var/lib/csf",
        ]);
    }
    let checked = csf_on_machine(None, folder.path(), &["check"]).exits(1);
    assert_contains(&checked.out, "/var/lib/csf");
    let shown = csf_on_machine(None, folder.path(), &["config", "show"]).exits(0);
    assert_contains(&shown.err, "the defaults apply");
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn the_machines_installation_is_used_unless_the_folder_has_its_own() {
    let site = embedded();
    let folder = scratch();
    let run = |arguments: &[&str]| {
        csf_on_machine(Some(&site.path("")), folder.path(), arguments).exits(0)
    };
    run(&RAISE);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    run(&["init"]);
    run(&RAISE);
    std::fs::remove_file(folder.path().join("arch.toml")).unwrap();
    run(&RAISE);
    site.drain();
    assert_eq!(site.texts("logs/mh.log"), ["Starting from cron"]);
}
