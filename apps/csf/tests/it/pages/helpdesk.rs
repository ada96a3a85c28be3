//! The two halves of the helpdesk, case logging and case management, in one process and in two.

use super::{assert_refused, assert_shows, log_case, serve};
use crate::{assert_contains, assert_lacks, embedded, on_servers};
use csf_testkit::{Site, event, suite, wait_for};
use serde_json::json;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    each_half_catches_up_with_the_other,
    repeats_add_nothing_and_races_lose_nothing,
    a_history_is_in_order_however_it_arrives,
    events_open_cases_and_open_cases_escalate,
    cases_are_private_paged_and_searchable,
    typed_text_outlasts_an_outage_and_a_login,
    only_the_logging_half_gives_out_ids,
}

fn each_half_catches_up_with_the_other(mut site: Site) {
    site.set("helpdesk.case_management = false");
    let logging = serve(&mut site);
    assert_eq!(log_case(&logging.sign_in("user"), "first", ""), 10001);
    assert_eq!(log_case(&logging.sign_in("user"), "second", ""), 10002);
    assert_shows(
        &logging.sign_in("user").page("/user/cases/10001"),
        &["Berlin", "first", "on its way"],
    );
    logging
        .sign_in("system")
        .get("/system/cases")
        .assert_status(404);
    wait_for("the requests", || site.depth("requestQueue") == 2);
    drop(logging);

    site.set("helpdesk.case_management = true\nhelpdesk.case_logging = false");
    let management = site.serve();
    let assistant = management.sign_in("system");
    assistant.wait_for("/system/cases", "first");
    for (status, comment) in [("pending", "looking"), ("closed", "fixed")] {
        assistant
            .post(
                "/system/cases/10001",
                &[("status", status), ("comment", comment)],
            )
            .assert_status(303);
    }
    assert_lacks(&assistant.wait_for("/system/cases", "second"), "10001");
    assert_shows(
        &assistant.page("/system/cases/10001"),
        &[
            "History",
            ">open<",
            ">pending<",
            "looking",
            ">closed<",
            "fixed",
        ],
    );
    wait_for("the responses", || site.depth("responseQueue") == 4);
    drop(management);

    site.set("helpdesk.case_management = false\nhelpdesk.case_logging = true");
    site.drain();
    let logging = site.serve();
    let user = logging.sign_in("user");
    assert_shows(
        &user.page("/user/cases?id=10001"),
        &[
            "10001",
            ">closed<",
            "Front desk",
            "Berlin",
            "first",
            ">open<",
            ">pending<",
            "looking",
            ">closed<",
            "fixed",
        ],
    );
    site.sql("DELETE FROM help_requests;");
    assert_eq!(log_case(&user, "third", ""), 10003);
}

/// Runs `work` on eight threads at once, and gives each its number.
fn concurrently(work: impl Fn(usize) + Sync) {
    let work = &work;
    std::thread::scope(|scope| {
        for number in 0..8 {
            scope.spawn(move || work(number));
        }
    });
}

fn repeats_add_nothing_and_races_lose_nothing(mut site: Site) {
    let servers = [serve(&mut site), site.serve()];
    let users = servers.each_ref().map(|served| served.sign_in("user"));
    let assistants = servers.each_ref().map(|served| served.sign_in("system"));
    concurrently(|number| {
        let id = log_case(&users[number % 2], "clicked twice", "one form");
        assert_eq!(id, 10001);
    });
    concurrently(|number| {
        log_case(&users[number % 2], "the same words, with no key", "");
    });
    assistants[0].wait_for("/system/cases", "10001");
    // Each comment is sent twice, once to each server.
    concurrently(|number| {
        let comment = format!("remark {}", number / 2);
        let fields = [("status", "pending"), ("comment", &comment), ("key", "k")];
        assistants[number % 2]
            .post("/system/cases/10001", &fields)
            .assert_status(303);
    });
    let request = json!({
        "id": 10001,
        "name": "x",
        "location": "Paris",
        "description": "x",
        "opened": "2026-01-02T03:04:05Z",
    });
    site.csf_json(&["queue", "send", "requestQueue", &request.to_string()]);
    drop(servers);
    site.drain();
    assert_eq!(
        site.sql("SELECT min(id), max(id), count(*) FROM help_cases WHERE location = 'Berlin';"),
        ["10001|10009|9"]
    );
    for table in ["help_entries", "help_responses"] {
        assert_eq!(
            site.sql(&format!(
                "SELECT count(*), max(number), count(DISTINCT comment) FROM {table} \
                 WHERE case_id = 10001;"
            )),
            ["5|5|5"]
        );
    }
}

