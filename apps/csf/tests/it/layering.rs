//! The crates depend on each other in one direction, and none compiles a library that it does not
//! use. `module_cycles` checks the modules inside each crate.

use csf_testkit::programs::workspace;
use csf_testkit::run;
use std::collections::BTreeSet;
use std::process::Command;

/// What one crate may depend on.
struct Layer {
    package: &'static str,
    /// The CSF crates that it depends on directly, sorted and without the prefix `csf-`.
    csf_dependencies: &'static [&'static str],
    /// Libraries that it must not compile, even indirectly.
    forbidden: &'static [&'static str],
}

/// The libraries that only routes, transports, table files and the gateway need.
const HIGH_LEVEL_LIBRARIES: &[&str] = &[
    "mail-builder",
    "async-snmp",
    "calamine",
    "hyper",
    "roxmltree",
    "jiff",
];

const LAYERS: &[Layer] = &[
    Layer {
        package: "csf-core",
        csf_dependencies: &[],
        forbidden: &["tokio", "sqlx"],
    },
    Layer {
        package: "csf-data-access",
        csf_dependencies: &["core", "migrations"],
        forbidden: &["async-nats", "calamine"],
    },
    Layer {
        package: "csf-queue",
        csf_dependencies: &["core", "data-access"],
        forbidden: HIGH_LEVEL_LIBRARIES,
    },
    Layer {
        package: "csf-message-handling",
        csf_dependencies: &["core", "data-access", "queue"],
        forbidden: HIGH_LEVEL_LIBRARIES,
    },
    Layer {
        package: "csf-notification",
        csf_dependencies: &[
            "clients",
            "core",
            "data-access",
            "message-handling",
            "queue",
        ],
        forbidden: &["calamine", "axum"],
    },
    Layer {
        package: "csf-gateway",
        csf_dependencies: &[
            "clients",
            "core",
            "data-access",
            "message-handling",
            "queue",
        ],
        forbidden: &["calamine", "axum", "async-snmp"],
    },
    Layer {
        package: "csf-clients",
        csf_dependencies: &["core"],
        forbidden: &["sqlx", "async-nats"],
    },
    Layer {
        package: "csf-helpdesk",
        csf_dependencies: &[
            "core",
            "data-access",
            "message-handling",
            "notification",
            "queue",
        ],
        forbidden: &["calamine", "axum"],
    },
    Layer {
        package: "csf-site",
        csf_dependencies: &[
            "clients",
            "core",
            "data-access",
            "message-handling",
            "notification",
        ],
        forbidden: &["calamine", "axum"],
    },
    Layer {
        package: "csf-jobs",
        csf_dependencies: &["core", "data-access", "message-handling", "queue"],
        forbidden: HIGH_LEVEL_LIBRARIES,
    },
    Layer {
        package: "csf-codedecode",
        csf_dependencies: &["core", "data-access"],
        forbidden: &["async-nats", "mail-builder", "async-snmp", "calamine"],
    },
    Layer {
        package: "csf-parameterization",
        csf_dependencies: &["core", "data-access"],
        forbidden: &["async-nats", "mail-builder", "async-snmp", "calamine"],
    },
];

/// Returns the crates that `cargo tree` lists for a package, given these further options.
fn dependencies(package: &str, options: &[&str]) -> BTreeSet<String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .current_dir(workspace())
        .args(["tree", "--locked", "--edges", "normal", "--prefix", "none"])
        .args(["--package", package])
        .args(options);
    // The first line is the package itself. Each further line starts with the name of a crate.
    run(&mut cargo, "")
        .lines()
        .skip(1)
        .map(|line| line.split(' ').next().unwrap().into())
        .collect()
}

#[test]
fn each_crate_depends_only_on_the_layers_below_it() {
    for layer in LAYERS {
        let package = layer.package;
        let direct = dependencies(package, &["--depth", "1"]);
        let csf_dependencies: Vec<_> = direct
            .iter()
            .filter_map(|name| name.strip_prefix("csf-"))
            .collect();
        assert_eq!(csf_dependencies, layer.csf_dependencies, "{package}");
        assert_eq!(
            direct.contains("sqlx"),
            package == "csf-data-access",
            "only csf-data-access uses sqlx directly; this is {package}"
        );

        let all = dependencies(package, &[]);
        for library in layer.forbidden {
            assert!(!all.contains(*library), "{package} compiles {library}");
        }
    }
}

#[test]
fn a_program_that_raises_events_can_leave_out_nats_and_postgres() {
    let default = dependencies("csf-message-handling", &[]);
    let minimal = dependencies("csf-message-handling", &["--no-default-features"]);
    for library in ["async-nats", "sqlx-postgres"] {
        assert!(
            default.contains(library),
            "the default features lack {library}"
        );
        assert!(
            !minimal.contains(library),
            "{library} is compiled even with no features"
        );
    }
}
