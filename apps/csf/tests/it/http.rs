//! The HTTP API, through curl, promtool and schemathesis.

use crate::{assert_contains, assert_lacks, embedded, field_texts, on_servers, run_notifier};
use csf_testkit::programs::{command, tool};
use csf_testkit::{
    Certificates, HttpMessage, Served, Site, event, free_port, run, suite, wait_for,
};
use serde_json::json;
use std::collections::BTreeMap;
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    what_is_answered_202_survives_a_kill,
    each_route_requires_its_scope,
    a_full_queue_answers_with_retry_after,
    metrics_count_what_happened,
    events_are_accepted_while_the_database_is_down,
    the_api_keeps_to_its_openapi_document,
}

const EVENTS: &str = "/api/v1/events";

/// Asserts that the response is a problem document with this status, whose detail contains
/// `detail`.
#[track_caller]
fn assert_problem(response: HttpMessage, status: u16, detail: &str) -> HttpMessage {
    let response = response.assert_status(status);
    assert_eq!(
        response.header("content-type"),
        Some("application/problem+json")
    );
    let document = response.json();
    assert_eq!(document["status"], status);
    assert_contains(document["detail"].as_str().unwrap(), detail);
    response
}

fn add_codes_and_profiles(site: &Site) {
    site.sql(
        "CREATE TABLE countries (code TEXT, name TEXT); \
         INSERT INTO countries VALUES ('N/A', 'Nowhere'), ('X', 'a'), ('X', 'b');",
    );
    site.csf_json(&[
        "params",
        "set",
        "publish",
        "ORDERS",
        "hostname=h",
        "ftp_type=SFTP",
        "username=u",
        "password=hunter2",
    ]);
}

fn what_is_answered_202_survives_a_kill(mut site: Site) {
    let served = site.serve();
    let token = site.bearer("raise");
    let filtered = json!({"code": 1, "severity": 1, "class": 1});
    let post = |body: String| served.post(EVENTS, &token, body);
    let one = post(format!("\u{feff}{:#}", event(1, "one")))
        .assert_status(202)
        .json();
    assert_eq!(one["outcome"], "accepted");
    let answer = post(filtered.to_string()).assert_status(202).json();
    assert_contains(answer["reason"].as_str().unwrap(), "switched off");
    for body in [
        json!([event(1, "a"), filtered, {"code": 1}]).to_string(),
        format!("{}\r\n\r\n{filtered}\nnonsense\n", event(1, "b")),
    ] {
        assert_eq!(
            field_texts(
                post(body).assert_status(202).json().as_array().unwrap(),
                "outcome"
            ),
            ["accepted", "filtered", "rejected"]
        );
    }
    assert_eq!(post("[]".into()).assert_status(202).json(), json!([]));
    assert_problem(post(String::new()), 400, "expected a JSON object");
    let braces = post(format!(
        "[ 7,{filtered:#} ,\n{} ]",
        json!({"code": 1, "severity": 1, "class": 1, "params": ["},{"]})
    ))
    .assert_status(202)
    .json();
    assert_eq!(
        field_texts(braces.as_array().unwrap(), "outcome"),
        ["rejected", "filtered", "filtered"]
    );
    for broken in ["[{", "[E,]", "[E E]", "[E] x", "[E", "[,E]"] {
        assert_problem(
            post(broken.replace('E', &event(1, "broken").to_string())),
            400,
            "not valid JSON",
        );
    }
    assert_problem(post("x\ny".into()), 400, "no event can be used");
    assert_problem(
        post(event(1, "x".repeat(300 << 10)).to_string()),
        400,
        "256 KiB",
    );
    assert_problem(
        post(format!("{}\n", event(1, "many")).repeat(10_001)),
        413,
        "10,000",
    );
    drop(served);
    site.drain();
    let mut texts = site.texts("logs/mh.log");
    texts.sort();
    assert_eq!(texts, ["Starting a", "Starting b", "Starting one"]);
    assert!(
        site.lines("logs/mh.log")
            .concat()
            .contains(one["id"].as_str().unwrap())
    );
}