fn a_history_is_in_order_however_it_arrives(mut site: Site) {
    site.set("helpdesk.case_management = false");
    let served = serve(&mut site);
    let user = served.sign_in("user");
    log_case(&user, "one", "");
    site.csf_json(&["queue", "send", "responseQueue", "not a response"]);
    for (number, status) in [(3, "closed"), (1, "open"), (3, "closed"), (2, "pending")] {
        let response = json!({
            "id": 10001,
            "number": number,
            "status": status,
            "comment": format!("entry {number}"),
            "time": "2026-01-02T03:04:05Z",
        });
        site.csf_json(&["queue", "send", "responseQueue", &response.to_string()]);
    }
    wait_for("every response", || site.depth("responseQueue") == 0);
    let page = user.page("/user/cases/10001");
    assert_shows(
        &page,
        &[
            ">closed<",
            "History",
            "2026-01-02 03:04:05",
            "entry 1",
            "entry 2",
            "entry 3",
        ],
    );
    assert_eq!(page.matches("entry 3").count(), 1);
    assert_eq!(site.depth("responseQueue.dead"), 1);
}

fn events_open_cases_and_open_cases_escalate(mut site: Site) {
    site.route(Some(1), "CASE", "zurich");
    site.route(Some(12), "FF", "logs/escalated.log");
    site.route(Some(2), "CASE", "Atlantis");
    let mut repeated = event(1, "two");
    repeated["id"] = "0190a1b2-c3d4-7e5f-8a9b-0c1d2e3f4a5b".into();
    let mut elsewhere = event(1, "elsewhere");
    elsewhere["source"] = "other".into();
    site.raise_all([
        event(1, "one"),
        repeated.clone(),
        repeated,
        elsewhere,
        event(2, "lost"),
    ]);
    site.drain();
    assert_eq!(
        site.sql("SELECT id, name, location, entries FROM help_cases ORDER BY 1;"),
        [
            "10001|Critical 0001 tests|Zurich|2",
            "10002|Critical 0001 other|Zurich|1"
        ]
    );
    assert_contains(
        site.dead_letters()[0]["error"].as_str().unwrap(),
        "\"Atlantis\" is not one of Berlin, London, Paris, Zurich",
    );

    let served = serve(&mut site);
    served
        .sign_in("system")
        .post("/system/cases/10001", &[("status", "closed")])
        .assert_status(303);
    wait_for("logging to hear of it", || {
        site.sql("SELECT status FROM help_requests WHERE id = 10001;") == ["closed"]
    });
    site.raise_all([event(1, "again")]);
    served
        .sign_in("system")
        .wait_for("/system/cases/10003", "Starting again");
    served
        .sign_in("system")
        .post("/system/cases/10003", &[("status", "pending")])
        .assert_status(303);
    served.process.stop();
    assert!(site.lines("logs/escalated.log").is_empty());

    site.set("helpdesk.escalate_after = '200ms'");
    let servers = [site.serve(), site.serve()];
    wait_for("the escalation", || {
        site.sql("SELECT count(*) FROM help_cases WHERE waits_at IS NOT NULL;") == ["0"]
    });
    for served in servers {
        served.process.stop();
    }
    site.drain();
    let escalated = site.lines("logs/escalated.log");
    assert_eq!(
        escalated
            .iter()
            .filter(|line| line.contains(" 0012 "))
            .count(),
        1
    );
    assert_shows(
        &escalated[0],
        &[
            "Critical",
            "helpdesk/Zurich",
            "Case 10002 in Zurich has been open since",
            "Starting elsewhere",
        ],
    );
}

