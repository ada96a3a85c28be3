//! The log format, shell completions, and the files in `deploy/`. Each is checked by the program
//! that has to read it.

use crate::{assert_contains, binaries, embedded, field_texts, run_notifier};
use csf_testkit::programs::{command, tool, workspace};
use csf_testkit::{NatsClient, Process, Site, free_port, run, scratch, wait_for};
use serde_json::Value;

fn deploy_file(name: &str) -> String {
    std::fs::read_to_string(workspace().join("deploy").join(name)).unwrap()
}

#[test]
fn the_log_can_be_json_down_to_its_last_error() {
    let mut site = embedded();
    site.route(None, "FF", "/out\"side");
    site.raise(1, "x");
    let log = |site: &Site| run_notifier(site, &["--drain", "--log-format", "json"]).err;
    let good = log(&site);
    site.set("queue.url = 'amqp://x'");
    let lines: Vec<Value> = (good + &log(&site))
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        field_texts(&lines, "level"),
        ["INFO", "ERROR", "INFO", "ERROR"]
    );
    assert!(lines.iter().all(|line| line["timestamp"].is_string()));
    assert_contains(&lines[3]["message"].to_string(), "queue.url");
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
        let completion = format!(
            "COMP_WORDS=({binary} {typed}); COMP_CWORD=1; \
             $(complete -p {binary} | grep -o '_csf[_a-z]*') {binary} {typed} {binary}; \
             echo $COMPREPLY"
        );
        assert_eq!(
            run(&mut command("bash"), &format!("{script}\n{completion}")).trim(),
            offered
        );
    }
}

#[test]
fn systemd_verifies_the_unit_and_finds_it_hardened() {
    let folder = scratch();
    let unit =
        deploy_file("csf-notifier.service").replace("/usr/local/bin", binaries().to_str().unwrap());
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
    let folder = site.path("logs");
    let rules = deploy_file("logrotate.conf").replace("su csf csf", "");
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
    assert_eq!(site.texts("logs/mh.log.1"), ["Starting after"]);
    assert!(site.path("logs/mh.log.2.gz").exists());
}

#[test]
fn prometheus_reads_the_alert_rules() {
    let rules = workspace().join("deploy/alerts.yml");
    let report = run(command("promtool").args(["check", "rules"]).arg(rules), "");
    assert_contains(&report, "6 rules");
}

/// The ports of one node of a NATS cluster.
struct NodePorts {
    client: u16,
    cluster: u16,
}

/// Starts one node of a cluster with `deploy/nats.conf`, which takes its values from the
/// environment.
fn start_node(site: &Site, number: usize, ports: &[NodePorts]) -> Process {
    let NodePorts { client, cluster } = ports[number];
    let store = site.path(&format!("store{number}"));
    let mut server = tool("nats-server");
    // NATS parses each value as configuration, so the value is quoted.
    let mut set = |name: &str, value: &str| {
        server.env(format!("NATS_{name}"), format!("{value:?}"));
    };
    set("NAME", &format!("n{number}"));
    set("LISTEN", &format!("127.0.0.1:{client}"));
    set("CLUSTER_LISTEN", &format!("127.0.0.1:{cluster}"));
    set("STORE", &store.display().to_string());
    set("PASSWORD", "client");
    set("ROUTE_PASSWORD", "peer");
    for (route, peer) in (1..).zip(ports) {
        let url = format!("nats://route:peer@127.0.0.1:{}", peer.cluster);
        set(&format!("ROUTE_{route}"), &url);
    }
    server.arg("-c").arg(workspace().join("deploy/nats.conf"));
    Process::serve(&mut server, &site.path(&format!("n{number}.log")), client)
}

#[test]
fn the_nats_cluster_keeps_an_event_through_the_loss_of_a_node() {
    let mut site = embedded();
    let ports = [(); 3].map(|()| NodePorts {
        client: free_port(),
        cluster: free_port(),
    });
    let mut nodes: Vec<_> = (0..3)
        .map(|number| start_node(&site, number, &ports))
        .collect();
    let anonymous_reply = NatsClient::connect(ports[0].client)
        .unwrap()
        .request("$JS.API.INFO", b"");
    assert!(anonymous_reply.is_none(), "the server must require a login");
    let urls = ports
        .map(|node| format!("nats://127.0.0.1:{}", node.client))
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