fn each_route_requires_its_scope(mut site: Site) {
    add_codes_and_profiles(&site);
    let trace = format!("{EVENTS}/{}", site.raise(1, "x"));
    let served = site.serve();
    let scopes = ["raise", "read", "decode", "params", "secrets"];
    let tokens = BTreeMap::from(scopes.map(|scope| (scope, site.bearer(scope))));
    let profile = "/api/v1/params/publish/orders";
    for (path, allowed) in [
        (EVENTS, "raise"),
        (&trace, "read"),
        ("/api/v1/decode/Countries/code/N%2FA", "decode"),
        (profile, "params secrets"),
    ] {
        let call = |header: &str| {
            if path == EVENTS {
                served.post(path, header, event(1, "x"))
            } else {
                served.get(path, header)
            }
        };
        for header in [
            "Accept: */*",
            "Authorization: Bearer wrong",
            "Authorization: Basic eDp5",
        ] {
            assert_eq!(
                assert_problem(call(header), 401, "token").header("www-authenticate"),
                Some("Bearer")
            );
        }
        for (scope, token) in &tokens {
            let expected = if !allowed.contains(scope) {
                403
            } else if path == EVENTS {
                202
            } else {
                200
            };
            assert_eq!(call(token).status(), expected, "{path} as {scope}");
        }
    }
    let password_for = |scope: &str| served.get(profile, &tokens[scope]).json()["password"].clone();
    assert_eq!(password_for("params"), "********");
    assert_eq!(password_for("secrets"), "hunter2");
    let decode = |path: &str| served.get(&format!("/api/v1/decode/{path}"), &tokens["decode"]);
    assert_eq!(
        decode("mh_severity_code_table/mh_severity_sevcode/4")
            .assert_status(200)
            .json()["mh_severity_severity"],
        "Critical"
    );
    assert_problem(decode("countries/code/X"), 409, "not unique");
    for missing in [
        "countries/code/ZZ",
        "countries/nope/X",
        "pg_authid/rolname/csf",
        "public.arch_data/code/1",
        "sqlite_schema/type/table",
    ] {
        assert_problem(decode(missing), 404, "");
    }
    for private in [
        "param_publish_table/key/ORDERS",
        "PARAM_VALUES/key/x",
        "arch_data/code/1",
        "csf_tokens/name/read",
    ] {
        assert_problem(decode(private), 403, "no code table");
    }
    assert_problem(
        served.get(&format!("{EVENTS}/nonsense"), &tokens["read"]),
        400,
        "not a UUID",
    );
    assert_problem(
        served.get(
            &format!("{EVENTS}/00000000-0000-0000-0000-000000000000"),
            &tokens["read"],
        ),
        404,
        "nothing",
    );
    assert_problem(served.get("/api/v2", &tokens["read"]), 404, "no such route");
    assert_problem(served.get(EVENTS, &tokens["read"]), 405, "method");
    site.csf_json(&["token", "revoke", "read"]);
    wait_for("the refusal", || {
        served.get(&trace, &tokens["read"]).status() == 401
    });
    // The token itself is neither stored, listed nor logged.
    let kept = site.sql("SELECT * FROM csf_tokens;").concat()
        + &site.csf_json(&["token", "list"]).to_string()
        + &served.process.stop();
    assert_contains(&kept, "secrets");
    assert_lacks(&kept, tokens["secrets"].rsplit(' ').next().unwrap());
    site.csf(&["token", "create", "raise", "--scope", "read"])
        .fails_with(&["already"]);
    site.csf(&["token", "create", "x", "--scope", "all"])
        .exits(2);
}

