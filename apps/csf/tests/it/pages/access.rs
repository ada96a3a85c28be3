//! Who gets in, and what cannot.

use super::{log_case, refused, serve, shows};
use crate::{embedded, on_servers};
use csf_testkit::programs::workspace;
use csf_testkit::{Certificates, PASSWORD, Site, suite, wait_for};
use serde_json::json;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    each_route_is_for_its_group_alone, markup_in_any_field_stays_text, a_login_ends_when_it_should,
}

/// Each with its method, an address, and what its group gets for an empty request.
const ROUTES: [(&str, &str, u16); 32] = [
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
    ("GET", "/console/silences", 200),
    ("POST", "/console/silences", 400),
    ("POST", "/console/silences/1/end", 404),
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

#[test]
fn the_list_of_routes_is_whole() {
    for file in ["cases.rs", "console/mod.rs"] {
        let source =
            std::fs::read_to_string(workspace().join("apps/csf-web/src/pages").join(file)).unwrap();
        for (pattern, handlers) in source
            .split(".route(\"")
            .skip(1)
            .map(|rest| rest.split_once('"').unwrap())
        {
            let parts: Vec<_> = pattern.split_terminator('/').skip(1).collect();
            let is_it = |address: &str| {
                let own: Vec<_> = address.split('/').skip(2).collect();
                own.len() == parts.len()
                    && own
                        .iter()
                        .zip(&parts)
                        .all(|(own, part)| own == part || part.starts_with('{'))
            };
            for method in ["GET", "POST"].into_iter().filter(|method| {
                handlers
                    .lines()
                    .next()
                    .unwrap()
                    .contains(&format!("{}(", method.to_lowercase()))
            }) {
                assert!(
                    ROUTES
                        .iter()
                        .any(|route| route.0 == method && is_it(route.1)),
                    "{method} {pattern} is not tested"
                );
            }
        }
    }
}

fn each_route_is_for_its_group_alone(mut site: Site) {
    let served = serve(&mut site);
    let visitors = [
        ("/user", served.sign_in("user")),
        ("/system", served.sign_in("system")),
        ("/console", served.sign_in("admin")),
        ("nobody", served.nobody()),
    ];
    log_case(&visitors[0].1, "one", "");
    visitors[1].1.wait_for("/system/cases", "10001");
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
                refused(
                    visitor.post_with(address, &["Origin: http://elsewhere.example"], &[]),
                    403,
                    &["another site"],
                );
            }
        }
    }
    for (home, visitor) in &visitors {
        assert!(
            visitor
                .get("/")
                .is(303)
                .header("location")
                .unwrap()
                .starts_with(if *home == "nobody" { "/login" } else { home })
        );
        ["/login", "/assets/style.css", "/assets/icon.svg"]
            .into_iter()
            .for_each(|address| drop(visitor.page(address)));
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
        visitors[2]
            .1
            .get(&format!("/console/tables/{table}/export"))
            .is(404);
        assert_ne!(
            visitors[2]
                .1
                .upload(
                    "/console/import",
                    &[("table", table)],
                    "name,hash,user_groups\nx,y,admin"
                )
                .status(),
            200,
            "{table}"
        );
    }
    for (_, visitor) in &visitors {
        visitor.post("/logout", &[]).is(303);
        assert_eq!(visitor.get("/").header("location"), Some("/login"));
    }
}

const MARKUP: &str = "</textarea>\"'><script>alert(1)</script>&lt;";
const IN_ADDRESS: &str = "%3C%2Ftextarea%3E%22%27%3E%3Cscript%3Ealert(1)%3C%2Fscript%3E%26lt%3B";

