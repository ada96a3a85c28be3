//! Logs, completions, and the files of `deploy/`, each given to the program that must read it.

use crate::{binaries, embedded};
use csf_testkit::programs::{command, tool, workspace};
use csf_testkit::{NatsClient, Process, Site, free_port, run, scratch, wait_for};
use serde_json::Value;

fn deployed(name: &str) -> String {
    std::fs::read_to_string(workspace().join("deploy").join(name)).unwrap()
}

#[test]
fn the_log_can_be_json_down_to_its_last_error() {
    let mut site = embedded();
    site.route(None, "FF", "/out\"side");
    site.raise(1, "x");
    let log = |site: &Site| {
        Site::run(
            site.command(&[], "csf-notifier")
                .args(["--drain", "--log-format", "json"]),
            "",
        )
        .err
    };
    let good = log(&site);
    site.set("queue.url = 'amqp://x'");
    let lines: Vec<Value> = (good + &log(&site))
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        crate::each(&lines, "level"),
        ["INFO", "ERROR", "INFO", "ERROR"]
    );
    assert!(
        lines.iter().all(|line| line["timestamp"].is_string())
            && lines[3]["message"].to_string().contains("queue.url")
    );
}

#[test]
fn bash_completes_both_commands() {
    let site = embedded();
    for (binary, option, typed, offered) in [
        ("csf", "completions", "sil", "silence"),
        ("csf-notifier", "--completions", "--dr", "--drain"),
    ] {
        let script = Site::run(site.command(&[], binary).args([option, "bash"]), "")
            .exits(0)
            .out;
        let ask = format!(
            "COMP_WORDS=({binary} {typed}); COMP_CWORD=1; $(complete -p {binary} | grep -o '_csf[_a-z]*') {binary} {typed} {binary}; echo $COMPREPLY"
        );
        assert_eq!(
            run(&mut command("bash"), &format!("{script}\n{ask}")).trim(),
            offered
        );
    }
}

#[test]
fn systemd_verifies_the_unit_and_finds_it_hardened() {
    let (folder, unit) = (
        scratch(),
        deployed("csf-notifier.service").replace("/usr/local/bin", binaries().to_str().unwrap()),
    );
    let file = folder.path().join("csf-notifier.service");
    std::fs::write(&file, unit).unwrap();
    let verified = Site::run(command("systemd-analyze").arg("verify").arg(&file), "").exits(0);
    assert!(!verified.err.contains("csf-notifier"), "{}", verified.err);
    run(
        command("systemd-analyze")
            .args(["security", "--offline=true", "--threshold=20"])
            .arg(&file),
        "",
    );
}

#[test]
fn logrotate_rotates_under_a_running_notifier() {
    let site = embedded();
    let (folder, rules) = (
        site.path("logs"),
        deployed("logrotate.conf").replace("su csf csf", ""),
    );
    site.write(
        "logrotate.conf",
        rules.replace("/var/lib/csf/logs", folder.to_str().unwrap()),
    );
    let _notifier = site.notifier(&[]);
    for text in ["before", "after"] {
        site.raise(1, text);
        wait_for("the line", || {
            site.texts("logs/mh.log") == [format!("Starting {text}")]
        });
        run(
            command("logrotate").current_dir(site.path("")).args([
                "--force",
                "--state",
                "state",
                "logrotate.conf",
            ]),
            "",
        );
    }
    assert!(
        site.texts("logs/mh.log.1") == ["Starting after"] && site.path("logs/mh.log.2.gz").exists()
    );
}

#[test]
fn prometheus_reads_the_alert_rules() {
    assert!(
        run(
            command("promtool")
                .args(["check", "rules"])
                .arg(workspace().join("deploy/alerts.yml")),
            ""
        )
        .contains("6 rules")
    );
}

#[test]
fn the_nats_cluster_keeps_an_event_through_the_loss_of_a_node() {
    let (mut site, ports) = (embedded(), [(); 3].map(|()| [free_port(), free_port()]));
    let start = |(number, [port, cluster]): (usize, [u16; 2])| {
        let own = [
            ("NAME".to_owned(), format!("n{number}")),
            ("LISTEN".into(), format!("127.0.0.1:{port}")),
            ("CLUSTER_LISTEN".into(), format!("127.0.0.1:{cluster}")),
            (
                "STORE".into(),
                site.path(&format!("store{number}")).display().to_string(),
            ),
            ("PASSWORD".into(), "client".into()),
            ("ROUTE_PASSWORD".into(), "peer".into()),
        ];
        let routes = (1..).zip(ports).map(|(at, [_, port])| {
            (
                format!("ROUTE_{at}"),
                format!("nats://route:peer@127.0.0.1:{port}"),
            )
        });
        let mut server = tool("nats-server");
        server.envs(
            own.into_iter()
                .chain(routes)
                .map(|(name, value)| (format!("NATS_{name}"), format!("{value:?}"))),
        );
        Process::serve(
            server.arg("-c").arg(workspace().join("deploy/nats.conf")),
            &site.path(&format!("n{number}.log")),
            port,
        )
    };
    let mut nodes: Vec<_> = ports.into_iter().enumerate().map(start).collect();
    assert!(
        NatsClient::connect(ports[0][0])
            .unwrap()
            .request("$JS.API.INFO", b"")
            .is_none(),
        "it wants a login"
    );
    let urls = ports
        .map(|[port, _]| format!("nats://127.0.0.1:{port}"))
        .join(",");
    site.set(&format!(
        "queue.url = '{urls}'\nqueue.replicas = 3\nqueue.user = 'csf'\nqueue.password = 'client'"
    ));
    site.drain();
    assert_eq!(site.csf(&["check"]).exits(0).out, "nothing is wrong\n");
    site.raise(1, "kept");
    nodes.remove(0);
    site.drain();
    assert_eq!(site.texts("logs/mh.log"), ["Starting kept"]);
}