fn cases_are_private_paged_and_searchable(mut site: Site) {
    site.add_user("other", "user");
    let served = serve(&mut site);
    let user = served.sign_in("user");
    let other = served.sign_in("other");
    let assistant = served.sign_in("system");
    assert_refused(
        user.post(
            "/user/cases",
            &[
                ("name", "Kept"),
                ("location", "Paris"),
                ("description", " "),
            ],
        ),
        400,
        &[
            "description must not be empty",
            "value=\"Kept\"",
            "\"Paris\" selected",
        ],
    );
    assert_refused(
        user.post(
            "/user/cases",
            &[("name", "n"), ("location", "Rome"), ("description", "Kept")],
        ),
        400,
        &["not one of Berlin", "Kept</textarea>"],
    );
    assert_refused(
        user.post(
            "/user/cases",
            &[
                ("name", &"n".repeat(201)),
                ("location", "Paris"),
                ("description", "d"),
            ],
        ),
        400,
        &["may have 200"],
    );
    log_case(&user, "ÜBER 100% \0 sure", "");
    for number in 0..51 {
        log_case(&other, &format!("toner {number}"), "");
    }
    for address in [
        "/user/cases/10001",
        "/user/cases?id=10001",
        "/user/cases/99999999999999999999",
    ] {
        assert_lacks(&other.get(address).assert_status(404).text(), "sure");
    }
    assert_lacks(&user.page("/user/cases"), "toner");
    assert_contains(&other.page("/user/cases?before=10003"), "toner 0");
    wait_for("every case", || {
        site.sql("SELECT count(*) FROM help_cases;") == ["52"]
    });
    let found = |query: &str| {
        assistant
            .page(&format!("/system/cases?{query}"))
            .matches("href=\"/system/cases/")
            .count()
    };
    assert_eq!(found(""), 50);
    assert_eq!(found("before=10003"), 2);
    assert_eq!(found("q=%C3%BCber+berlin"), 1);
    assert_eq!(found("q=%25"), 1);
    assert_eq!(found("q=toner_"), 0);
    assert_eq!(found("q=10052"), 1);
    assert_eq!(found("q=%00"), usize::from(site.database.is_postgres()));
    assert_shows(
        &assistant.page("/system/cases?q=toner"),
        &["q=toner&#38;before=10003"],
    );
    assert_refused(
        assistant.post(
            "/system/cases/10001",
            &[("status", "open"), ("comment", "Kept")],
        ),
        400,
        &["pending or closed", "Kept</textarea>"],
    );
    assistant
        .post("/system/cases/10002", &[("status", "closed")])
        .assert_status(303);
    log_case(&user, "the same as 10002", "");
    assert_shows(
        &assistant.wait_for("/system/cases?q=10002", "the same as"),
        &[">closed<", "the same as"],
    );
    assistant
        .post("/system/cases/20000", &[("status", "closed")])
        .assert_status(404);
}

fn typed_text_outlasts_an_outage_and_a_login(mut site: Site) {
    let served = serve(&mut site);
    let user = served.sign_in("user");
    let fields = [
        ("name", "n"),
        ("location", "Paris"),
        ("description", "<b>Long\nand careful"),
        ("password", "hunter2"),
    ];
    site.database.go_down();
    for (visitor, is_signed_in) in [(user, true), (served.anonymous(), false)] {
        let answer = visitor.post("/user/cases", &fields);
        if is_signed_in {
            assert!(answer.status() >= 404, "{}", answer.status());
        } else {
            assert_eq!(answer.status(), 401);
        }
        assert_lacks(&answer.text(), "hunter2");
        assert_shows(
            &answer.text(),
            &[
                "action=\"/user/cases\"",
                "b&#62;Long\nand careful</textarea>",
                "Send it again",
            ],
        );
    }
}

fn only_the_logging_half_gives_out_ids(mut site: Site) {
    site.set("helpdesk.case_logging = false");
    site.route(Some(1), "CASE", "Paris");
    site.raise(1, "x");
    let management = site.notifier(&[]);
    wait_for("the refusal", || {
        management.log().contains("another process")
    });
    assert_eq!(site.sql("SELECT count(*) FROM help_counter;"), ["0"]);
    management.stop();
    site.set("helpdesk.case_logging = true");
    site.drain();
    assert_eq!(site.sql("SELECT id FROM help_cases;"), ["10001"]);
}
