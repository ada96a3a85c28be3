use super::{refused, serve, shows};
use crate::{each, embedded, on_servers};
use csf_testkit::{Site, event, suite, wait_for};
use serde_json::json;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    events_are_counted_filtered_and_paged, dead_letters_are_replayed_and_queues_only_looked_at, a_row_is_checked_before_it_is_saved,
    an_edit_touches_nothing_else, files_go_in_and_out, a_password_goes_in_and_never_out, a_silence_shows_in_an_explanation,
}

/// The address of the link with these words.
#[track_caller]
fn link(html: &str, words: &str) -> String {
    html.split_once(&format!("\">{words}</a>"))
        .unwrap()
        .0
        .rsplit_once("href=\"")
        .unwrap()
        .1
        .replace("&#38;", "&")
}

fn events_are_counted_filtered_and_paged(mut site: Site) {
    let old = json!({"code": 2, "severity": 4, "class": 2, "source": "old/50%", "params": ["Needle"], "time": "2020-01-02T03:04:05Z"});
    // More than one stretch of the search, and many with the same time.
    site.raise_all((0..5100).map(|number| event(1, number)).chain([old]));
    site.drain();
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    shows(
        &admin.wait_for("/console", "Critical <b>5,100</b>"),
        &[
            "Events in 24 hours",
            "5,100",
            "<svg",
            "FF/CS",
            "What the check finds",
        ],
    );
    let texts = |html: &str| {
        Vec::from_iter(
            html.split("Starting ")
                .skip(1)
                .map(|rest| rest.split('<').next().unwrap().to_owned()),
        )
    };
    let first = admin.page("/console/events");
    let both = std::collections::BTreeSet::from_iter(
        [texts(&first), texts(&admin.page(&link(&first, "Older")))].concat(),
    );
    assert_eq!(both.len(), 100);
    for filter in [
        "q=needle",
        "code=0002",
        "class=INTERFACES&severity=Critical",
        "source=50%25",
        "to=2020-01-03",
        "from=2020-01-02T03:04&to=2020-01-02T03:05",
    ] {
        let page = admin.page(&format!("/console/events?{filter}&further=1"));
        assert!(
            page.contains("Ending Needle") && texts(&page).is_empty(),
            "{filter}: {page}"
        );
    }
    shows(
        &admin.page(&link(
            &admin.page("/console/events?code=2&further=1"),
            "2020-01-02 03:04:05",
        )),
        &["old/50%", "Ending Needle", "Trace"],
    );
    shows(
        &admin.page("/console/events?severity=Trace&further=1"),
        &["No event matches."],
    );
    shows(
        &admin.page("/console/events?code=4294967295&before=-9223372036854775808_%00&further=1"),
        &["No event matches."],
    );
    refused(
        admin.get("/console/events?from=soon&source=kept"),
        400,
        &["needs a time", "value=\"kept\""],
    );
}

fn dead_letters_are_replayed_and_queues_only_looked_at(mut site: Site) {
    let lane = site.route(None, "FF", "../outside.log");
    site.raise_all((0..60).map(|number| event(1 + number % 2, number)));
    site.ask(&["queue", "send", "Orders", "an order"]);
    site.drain();
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    site.raise(3, "live");
    shows(
        &admin.wait_for("/console", " ago: "),
        &[&lane, "file_roots", "What the check finds", "file_roots"],
    );
    wait_for("the last letter", || site.dead_letters().len() == 61);
    assert_eq!(
        admin
            .page(&link(&admin.page("/console/dead"), "Later"))
            .matches("Pick dead letter")
            .count(),
        11
    );
    (0..2).for_each(|_| {
        shows(
            &admin.page(&link(&admin.page("/console/queues"), "Orders")),
            &["an order"],
        )
    });
    site.sql("UPDATE notif_distr_matrix SET notif_destination = 'logs/mended.log' WHERE notif_destination = '../outside.log';");
    let ids = each(&site.dead_letters(), "id");
    for (fields, replayed, left) in [
        (vec![("id", &*ids[0]), ("id", &ids[2])], 2, 59),
        (vec![("id", &*ids[0])], 0, 59),
        (vec![("all", "yes"), ("code", "2")], 30, 29),
        (vec![("all", "yes")], 29, 0),
    ] {
        assert_eq!(
            admin
                .post("/console/dead/replay", &fields)
                .header("location")
                .unwrap(),
            format!("/console/dead?done={replayed}")
        );
        wait_for("the lines", || {
            site.lines("logs/mended.log").len() == 61 - left
        });
        assert_eq!(site.dead_letters().len(), left);
    }
    shows(
        &admin.page("/console/audit"),
        &["admin", "replayed 29", "replayed 30"],
    );
    assert_eq!(site.depth("Orders"), 1);
}

