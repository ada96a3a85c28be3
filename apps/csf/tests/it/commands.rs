//! The first steps with `csf`: the demo, `init`, settings, raising events, and exit statuses.

use crate::{assert_contains, assert_lacks, binaries, embedded, run_notifier, split_arguments};
use csf_testkit::{Database, Site, event, free_port};
use serde_json::json;
use std::os::unix::fs::PermissionsExt;

fn empty_folder() -> Site {
    let site = Site::on(binaries(), Database::sqlite(), None);
    std::fs::remove_file(site.path("arch.toml")).unwrap();
    site
}

#[test]
fn the_demo_shows_one_event_at_five_places_and_leaves_nothing() {
    let site = empty_folder();
    let shown = site.csf_json(&["demo"]);
    for place in ["file", "database", "mail", "pager", "snmp"] {
        let text = shown[place].to_string();
        assert_contains(
            &text,
            "A timeout error occurred while executing load from orders",
        );
        assert!(text.contains(shown["accepted"].as_str().unwrap()), "{text}");
    }
    assert_contains(shown["filtered"].as_str().unwrap(), "switched off");
    assert_eq!(std::fs::read_dir(site.path("")).unwrap().count(), 0);
}

#[test]
fn a_wrong_folder_and_a_missing_init_are_pointed_out() {
    let site = empty_folder();
    assert_contains(&site.csf(&["dead", "list"]).err, "there is no arch.toml");
    site.csf(&["migrate"]).exits(0);
    assert_contains(&site.csf(&["check"]).exits(1).out, "run `csf init`");
    site.csf(&["raise", "1", "--severity", "critical", "--class", "3"])
        .fails_with(&["mh_severity_code_table, which is empty"]);
    let typo = site.csf_with(
        &["table", "import", "mh_msgcode_tabel", "-"],
        "mh_msgcode_msgcode,mh_msg\n1,x\n",
    );
    assert_contains(&typo.exits(0).err, "the columns of mh_msgcode_table");
}

#[test]
fn init_can_race_and_repeat() {
    let site = empty_folder();
    std::thread::scope(|scope| {
        for _ in 0..5 {
            scope.spawn(|| site.csf(&["init"]).exits(0));
        }
    });
    assert_eq!(
        site.csf_json(&["init"]),
        json!({"created": [], "applied": {"archdb": []}, "filled": []})
    );
    let key_file = site.path("data/secret.key").metadata().unwrap();
    assert_eq!(key_file.permissions().mode() & 0o777, 0o600);
    assert_eq!(site.csf_json(&["check"]), json!([]));
    site.raise(1, "now");
    site.drain();
    assert_eq!(site.texts("logs/mh.log"), ["Starting now"]);
}

#[test]
fn settings_are_found_in_their_order_and_the_environment_wins() {
    let site = empty_folder();
    for name in ["flag", "new", "old", "."] {
        std::fs::create_dir_all(site.path(name)).unwrap();
        site.write(
            &format!("{name}/arch.toml"),
            format!("message_handling.token = '{name}'"),
        );
    }
    site.write("arch.properties", "MH_MSG_TOKEN=java");
    let shown = |arguments: &[&str], variables: &[(&str, &str)]| {
        let mut command = site.command(&[], "csf");
        Site::run(
            command
                .args(["--json", "config", "show"])
                .args(arguments)
                .envs(variables.iter().copied()),
            "",
        )
    };
    let token = |arguments: &[&str], variables: &[(&str, &str)]| {
        shown(arguments, variables).exits(0).json()["message_handling"]["token"].clone()
    };
    // Each variable takes precedence over those before it.
    let variables = [
        ("CSF_OTHER", "x"),
        ("ENV_VARIABLE_FILEPATH", "old"),
        ("CSF_CONFIG", "new/arch.toml"),
        ("CSF_MESSAGE_HANDLING__TOKEN", "env"),
    ];
    assert_eq!(token(&[], &variables[..1]), ".");
    assert_eq!(token(&[], &variables[..2]), "old");
    assert_eq!(token(&[], &variables[..3]), "new");
    assert_eq!(token(&["--config", "flag"], &variables[..3]), "flag");
    assert_eq!(token(&["--config", "flag"], &variables), "env");
    assert_eq!(token(&["--config", "arch.properties"], &[]), "java");
    let overridden = shown(
        &[],
        &[
            ("CSF_QUEUE__REPLICAS", "3"),
            ("CSF_NOTIFICATION__FILE_ROOTS", "/a, /b"),
            ("CSF_SMTP__PASSWORD", "007"),
        ],
    )
    .json();
    assert_eq!(overridden["queue"]["replicas"], json!(3));
    assert_eq!(
        overridden["notification"]["file_roots"],
        json!(["/a", "/b"])
    );
    assert_eq!(overridden["smtp"]["password"], json!("********"));
    shown(&[], &[("CSF_QUEUE__ULR", "x")]).fails_with(&["queue.ulr", "queue.url"]);
    shown(&["--config", "missing.toml"], &[]).fails_with(&["missing.toml"]);
}

