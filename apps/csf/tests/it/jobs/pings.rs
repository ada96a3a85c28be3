//! The ping routes, through `curl`, and the jobs in the API and the metrics.

use super::{apply_jobs, codes_of, events_of, state_of};
use crate::{assert_contains, assert_lacks, embedded, field_text, field_texts, on_servers};
use csf_testkit::programs::command;
use csf_testkit::{Site, suite, wait_for};

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    pings_follow_the_protocol_of_healthchecks,
    the_api_and_the_metrics_show_and_change_jobs,
}

const RID: &str = "rid=728b3763-ea80-4113-9fc0-f49b3adf226a";

fn pings_follow_the_protocol_of_healthchecks(mut site: Site) {
    apply_jobs(&site, "[jobs.load]\n");
    let bearer = site.bearer("ping");
    let token = bearer.rsplit(' ').next().unwrap();
    let reader = site.bearer("read");
    let served = site.serve();
    let ping = |path: &str| served.get(&format!("/ping/{token}/{path}"), "");

    assert_eq!(
        ping(&format!("load/start?{RID}")).assert_status(200).text(),
        "OK"
    );
    wait_for("the start", || state_of(&site, "load") == "running");
    let body = "x".repeat(99_990) + "\0the end" + &"y".repeat(500_000);
    for _ in 0..2 {
        let answer = served
            .post(&format!("/ping/{token}/load/7?{RID}"), "", &body)
            .assert_status(200);
        assert_eq!(answer.header("ping-body-limit"), Some("100000"));
    }
    served
        .post(&format!("/ping/{token}/load/log?{RID}"), "", "a note")
        .assert_status(200);
    ping("load/fail").assert_status(200);
    let head = csf_testkit::run(
        command("curl").args([
            "-fsSI",
            "--noproxy",
            "*",
            &format!("{}/ping/{token}/LOAD", served.url),
        ]),
        "",
    );
    assert_contains(&head, "200 OK");
    wait_for("the events", || codes_of(&site, "load") == [20, 20, -20]);
    let text = field_text(&events_of(&site, "load")[0], "text");
    assert_contains(&text, "(exit status 7)");
    assert!(text.ends_with("the endyy"), "{text}");
    let runs = site.csf_json(&["job", "show", "load"])["runs"].clone();
    assert_eq!(
        field_texts(runs.as_array().unwrap(), "outcome"),
        ["ok", "failed", "log", "failed"]
    );
    assert!(runs[3]["duration_ms"].is_u64());

    for (path, status) in [
        ("new", 404),
        ("new/start?create=1", 201),
        ("new?create=1", 200),
        ("new/", 200),
        ("new/256", 400),
        ("new?rid=1", 400),
        ("a%00", 400),
    ] {
        assert_lacks(&ping(path).assert_status(status).text(), token);
    }
    served.get("/ping/wrong/load", "").assert_status(401);
    served
        .get(
            &format!("/ping/{}/load", reader.rsplit(' ').next().unwrap()),
            "",
        )
        .assert_status(403);
    served.get("/api/v1/jobs", &bearer).assert_status(403);
    served
        .post("/api/v1/events", &bearer, "{}")
        .assert_status(403);
    assert_lacks(&served.process.log(), token);
}

fn the_api_and_the_metrics_show_and_change_jobs(mut site: Site) {
    site.csf(&["run", "a \"b\"", "--schedule", "@yearly", "--", "true"])
        .exits(0);
    site.drain();
    let reader = site.bearer("read");
    let manager = site.bearer("jobs");
    let served = site.serve();
    let path = "/api/v1/jobs/a%20%22b%22";
    assert_eq!(
        served.get("/api/v1/jobs", &reader).json(),
        site.csf_json(&["job", "list"])
    );
    assert_eq!(served.get(path, &reader).json()["runs"][0]["outcome"], "ok");

    let metrics = served.get("/metrics", "").text();
    assert_contains(&metrics, r#"csf_job_state{name="a \"b\"",state="ok"} 1"#);
    assert_contains(&metrics, "csf_job_next_due_timestamp_seconds{");
    csf_testkit::run(command("promtool").args(["check", "metrics"]), &metrics);

    served
        .post(&format!("{path}/pause"), &reader, "")
        .assert_status(403);
    assert_eq!(
        served.post(&format!("{path}/pause"), &manager, "").json()["state"],
        "paused"
    );
    assert_eq!(
        served.post(&format!("{path}/resume"), &manager, "").json()["state"],
        "ok"
    );
    served
        .curl(path, &["-X", "DELETE", "-H", &manager], "")
        .assert_status(204);
    served.get(path, &manager).assert_status(404);
}