fn a_row_is_checked_before_it_is_saved(mut site: Site) {
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    let (routes, templates) = (
        "/console/tables/mh_dist_trans_code_table/row",
        "/console/tables/mh_msgcode_table/row",
    );
    let route = [
        ("cell.msg_code", "0007"),
        ("cell.dist_code", "2"),
        ("cell.trans_code", "3"),
        ("insist", "yes"),
    ];
    refused(
        admin.post(routes, &route[..3]),
        400,
        &[
            "Nothing was saved",
            "EM/INTERFACE",
            "value=\"0007\"",
            "even if",
        ],
    );
    refused(
        admin.post(
            routes,
            &[("cell.dist_code", "two"), ("cell.trans_code", "3")],
        ),
        400,
        &["dist_code", "value=\"two\""],
    );
    assert_eq!(
        site.sql("SELECT count(*) FROM mh_dist_trans_code_table;"),
        ["2"]
    );
    admin.post(routes, &route).is(303);
    shows(
        &admin.page("/console/tables/mh_dist_trans_code_table?q=7"),
        &[">7<", ">any<", "2 · INTERFACE", "3 · EM"],
    );
    refused(admin.post(routes, &route), 400, &["same key"]);
    admin
        .post(
            routes,
            &[("row", r#"["7",null,"2","3"]"#), ("button", "delete")],
        )
        .is(303);
    assert_eq!(
        site.sql("SELECT count(*) FROM mh_dist_trans_code_table;"),
        ["2"]
    );

    let form = admin.page(&link(
        &admin.page("/console/tables/mh_msgcode_table?q=starting"),
        "Edit",
    ));
    let seen = &seen_in(&form);
    let change = |text| {
        admin.post(
            templates,
            &[("row", r#"["1"]"#), ("seen", seen), ("cell.mh_msg", text)],
        )
    };
    change("Beginning $").is(303);
    refused(
        change("Too late $"),
        409,
        &["Someone else", "Too late $</textarea>"],
    );
    shows(
        &admin.page("/console/explain?code=1&severity=4&class=3&params=now"),
        &["Beginning now", "FF/CS"],
    );
    let audit = site.sql("SELECT username, subject, detail FROM csf_audit ORDER BY id;");
    assert_eq!(
        (audit.len(), audit[2].as_str()),
        (
            3,
            r#"admin|mh_msgcode_table|changed mh_msgcode_msgcode: "1", mh_msg: "Starting $" → "Beginning $""#
        )
    );
}

fn an_edit_touches_nothing_else(mut site: Site) {
    site.sql("CREATE TABLE t (a TEXT PRIMARY KEY, b TEXT, c TEXT, d TEXT); INSERT INTO t VALUES ('A ', '  padded ', NULL, 'old');
        CREATE TABLE twins (a TEXT); INSERT INTO twins VALUES ('x'), ('x'); CREATE TABLE documents (body JSON);");
    site.ask(&["params", "set", "value", "size", "value=1"]);
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    admin
        .post(
            "/console/tables/t/row",
            &[
                ("row", r#"["A "]"#),
                ("cell.a", "A "),
                ("cell.b", "  padded "),
                ("cell.c", ""),
                ("cell.d", "new"),
            ],
        )
        .is(303);
    refused(
        admin.post(
            "/console/tables/twins/row",
            &[("row", r#"["x"]"#), ("button", "delete")],
        ),
        409,
        &["Several rows"],
    );
    assert_eq!(
        site.sql("SELECT a, b, d FROM t WHERE c IS NULL; SELECT count(*) FROM twins;"),
        ["A |  padded |new", "2"]
    );
    shows(&admin.page("/console/tables/documents"), &["no rows yet"]);
    let seen = seen_in(&admin.page("/console/profiles/value?row=size"));
    let change = |value| {
        admin.post(
            "/console/profiles/value",
            &[("row", "size"), ("seen", &seen), ("value", value)],
        )
    };
    change("2").is(303);
    refused(change("too late"), 409, &["Someone else", "too late"]);
    site.ask(&["params", "delete", "value", "size"]);
    refused(change("still here"), 404, &["What you sent", "still here"]);
}

fn seen_in(form: &str) -> String {
    form.split_once("name=\"seen\" value=\"")
        .unwrap()
        .1
        .split('"')
        .next()
        .unwrap()
        .into()
}

fn files_go_in_and_out(mut site: Site) {
    site.set("http.max_body_mib = 1");
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    let (import, rows) = (
        |fields: &[(&str, &str)], rows: &str| admin.upload("/console/import", fields, rows),
        "\u{feff}code;name\r\n007;=1+1\r\nCH;Zürich\r\n",
    );
    shows(
        &import(
            &[("table", "places"), ("key", "code"), ("button", "preview")],
            rows,
        )
        .is(200)
        .text(),
        &["Nothing has changed", "2 added"],
    );
    admin.get("/console/tables/places").is(404);
    shows(
        &import(&[("table", "places"), ("key", "code")], rows)
            .is(200)
            .text(),
        &["2 added"],
    );
    assert_eq!(
        site.ask(&["decode", "places", "code", "007"])["name"],
        "=1+1"
    );
    let exported = admin.page("/console/tables/places/export");
    assert_eq!(exported, site.csf(&["table", "export", "places"]).out);
    shows(
        &import(&[("table", "places"), ("replace", "yes")], &exported)
            .is(200)
            .text(),
        &["2 unchanged"],
    );
    refused(
        import(&[("table", "places")], "code,name\nA,\"open\nB,b"),
        400,
        &["line 2", "value=\"places\""],
    );
    refused(
        import(&[("table", "places")], &"a,b\n".repeat(300_000)),
        413,
        &["1 MiB"],
    );
    let matrix = "char_trans_code,char_distr_code,notif_destination\nFF,CS,logs/mh.log";
    refused(
        import(
            &[("table", "notif_distr_matrix"), ("replace", "yes")],
            matrix,
        ),
        400,
        &["Nothing was saved", "DB/ARCH"],
    );
    assert_eq!(
        site.sql("SELECT count(*) FROM notif_distr_matrix; SELECT count(*) FROM csf_audit;"),
        ["2", "2"]
    );
}

fn a_password_goes_in_and_never_out(mut site: Site) {
    let served = serve(&mut site);
    let (admin, path) = (served.sign_in("admin"), "/console/profiles/publish");
    let password =
        || site.ask(&["params", "get", "publish", "ORDERS", "--reveal"])["password"].clone();
    let profile = |kind| {
        [
            ("key", "ORDERS"),
            ("hostname", "old.example.com"),
            ("ftp_type", kind),
            ("username", "u"),
            ("password", "hunter2"),
        ]
    };
    let mut seen = admin.post(path, &profile("TFTP")).is(400).text();
    shows(&seen, &["ftp_type", "value=\"old.example.com\""]);
    admin.post(path, &profile("SFTP")).is(303);
    admin
        .post(
            path,
            &[
                ("row", "ORDERS"),
                ("hostname", "new.example.com"),
                ("password", ""),
            ],
        )
        .is(303);
    let exported = admin.page("/console/tables/param_publish_table/export");
    seen += &admin
        .upload(
            "/console/import",
            &[("table", "param_publish_table")],
            &exported,
        )
        .is(200)
        .text();
    assert_eq!(password(), "hunter2");
    seen += &admin
        .upload(
            "/console/import",
            &[("table", "param_publish_table")],
            "key,password\nORDERS,hunter3",
        )
        .is(200)
        .text();
    assert_eq!(password(), "hunter3");
    let sealed = site
        .sql("SELECT password FROM param_publish_table;")
        .remove(0);
    for address in [
        "/console/tables/param_publish_table",
        "/console/profiles/publish?row=ORDERS",
        "/console/audit",
    ] {
        seen += &admin.wait_for(address, "new.example.com");
    }
    admin
        .get("/console/tables/param_publish_table/row?row=%5B%22ORDERS%22%5D")
        .is(404);
    assert!(
        !admin
            .page("/console/tables/param_publish_table?q=hunter")
            .contains("ORDERS")
    );
    assert!(
        [seen, exported, served.process.log()]
            .iter()
            .all(|text| !text.contains("hunter") && !text.contains(&sealed[sealed.len() - 20..]))
    );
    admin
        .post(path, &[("row", "ORDERS"), ("button", "delete")])
        .is(303);
    assert_eq!(site.ask(&["params", "list", "publish"]), json!([]));
}

fn a_silence_shows_in_an_explanation(mut site: Site) {
    site.route(Some(1), "EM", site.mail_group("OPS", &["ops"]));
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    let explained =
        || admin.page("/console/explain?code=1&severity=Critical&class=COMMONSERVICES&source=a/b");
    refused(
        admin.post(
            "/console/silences",
            &[("code", "1"), ("for", "a while"), ("reason", "Kept")],
        ),
        400,
        &["needs a duration", "Kept</textarea>"],
    );
    admin
        .post(
            "/console/silences",
            &[("source", "a/*"), ("for", "1h"), ("reason", "an upgrade")],
        )
        .is(303);
    shows(
        &explained(),
        &["logged", "ops@example.com", "held back", "an upgrade"],
    );
    admin
        .post(
            &format!(
                "/console/silences/{}/end",
                site.ask(&["silence", "list"])[0]["id"]
            ),
            &[],
        )
        .is(303);
    assert!(
        !explained().contains("held back") && admin.page("/console/silences").contains(">ended<")
    );
    refused(
        admin.get("/console/explain?code=1&severity=Loud&class=3"),
        400,
        &["Loud"],
    );
}
