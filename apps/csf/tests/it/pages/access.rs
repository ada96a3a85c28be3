//! Access control for the pages: groups, logins, cross-site requests, and the escaping of markup.

use super::{assert_refused, assert_shows, log_case, serve};
use crate::{assert_contains, assert_lacks, embedded, on_servers};
use csf_testkit::programs::workspace;
use csf_testkit::{Certificates, PASSWORD, Site, suite, wait_for};
use serde_json::json;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    each_route_is_for_its_group_alone,
    markup_in_any_field_stays_text,
    a_login_ends_when_it_should,
}

/// Each route's method, an address that it serves, and the status that a member of its group gets
/// for an empty request.
const ROUTES: [(&str, &str, u16); 41] = [
    ("GET", "/user", 303),
    ("GET", "/user/cases", 200),
    ("POST", "/user/cases", 400),
    ("GET", "/user/cases/10001", 200),
    ("GET", "/user/nothing", 404),
    ("GET", "/system", 303),
    ("GET", "/system/cases", 200),
    ("GET", "/system/cases/10001", 200),
    ("POST", "/system/cases/10001", 400),
    ("GET", "/console", 200),
    ("GET", "/console/events", 200),
    ("GET", "/console/events/x", 404),
    ("GET", "/console/dead", 200),
    ("POST", "/console/dead/replay", 400),
    ("GET", "/console/dead/18446744073709551615", 404),
    ("GET", "/console/queues", 200),
    ("GET", "/console/queues/MH_Queue", 200),
    ("GET", "/console/jobs", 200),
    ("GET", "/console/jobs/show", 404),
    ("POST", "/console/jobs/show", 404),
    ("GET", "/console/silences", 200),
    ("POST", "/console/silences", 400),
    ("POST", "/console/silences/1/end", 404),
    ("GET", "/console/teams", 200),
    ("GET", "/console/teams/edit", 200),
    ("POST", "/console/teams/edit", 400),
    ("GET", "/console/routes", 200),
    ("GET", "/console/routes/edit", 200),
    ("POST", "/console/routes/edit", 400),
    ("GET", "/console/explain", 200),
    ("GET", "/console/tables", 200),
    ("GET", "/console/tables/help_locations", 200),
    ("GET", "/console/tables/help_locations/row", 200),
    ("POST", "/console/tables/help_locations/row", 400),
    ("GET", "/console/tables/help_locations/export", 200),
    ("GET", "/console/import", 200),
    ("POST", "/console/import", 400),
    ("GET", "/console/profiles/publish", 200),
    ("POST", "/console/profiles/publish", 400),
    ("GET", "/console/audit", 200),
    ("GET", "/console/nothing", 404),
];

/// Returns true if a router's pattern, such as `/cases/{id}`, matches an address. The pattern lacks
/// the first segment of the address, under which the router is nested.
fn pattern_matches(pattern: &str, address: &str) -> bool {
    let expected: Vec<_> = pattern.split_terminator('/').skip(1).collect();
    let actual: Vec<_> = address.split('/').skip(2).collect();
    actual.len() == expected.len()
        && std::iter::zip(actual, expected)
            .all(|(actual, expected)| actual == expected || expected.starts_with('{'))
}

#[test]
fn the_list_of_routes_is_complete() {
    for file in ["cases.rs", "console/mod.rs"] {
        let path = workspace().join("apps/csf-web/src/pages").join(file);
        let source = std::fs::read_to_string(path).unwrap();
        assert!(
            source.contains(".route("),
            "{file} no longer has the routes"
        );
        for registration in source.split(".route(").skip(1) {
            let (_, from_pattern) = registration.split_once('"').unwrap();
            let (pattern, after_pattern) = from_pattern.split_once('"').unwrap();
            let handlers = after_pattern.split("\n}").next().unwrap();
            for (method, handler) in [("GET", "get("), ("POST", "post(")] {
                if handlers.contains(handler) {
                    let is_listed = ROUTES.iter().any(|(listed_method, address, _)| {
                        *listed_method == method && pattern_matches(pattern, address)
                    });
                    assert!(is_listed, "{method} {pattern} is not tested");
                }
            }
        }
    }
}