fn markup_in_any_field_stays_text(mut site: Site) {
    site.add_user(MARKUP, "user,system,admin");
    site.route(Some(1), "HTTP", &MARKUP.replace('\'', "''"));
    let served = site.serve();
    let me = served.sign_in(MARKUP);
    let every = |names: &[&'static str]| Vec::from_iter(names.iter().map(|name| (*name, MARKUP)));
    me.post("/console/tables/help_locations/row", &every(&["cell.name"]))
        .is(303);
    me.post(
        "/user/cases",
        &every(&["name", "location", "description", "key"]),
    )
    .is(303);
    me.wait_for("/system/cases", "10001");
    me.post(
        "/system/cases/10001",
        &[("status", "pending"), ("comment", MARKUP)],
    )
    .is(303);
    me.post(
        "/console/silences",
        &[
            ("source", MARKUP),
            ("reason", MARKUP),
            ("for", "1h"),
            ("code", "2"),
        ],
    )
    .is(303);
    me.post(
        "/console/profiles/publish",
        &[
            every(&["key", "username", "post_file_name"]),
            vec![("hostname", "h"), ("ftp_type", "FTP")],
        ]
        .concat(),
    )
    .is(303);
    site.raise_all([
        json!({"code": 1, "severity": 4, "class": 3, "event_type": MARKUP, "source": MARKUP, "params": [MARKUP]}),
    ]);
    site.ask(&["queue", "send", "other", MARKUP]);
    me.wait_for("/console/events", "Starting");
    me.wait_for("/console/dead", "Starting");
    me.wait_for("/console/queues", "other");
    me.wait_for("/user/cases/10001", "pending");
    let letter = site.dead_letters().remove(0);
    let addresses = [
        "/user/cases /user/cases/10001 /system/cases /system/cases/10001 /system/cases?q=@ /user/cases?id=@ /console /console/events",
        "/console/events?q=@&source=@ /console/events?code=@ /console/dead /console/dead?lane=@ /console/queues/other /console/silences",
        "/console/explain?code=1&severity=4&class=3&source=@&params=@ /console/tables/help_locations /console/tables/help_locations?q=@",
        "/console/tables/notif_distr_matrix /console/tables/param_publish_table /console/profiles/publish?row=@ /console/import?table=@ /console/audit",
        &format!("/console/dead/{} /console/events/{}", letter["id"], letter["event_id"].as_str().unwrap()),
    ]
    .join(" ");
    let mut answers = Vec::from_iter(
        addresses
            .split(' ')
            .map(|address| me.get(&address.replace('@', IN_ADDRESS))),
    );
    answers.extend([
        me.upload(
            "/console/import",
            &[("table", "marks"), ("key", "a")],
            "a,<script>alert(1)\n<script>alert(1),b",
        ),
        me.get("/console/tables/marks"),
        me.post("/system/cases/10001", &every(&["status", "comment"]))
            .is(400),
        me.post(
            "/console/tables/mh_msgcode_table/row",
            &every(&["cell.mh_msgcode_msgcode", "cell.mh_msg"]),
        )
        .is(400),
        served
            .nobody()
            .post("/login", &every(&["username", "password", "next"]))
            .is(401),
    ]);
    for (number, html) in answers.iter().map(|answer| answer.text()).enumerate() {
        let main = html.split_once("<main").unwrap().1;
        assert!(
            main.contains("alert(1)") && !html.contains("<script") && !html.contains("\"'>"),
            "page {number}: {html}"
        );
    }
}

fn a_login_ends_when_it_should(mut site: Site) {
    site.set("http.login_lifetime = '1h'");
    let served = site.serve();
    shows(&served.nobody().page("/login"), &["csf user add"]);
    site.csf_with(
        &["user", "add", "a", "--group", "user", "--password-stdin"],
        "short\n",
    )
    .fails_with(&["8 to 1,000"]);
    let made = site.ask(&["user", "add", "One", "--group", "user", "--group", "admin"]);
    served
        .nobody()
        .post(
            "/login",
            &[
                ("username", "ONE"),
                ("password", made["password"].as_str().unwrap()),
            ],
        )
        .is(303);
    site.csf(&["user", "add", "one", "--group", "user"])
        .fails_with(&["already"]);
    assert_eq!(
        site.ask(&["user", "list"]),
        json!([{"name": "one", "groups": ["user", "admin"]}])
    );
    assert!(site.sql("SELECT hash FROM csf_users;")[0].starts_with("$argon2id$"));
    let set_password = || {
        drop(
            site.csf_with(
                &["user", "passwd", "one", "--password-stdin"],
                format!("{PASSWORD}\r\n"),
            )
            .exits(0),
        )
    };
    set_password();
    let expire =
        || drop(site.sql("UPDATE csf_logins SET expires_at = '2020-01-01T00:00:00.000000Z';"));
    for end in [&set_password as &dyn Fn(), &expire, &|| {
        drop(site.ask(&["user", "remove", "one"]))
    }] {
        let one = served.sign_in("one");
        assert!(
            one.page("/console/audit").contains("My cases")
                && !site
                    .sql("SELECT * FROM csf_logins;")
                    .concat()
                    .contains(&one.cookie[20..])
        );
        end();
        assert_eq!(
            one.get("/console/audit").header("location"),
            Some("/login?next=%2Fconsole%2Faudit")
        );
    }
    site.csf(&["user", "remove", "one"])
        .fails_with(&["no user one"]);
}

#[test]
fn guesses_are_throttled_and_a_post_must_come_from_here() {
    let mut site = embedded();
    let served = serve(&mut site);
    let attempt = |name, password, headers: &[&str], next| {
        served.nobody().post_with(
            "/login",
            headers,
            &[("username", name), ("password", password), ("next", next)],
        )
    };
    for name in ["user", "unknown"] {
        (0..5).for_each(|_| {
            refused(
                attempt(name, "a wrong guess", &[], ""),
                401,
                &["name or the password is wrong", name],
            )
        });
        assert!(
            attempt(name, PASSWORD, &[], "")
                .is(429)
                .header("retry-after")
                .is_some()
        );
    }
    let own = format!("Origin: {}", served.url);
    for (header, status) in [
        (own.as_str(), 303),
        ("Sec-Fetch-Site: same-origin", 303),
        ("Sec-Fetch-Site: same-site", 403),
        ("Origin: null", 403),
        ("Referer: http://127.0.0.1:1/", 403),
    ] {
        attempt("admin", PASSWORD, &[header], "").is(status);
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
    assert!(!served.process.log().contains("guess") && !served.process.log().contains(PASSWORD));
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
            .nobody()
            .post("/login", &[("username", "user"), ("password", PASSWORD)]);
        assert!(answer.header("set-cookie").unwrap().ends_with("; Secure"));
    }
}