fn a_full_queue_answers_with_retry_after(mut site: Site) {
    site.set("queue.max_messages = 1");
    site.raise(1, "fills it");
    // With no templates the formatter takes nothing.
    site.sql("ALTER TABLE mh_msgcode_table RENAME TO gone;");
    let token = site.bearer("raise");
    let served = site.serve();
    for body in [event(1, "x"), json!([event(1, "x")])] {
        assert_eq!(
            assert_problem(served.post(EVENTS, &token, body), 503, "full").header("retry-after"),
            Some("5")
        );
    }
    served.get("/healthz", "").assert_status(200);
    assert_problem(served.get("/readyz", ""), 503, "tables");
}

fn metric(served: &Served, name: &str) -> Option<f64> {
    served
        .get("/metrics", "")
        .text()
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
}

fn metrics_count_what_happened(mut site: Site) {
    site.set(&format!("smtp.url = 'smtp://127.0.0.1:{}'", free_port()));
    site.sql(
        "DELETE FROM mh_dist_trans_code_table; \
         INSERT INTO mh_dist_trans_code_table VALUES (1, NULL, 3, 2);",
    );
    let group = site.mail_group("TEAM", &["a"]);
    for (code, transport, destination) in
        [(2, "EM", group), (3, "EM", group), (4, "FF", "/outside")]
    {
        site.route(Some(code), transport, destination);
    }
    site.csf_json(&[
        "silence", "add", "--code", "3", "--for", "1h", "--reason", "r",
    ]);
    let token = site.bearer("raise");
    let served = site.serve();
    wait_for("readiness", || served.get("/readyz", "").status() == 200);
    let mut events = Vec::from([1, 1, 2, 3, 4, 5].map(|code| event(code, "x")));
    events.push(json!({"code": 1, "severity": 1, "class": 1}));
    served
        .post(EVENTS, &token, json!(events))
        .assert_status(202);
    for (name, value) in [
        ("events_accepted_total", 6.0),
        ("events_filtered_total", 1.0),
        ("events_unrouted_total", 1.0),
        (r#"lane_delivered_total{lane="FF/CS"}"#, 2.0),
        (
            r#"delivery_latency_seconds_bucket{lane="FF/CS",le="+Inf"}"#,
            2.0,
        ),
        (r#"lane_silenced_total{lane="EM/D101"}"#, 1.0),
        (r#"lane_dead_total{lane="FF/D102"}"#, 1.0),
        (r#"lane_depth{lane="EM/D100"}"#, 1.0),
        ("dead_letters", 1.0),
    ] {
        wait_for(name, || {
            metric(&served, &format!("csf_{name}")) == Some(value)
        });
    }
    for name in ["lane_retried_total", "lane_oldest_age_seconds"] {
        wait_for(name, || {
            metric(&served, &format!(r#"csf_{name}{{lane="EM/D100"}}"#)) >= Some(1.0)
        });
    }
    let page = served.get("/metrics", "").text();
    run(command("promtool").args(["check", "metrics"]), &page);
    let rules =
        std::fs::read_to_string(csf_testkit::programs::workspace().join("deploy/alerts.yml"))
            .unwrap();
    for name in rules
        .split(|character: char| !character.is_ascii_lowercase() && character != '_')
        .filter(|word| word.starts_with("csf_"))
    {
        assert!(
            page.contains(&format!("# TYPE {name} ")),
            "the alert rules use {name}"
        );
    }
    if let Some(nats) = &mut site.nats {
        nats.kill();
        wait_for("the outage", || {
            served.get("/readyz", "").status() == 503
                && metric(&served, "csf_queue_up") == Some(0.0)
        });
        served
            .post(EVENTS, &token, event(1, "spooled"))
            .assert_status(202);
    }
}

fn events_are_accepted_while_the_database_is_down(mut site: Site) {
    let token = site.bearer("raise");
    let first = site.serve();
    wait_for("the tables", || first.get("/readyz", "").status() == 200);
    first.process.stop();
    site.database.go_down();
    let served = site.serve();
    served
        .post(EVENTS, &token, event(1, "x"))
        .assert_status(202);
    assert_problem(
        served.post(EVENTS, "Authorization: Bearer new", event(1, "x")),
        503,
        "cannot be read",
    );
    wait_for("the line", || site.texts("logs/mh.log") == ["Starting x"]);
}

fn the_api_keeps_to_its_openapi_document(mut site: Site) {
    add_codes_and_profiles(&site);
    site.csf(&["run", "load", "--", "false"]).exits(1);
    let token = site.bearer("raise,read,decode,params,jobs");
    let served = site.serve();
    wait_for("readiness", || served.get("/readyz", "").status() == 200);
    let mut schemathesis = tool("schemathesis");
    schemathesis.current_dir(site.path("")).args([
        "run",
        &format!("{}/api/v1/openapi.json", served.url),
        "--url",
        &served.url,
    ]);
    schemathesis.args([
        "--header",
        &token,
        "--seed",
        "1",
        "--max-examples",
        "25",
        "--generation-database",
        "none",
        "--checks",
        "all",
    ]);
    // No schema can know a site's severities, and an array with one bad event among good ones is
    // answered 202.
    schemathesis.args([
        "--exclude-checks",
        "positive_data_acceptance,negative_data_rejection",
        "--suppress-health-check",
        "all",
    ]);
    Site::run(&mut schemathesis, "").exits(0);
}

#[test]
fn bodies_time_and_connections_are_limited() {
    let mut site = embedded();
    site.set("http.max_body_mib = 1\nhttp.timeout = '2s'\nhttp.max_connections = 2");
    let token = site.bearer("raise");
    let served = site.serve();
    let send = |text: &str| {
        let mut stream = TcpStream::connect(("127.0.0.1", served.port)).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        BufReader::new(stream)
    };
    let post = |rest: &str| {
        HttpMessage::read(&mut send(&format!(
            "POST {EVENTS} HTTP/1.1\r\nHost: x\r\n{token}\r\n{rest}"
        )))
        .unwrap()
    };
    assert_problem(post("Content-Length: 1048577\r\n\r\n"), 413, "1 MiB");
    // This client sends its whole body before it reads, as Python's does.
    let body = " ".repeat(20 << 20);
    assert_problem(
        post(&format!("Content-Length: {}\r\n\r\n{body}", body.len())),
        413,
        "1 MiB",
    );
    assert_problem(
        post(&format!(
            "Transfer-Encoding: chunked\r\n\r\n100001\r\n{}",
            " ".repeat(0x10_0001)
        )),
        413,
        "1 MiB",
    );
    assert_problem(post("Content-Length: 10\r\n\r\n{"), 503, "http.timeout");
    let started = std::time::Instant::now();
    let idle_connections = [send("GET /hea"), send("")];
    let answer = HttpMessage::read(&mut send("GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"))
        .unwrap()
        .assert_status(200);
    assert!(
        (answer.at - started).as_secs() >= 2,
        "a third connection is served only once an idle one has been closed"
    );
    for mut connection in idle_connections {
        connection.read_to_end(&mut Vec::new()).unwrap();
    }
}

#[test]
fn the_server_speaks_tls_and_says_why_it_cannot_listen() {
    let certificates = Certificates::generate();
    let mut site = embedded();
    site.set(&format!(
        "http.cert_file = '{}'\nhttp.key_file = '{}'",
        certificates.certificate.display(),
        certificates.key.display()
    ));
    let mut served = site.serve();
    served.options = vec![
        "--cacert".into(),
        certificates.authority.display().to_string(),
    ];
    assert!(served.url.starts_with("https"));
    assert_eq!(served.get("/healthz", "").assert_status(200).text(), "ok\n");
    run_notifier(&site, &[]).fails_with(&["cannot listen", "in use"]);
    site.drain();
    site.set("http.key_file = 'arch.toml'");
    run_notifier(&site, &[]).fails_with(&["http.key_file", "PEM"]);
}