fn each_route_is_for_its_group_alone(mut site: Site) {
    let served = serve(&mut site);
    let user = served.sign_in("user");
    let assistant = served.sign_in("system");
    let admin = served.sign_in("admin");
    let anonymous = served.anonymous();
    let visitors = [
        ("/user", &user),
        ("/system", &assistant),
        ("/console", &admin),
        ("nobody", &anonymous),
    ];
    log_case(&user, "one", "");
    assistant.wait_for("/system/cases", "10001");
    for (method, address, status) in ROUTES {
        for (home, visitor) in &visitors {
            let answer = if method == "GET" {
                visitor.get(address)
            } else {
                visitor.post(address, &[])
            };
            let expected = if *home == "nobody" {
                303
            } else if address.starts_with(home) {
                status
            } else {
                403
            };
            assert_eq!(
                answer.status(),
                expected,
                "{method} {address} for {home}: {}",
                answer.text()
            );
            assert_eq!(
                answer
                    .header("location")
                    .is_some_and(|to| to.starts_with("/login")),
                *home == "nobody"
            );
            assert!(
                answer
                    .header("content-security-policy")
                    .unwrap()
                    .starts_with("default-src 'none'")
            );
            if method == "POST" {
                assert_refused(
                    visitor.post_with(address, &["Origin: http://elsewhere.example"], &[]),
                    403,
                    &["another site"],
                );
            }
        }
    }
    for (home, visitor) in &visitors {
        let expected = if *home == "nobody" { "/login" } else { home };
        let redirect = visitor.get("/").assert_status(303);
        assert!(redirect.header("location").unwrap().starts_with(expected));
        for public_address in ["/login", "/assets/style.css", "/assets/icon.svg"] {
            visitor.page(public_address);
        }
    }
    let catalogue = if site.database.is_postgres() {
        "pg_shadow"
    } else {
        "sqlite_schema"
    };
    for table in [
        "csf_users",
        "CSF_LOGINS",
        "csf_tokens",
        "csf_audit",
        "help_cases",
        "main.csf_users",
        catalogue,
    ] {
        admin
            .get(&format!("/console/tables/{table}/export"))
            .assert_status(404);
        let file = "name,hash,user_groups\nx,y,admin";
        let import = admin.upload("/console/import", &[("table", table)], file);
        assert_ne!(import.status(), 200, "{table}");
    }
    for (_, visitor) in &visitors {
        visitor.post("/logout", &[]).assert_status(303);
        assert_eq!(visitor.get("/").header("location"), Some("/login"));
    }
}

const MARKUP: &str = "</textarea>\"'><script>alert(1)</script>&lt;";
const URL_ENCODED_MARKUP: &str =
    "%3C%2Ftextarea%3E%22%27%3E%3Cscript%3Ealert(1)%3C%2Fscript%3E%26lt%3B";