#[test]
fn bad_lines_are_named_and_the_rest_go_in() {
    let site = embedded();
    let lines = [
        event(1, "first").to_string(),
        "{not json".into(),
        String::new(),
        json!({"code": 1, "severity": "grave", "class": 3}).to_string(),
        event(1, "x".repeat(3 << 20)).to_string(),
        json!({"code": 1, "severity": 1, "class": 1}).to_string(),
        event(1, "zuletzt ü").to_string(),
    ];
    let windows = format!("\u{feff}{}\r\n", lines.join("\r\n"));
    for input in [
        lines.join("\n").into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
    ] {
        let ran = site.csf_with(&["--json", "raise", "--jsonl", "-"], input);
        assert_eq!(
            ran.json(),
            json!({"accepted": 2, "filtered": 1, "rejected": 3})
        );
        ran.fails_with(&[
            "line 2: ",
            "line 4: there is no severity \"grave\"",
            "line 5: ",
            "256 KiB",
        ]);
    }
    site.drain();
    assert_eq!(
        site.texts("logs/mh.log"),
        ["Starting first", "Starting zuletzt ü"].repeat(3)
    );
}

#[test]
fn wrong_usage_exits_2_and_a_failure_1() {
    let mut site = embedded();
    for call in [
        "raise",
        "raise 4",
        "raise x --severity 4 --class 1",
        "raise 4 --severity 4 --class 1 --jsonl -",
        "dead replay",
        "dead purge --all --code 1",
        "trace 7",
        "params set value k v",
    ] {
        site.csf(&split_arguments(call)).exits(2);
    }
    let raised = site.csf_json(&split_arguments(
        "raise 0004 -5 --severity warning --class interfaces",
    ));
    assert_eq!(raised["outcome"], "filtered");
    site.csf(&["raise", "4", "--severity", "4", "--class", "sales"])
        .fails_with(&["no class \"sales\"", "INTERFACES"]);
    site.csf(&["raise", "--jsonl", "missing.jsonl"])
        .fails_with(&["cannot read missing.jsonl"]);
    site.set(&format!(
        "datasources.archdb.url = 'postgres://csf:hunter2@127.0.0.1:{}/x'",
        free_port()
    ));
    let failure = site
        .csf(&["migrate"])
        .fails_with(&["datasource archdb", "Connection refused"]);
    assert_lacks(&failure.err, "hunter2");
    site.set("smtp.ca_file = 'missing.pem'");
    run_notifier(&site, &[]).fails_with(&["smtp.ca_file", "missing.pem"]);
}

#[test]
fn common_mistakes_of_a_first_installation_are_handled() {
    let mut site = embedded();
    site.csf(&["init", "--config", "new/folder"]).exits(0);
    assert!(site.path("new/folder/arch.toml").exists());
    assert!(site.path("new/folder/data/secret.key").exists());
    site.csf(&["notify", "test", "FF/CS"]).exits(0);
    site.csf(&["notify", "test", "FF"]).exits(2);
    site.csf(&[
        "silence",
        "add",
        "--code",
        "1",
        "--reason",
        "r",
        "--for",
        "18446744073709551615s1000000000ns",
    ])
    .exits(2);
    let import = site
        .csf_with(
            &["table", "import", "countries", "-"],
            "code,name\nCH,Switzerland",
        )
        .exits(0);
    assert_contains(&import.err, "no key");
    assert_lacks(&import.err, "meant");
    site.route(None, "FF", "D:/logs/mh.log");
    site.raise(1, "late");
    let nats = csf_testkit::Nats::start(csf_testkit::NatsVersion::Current);
    site.set(&format!(
        "queue.url = '{}'\nnotification.file_roots = ['logs', 'D:/logs']",
        nats.url()
    ));
    let findings = site.csf(&["check"]).exits(1).out;
    assert_contains(&findings, "a Windows path");
    assert_contains(&findings, "queue.db still holds 1 messages");
}
