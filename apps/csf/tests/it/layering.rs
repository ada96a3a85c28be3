//! Dependencies run one way, and nobody compiles what they do not use.

use csf_testkit::programs::workspace;
use csf_testkit::run;
use std::collections::BTreeSet;
use std::process::Command;

fn dependencies(package: &str, depth: &str) -> BTreeSet<String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(workspace()).args([
        "tree",
        "--locked",
        "--edges",
        "normal",
        "--prefix",
        "none",
        "--depth",
        depth,
        "--package",
        package,
    ]);
    run(&mut cargo, "")
        .lines()
        .skip(1)
        .map(|line| line.split(' ').next().unwrap().into())
        .collect()
}

#[test]
fn each_crate_knows_only_what_lies_below_it() {
    let transports = ["lettre", "async-snmp", "calamine", "hyper", "roxmltree"];
    for (package, ours, strangers) in [
        ("csf-core", "", &["tokio", "sqlx"][..]),
        (
            "csf-data-access",
            "core migrations",
            &["async-nats", "calamine"],
        ),
        ("csf-queue", "core data-access", &transports),
        (
            "csf-message-handling",
            "core data-access queue",
            &transports,
        ),
        (
            "csf-notification",
            "clients core data-access message-handling queue",
            &["calamine", "axum"],
        ),
        (
            "csf-gateway",
            "clients core data-access message-handling queue",
            &["calamine", "axum", "async-snmp"],
        ),
        ("csf-clients", "core", &["sqlx", "async-nats"]),
        (
            "csf-helpdesk",
            "core data-access message-handling notification queue",
            &["calamine", "axum"],
        ),
        (
            "csf-codedecode",
            "core data-access",
            &["async-nats", "lettre", "async-snmp", "calamine"],
        ),
        (
            "csf-parameterization",
            "core data-access",
            &["async-nats", "lettre", "async-snmp", "calamine"],
        ),
    ] {
        let (direct, all) = (dependencies(package, "1"), dependencies(package, "99"));
        assert_eq!(
            direct
                .iter()
                .filter_map(|name| name.strip_prefix("csf-"))
                .collect::<Vec<_>>()
                .join(" "),
            ours
        );
        assert_eq!(direct.contains("sqlx"), package == "csf-data-access");
        assert!(
            strangers.iter().all(|name| !all.contains(*name)),
            "{package} compiles one of {strangers:?}"
        );
    }
}