fn markup_in_any_field_stays_text(mut site: Site) {
    site.add_user(MARKUP, "user,system,admin");
    site.route(Some(1), "HTTP", &MARKUP.replace('\'', "''"));
    let served = site.serve();
    let visitor = served.sign_in(MARKUP);
    let markup_in =
        |names: &[&'static str]| Vec::from_iter(names.iter().map(|name| (*name, MARKUP)));
    visitor
        .post(
            "/console/tables/help_locations/row",
            &markup_in(&["cell.name"]),
        )
        .assert_status(303);
    visitor
        .post(
            "/user/cases",
            &markup_in(&["name", "location", "description", "key"]),
        )
        .assert_status(303);
    visitor.wait_for("/system/cases", "10001");
    visitor
        .post(
            "/system/cases/10001",
            &[("status", "pending"), ("comment", MARKUP)],
        )
        .assert_status(303);
    visitor
        .post(
            "/console/silences",
            &[
                ("source", MARKUP),
                ("reason", MARKUP),
                ("for", "1h"),
                ("code", "2"),
            ],
        )
        .assert_status(303);
    visitor
        .post(
            "/console/profiles/publish",
            &[
                markup_in(&["key", "username", "post_file_name"]),
                vec![("hostname", "h"), ("ftp_type", "FTP")],
            ]
            .concat(),
        )
        .assert_status(303);
    site.raise_all([json!({
        "code": 1,
        "severity": 4,
        "class": 3,
        "event_type": MARKUP,
        "source": MARKUP,
        "params": [MARKUP],
    })]);
    site.csf_json(&["queue", "send", "other", MARKUP]);
    visitor.wait_for("/console/events", "Starting");
    visitor.wait_for("/console/dead", "Starting");
    visitor.wait_for("/console/queues", "other");
    visitor.wait_for("/user/cases/10001", "pending");
    let dead_letter = site.dead_letters().remove(0);
    // Each `@` stands for the markup.
    let addresses = [
        "/user/cases",
        "/user/cases/10001",
        "/system/cases",
        "/system/cases/10001",
        "/system/cases?q=@",
        "/user/cases?id=@",
        "/console",
        "/console/events",
        "/console/events?q=@&source=@",
        "/console/events?code=@",
        "/console/dead",
        "/console/dead?lane=@",
        "/console/queues/other",
        "/console/silences",
        "/console/explain?code=1&severity=4&class=3&source=@&params=@",
        "/console/tables/help_locations",
        "/console/tables/help_locations?q=@",
        "/console/tables/notif_distr_matrix",
        "/console/tables/param_publish_table",
        "/console/profiles/publish?row=@",
        "/console/import?table=@",
        "/console/audit",
        &format!("/console/dead/{}", dead_letter["id"]),
        &format!(
            "/console/events/{}",
            dead_letter["event_id"].as_str().unwrap()
        ),
    ];
    let mut answers = Vec::new();
    for address in addresses {
        answers.push(visitor.get(&address.replace('@', URL_ENCODED_MARKUP)));
    }
    answers.extend([
        visitor.upload(
            "/console/import",
            &[("table", "marks"), ("key", "a")],
            "a,<script>alert(1)\n<script>alert(1),b",
        ),
        visitor.get("/console/tables/marks"),
        visitor
            .post("/system/cases/10001", &markup_in(&["status", "comment"]))
            .assert_status(400),
        visitor
            .post(
                "/console/tables/mh_msgcode_table/row",
                &markup_in(&["cell.mh_msgcode_msgcode", "cell.mh_msg"]),
            )
            .assert_status(400),
        served
            .anonymous()
            .post("/login", &markup_in(&["username", "password", "next"]))
            .assert_status(401),
    ]);
    for (number, html) in answers.iter().map(|answer| answer.text()).enumerate() {
        let (_, main) = html.split_once("<main").unwrap();
        assert!(main.contains("alert(1)"), "page {number}: {html}");
        assert!(!html.contains("<script"), "page {number}: {html}");
        assert!(!html.contains("\"'>"), "page {number}: {html}");
    }
}

fn a_login_ends_when_it_should(mut site: Site) {
    site.set("http.login_lifetime = '1h'");
    let served = site.serve();
    assert_shows(&served.anonymous().page("/login"), &["csf user add"]);
    site.csf_with(
        &["user", "add", "a", "--group", "user", "--password-stdin"],
        "short\n",
    )
    .fails_with(&["8 to 1,000"]);
    let made = site.csf_json(&["user", "add", "One", "--group", "user", "--group", "admin"]);
    served
        .anonymous()
        .post(
            "/login",
            &[
                ("username", "ONE"),
                ("password", made["password"].as_str().unwrap()),
            ],
        )
        .assert_status(303);
    site.csf(&["user", "add", "one", "--group", "user"])
        .fails_with(&["already"]);
    assert_eq!(
        site.csf_json(&["user", "list"]),
        json!([{"name": "one", "groups": ["user", "admin"]}])
    );
    assert!(site.sql("SELECT hash FROM csf_users;")[0].starts_with("$argon2id$"));
    let set_password = || {
        let input = format!("{PASSWORD}\r\n");
        site.csf_with(&["user", "passwd", "one", "--password-stdin"], input)
            .exits(0);
    };
    let expire_logins = || {
        site.sql("UPDATE csf_logins SET expires_at = '2020-01-01T00:00:00.000000Z';");
    };
    let remove_user = || {
        site.csf_json(&["user", "remove", "one"]);
    };
    set_password();
    let ways_to_end_a_login: [&dyn Fn(); 3] = [&set_password, &expire_logins, &remove_user];
    for end_login in ways_to_end_a_login {
        let one = served.sign_in("one");
        assert_contains(&one.page("/console/audit"), "My cases");
        let stored_logins = site.sql("SELECT * FROM csf_logins;").concat();
        assert_lacks(&stored_logins, &one.cookie[20..]);
        end_login();
        assert_eq!(
            one.get("/console/audit").header("location"),
            Some("/login?next=%2Fconsole%2Faudit")
        );
    }
    site.csf(&["user", "remove", "one"])
        .fails_with(&["no user one"]);
}

#[test]
fn guesses_are_throttled_and_a_post_must_come_from_the_same_origin() {
    let mut site = embedded();
    let served = serve(&mut site);
    let attempt = |name, password, headers: &[&str], next| {
        served.anonymous().post_with(
            "/login",
            headers,
            &[("username", name), ("password", password), ("next", next)],
        )
    };
    for name in ["user", "unknown"] {
        for _ in 0..5 {
            let answer = attempt(name, "a wrong guess", &[], "");
            assert_refused(answer, 401, &["name or the password is wrong", name]);
        }
        assert!(
            attempt(name, PASSWORD, &[], "")
                .assert_status(429)
                .header("retry-after")
                .is_some()
        );
    }
    let same_origin = format!("Origin: {}", served.url);
    for (header, status) in [
        (same_origin.as_str(), 303),
        ("Sec-Fetch-Site: same-origin", 303),
        ("Sec-Fetch-Site: same-site", 403),
        ("Origin: null", 403),
        ("Referer: http://127.0.0.1:1/", 403),
    ] {
        attempt("admin", PASSWORD, &[header], "").assert_status(status);
    }
    for (next, to) in [
        ("/console/dead?code=1", "/console/dead?code=1"),
        ("//elsewhere.example", "/"),
        ("/console\r\nX: y", "/"),
    ] {
        let answer = attempt("admin", PASSWORD, &[], next);
        assert_eq!(answer.header("location"), Some(to));
        assert!(
            answer
                .header("set-cookie")
                .unwrap()
                .ends_with("Max-Age=43200; HttpOnly; SameSite=Lax")
        );
    }
    wait_for("the log", || {
        served
            .process
            .log()
            .contains("wrong password was given for user")
    });
    assert_lacks(&served.process.log(), "guess");
    assert!(!served.process.log().contains(PASSWORD));
}

#[test]
fn the_cookie_is_secure_under_tls_or_by_setting() {
    let certificates = Certificates::generate();
    let tls = format!(
        "http.cert_file = '{}'\nhttp.key_file = '{}'",
        certificates.certificate.display(),
        certificates.key.display()
    );
    for settings in ["http.secure_cookies = true", &tls] {
        let mut site = embedded();
        site.set(settings);
        let mut served = serve(&mut site);
        served.options = vec![
            "--cacert".into(),
            certificates.authority.display().to_string(),
        ];
        let answer = served
            .anonymous()
            .post("/login", &[("username", "user"), ("password", PASSWORD)]);
        assert!(answer.header("set-cookie").unwrap().ends_with("; Secure"));
    }
}
