//! The console's pages for events, dead letters, queues, tables, profiles and silences.

use super::{assert_refused, assert_shows, serve, text_between};
use crate::{assert_contains, assert_lacks, embedded, field_texts, on_servers};
use csf_testkit::{Site, event, suite, wait_for};
use serde_json::json;
use std::collections::BTreeSet;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    events_are_counted_filtered_and_paged,
    dead_letters_are_replayed_and_queues_only_looked_at,
    a_row_is_checked_before_it_is_saved,
    an_edit_touches_nothing_else,
    files_go_in_and_out,
    a_password_goes_in_and_never_out,
    a_silence_shows_in_an_explanation,
}

/// Returns the address of the first link with this label.
#[track_caller]
fn link(html: &str, label: &str) -> String {
    let (before_label, _) = html.split_once(&format!("\">{label}</a>")).unwrap();
    let (_, address) = before_label.rsplit_once("href=\"").unwrap();
    address.replace("&#38;", "&")
}

/// Returns a form's hidden field `seen`, by which the server detects a concurrent change.
fn seen_field(form: &str) -> String {
    text_between(form, "name=\"seen\" value=\"", '"')
}

fn events_are_counted_filtered_and_paged(mut site: Site) {
    let old = json!({
        "code": 2,
        "severity": 4,
        "class": 2,
        "source": "old/50%",
        "params": ["Needle"],
        "time": "2020-01-02T03:04:05Z",
    });
    // These are more events than one step of a search scans, and many of them have the same time.
    site.raise_all((0..5100).map(|number| event(1, number)).chain([old]));
    site.drain();
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    assert_shows(
        &admin.wait_for("/console", "Critical <b>5,100</b>"),
        &[
            "Events in 24 hours",
            "5,100",
            "<svg",
            "FF/CS",
            "What the check finds",
        ],
    );
    let texts = |html: &str| -> Vec<String> {
        html.split("Starting ")
            .skip(1)
            .map(|rest| rest.split('<').next().unwrap().to_owned())
            .collect()
    };
    let first_page = admin.page("/console/events");
    let second_page = admin.page(&link(&first_page, "Older"));
    let distinct_texts = BTreeSet::from_iter([texts(&first_page), texts(&second_page)].concat());
    assert_eq!(distinct_texts.len(), 100);
    for filter in [
        "q=needle",
        "code=0002",
        "class=INTERFACES&severity=Critical",
        "source=50%25",
        "to=2020-01-03",
        "from=2020-01-02T03:04&to=2020-01-02T03:05",
    ] {
        let page = admin.page(&format!("/console/events?{filter}&further=1"));
        assert!(page.contains("Ending Needle"), "{filter}: {page}");
        assert!(texts(&page).is_empty(), "{filter}: {page}");
    }
    let results = admin.page("/console/events?code=2&further=1");
    let details = admin.page(&link(&results, "2020-01-02 03:04:05"));
    assert_shows(&details, &["old/50%", "Ending Needle", "Trace"]);
    assert_shows(
        &admin.page("/console/events?severity=Trace&further=1"),
        &["No event matches."],
    );
    assert_shows(
        &admin.page("/console/events?code=4294967295&before=-9223372036854775808_%00&further=1"),
        &["No event matches."],
    );
    assert_refused(
        admin.get("/console/events?from=soon&source=kept"),
        400,
        &["needs a time", "value=\"kept\""],
    );
}

fn dead_letters_are_replayed_and_queues_only_looked_at(mut site: Site) {
    let lane = site.route(None, "FF", "../outside.log");
    site.raise_all((0..60).map(|number| event(1 + number % 2, number)));
    site.csf_json(&["queue", "send", "Orders", "an order"]);
    site.drain();
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    site.raise(3, "live");
    assert_shows(
        &admin.wait_for("/console", " ago: "),
        &[&lane, "file_roots", "What the check finds", "file_roots"],
    );
    wait_for("the last dead letter", || site.dead_letters().len() == 61);
    let second_page = admin.page(&link(&admin.page("/console/dead"), "Later"));
    assert_eq!(second_page.matches("Pick dead letter").count(), 11);
    // The second look shows that the first did not consume the message.
    for _ in 0..2 {
        let orders = admin.page(&link(&admin.page("/console/queues"), "Orders"));
        assert_shows(&orders, &["an order"]);
    }
    site.sql(
        "UPDATE notif_distr_matrix SET notif_destination = 'logs/fixed.log' \
         WHERE notif_destination = '../outside.log';",
    );
    let ids = field_texts(&site.dead_letters(), "id");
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
            site.lines("logs/fixed.log").len() == 61 - left
        });
        assert_eq!(site.dead_letters().len(), left);
    }
    assert_shows(
        &admin.page("/console/audit"),
        &["admin", "replayed 29", "replayed 30"],
    );
    assert_eq!(site.depth("Orders"), 1);
}

fn a_row_is_checked_before_it_is_saved(mut site: Site) {
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    let routes = "/console/tables/mh_dist_trans_code_table/row";
    let templates = "/console/tables/mh_msgcode_table/row";
    let route = [
        ("cell.msg_code", "0007"),
        ("cell.dist_code", "2"),
        ("cell.trans_code", "3"),
        ("insist", "yes"),
    ];
    assert_refused(
        admin.post(routes, &route[..3]),
        400,
        &[
            "Nothing was saved",
            "EM/INTERFACE",
            "value=\"0007\"",
            "even if",
        ],
    );
    assert_refused(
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
    admin.post(routes, &route).assert_status(303);
    assert_shows(
        &admin.page("/console/tables/mh_dist_trans_code_table?q=7"),
        &[">7<", ">any<", "2 · INTERFACE", "3 · EM"],
    );
    assert_refused(admin.post(routes, &route), 400, &["same key"]);
    admin
        .post(
            routes,
            &[("row", r#"["7",null,"2","3"]"#), ("button", "delete")],
        )
        .assert_status(303);
    assert_eq!(
        site.sql("SELECT count(*) FROM mh_dist_trans_code_table;"),
        ["2"]
    );

    let form = admin.page(&link(
        &admin.page("/console/tables/mh_msgcode_table?q=starting"),
        "Edit",
    ));
    let seen = &seen_field(&form);
    let change = |text| {
        admin.post(
            templates,
            &[("row", r#"["1"]"#), ("seen", seen), ("cell.mh_msg", text)],
        )
    };
    change("Beginning $").assert_status(303);
    assert_refused(
        change("Too late $"),
        409,
        &["Someone else", "Too late $</textarea>"],
    );
    assert_shows(
        &admin.page("/console/explain?code=1&severity=4&class=3&params=now"),
        &["Beginning now", "FF/CS"],
    );
    let audit = site.sql("SELECT username, subject, detail FROM csf_audit ORDER BY id;");
    assert_eq!(audit.len(), 3);
    assert_eq!(
        audit[2],
        concat!(
            r#"admin|mh_msgcode_table|changed mh_msgcode_msgcode: "1", "#,
            r#"mh_msg: "Starting $" → "Beginning $""#
        )
    );
}

fn an_edit_touches_nothing_else(mut site: Site) {
    site.sql(
        "CREATE TABLE t (a TEXT PRIMARY KEY, b TEXT, c TEXT, d TEXT); \
         INSERT INTO t VALUES ('A ', '  padded ', NULL, 'old');
        CREATE TABLE twins (a TEXT); INSERT INTO twins VALUES ('x'), ('x'); \
          CREATE TABLE documents (body JSON);",
    );
    site.csf_json(&["params", "set", "value", "size", "value=1"]);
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
        .assert_status(303);
    assert_refused(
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
    assert_shows(&admin.page("/console/tables/documents"), &["no rows yet"]);
    let seen = seen_field(&admin.page("/console/profiles/value?row=size"));
    let change = |value| {
        admin.post(
            "/console/profiles/value",
            &[("row", "size"), ("seen", &seen), ("value", value)],
        )
    };
    change("2").assert_status(303);
    assert_refused(change("too late"), 409, &["Someone else", "too late"]);
    site.csf_json(&["params", "delete", "value", "size"]);
    assert_refused(change("still here"), 404, &["What you sent", "still here"]);
}

fn files_go_in_and_out(mut site: Site) {
    site.set("http.max_body_mib = 1");
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    let import =
        |fields: &[(&str, &str)], rows: &str| admin.upload("/console/import", fields, rows);
    let rows = "\u{feff}code;name\r\n007;=1+1\r\nCH;Zürich\r\n";
    assert_shows(
        &import(
            &[("table", "places"), ("key", "code"), ("button", "preview")],
            rows,
        )
        .assert_status(200)
        .text(),
        &["Nothing has changed", "2 added"],
    );
    admin.get("/console/tables/places").assert_status(404);
    assert_shows(
        &import(&[("table", "places"), ("key", "code")], rows)
            .assert_status(200)
            .text(),
        &["2 added"],
    );
    assert_eq!(
        site.csf_json(&["decode", "places", "code", "007"])["name"],
        "=1+1"
    );
    let exported = admin.page("/console/tables/places/export");
    assert_eq!(exported, site.csf(&["table", "export", "places"]).out);
    assert_shows(
        &import(&[("table", "places"), ("replace", "yes")], &exported)
            .assert_status(200)
            .text(),
        &["2 unchanged"],
    );
    assert_refused(
        import(&[("table", "places")], "code,name\nA,\"open\nB,b"),
        400,
        &["line 2", "value=\"places\""],
    );
    assert_refused(
        import(&[("table", "places")], &"a,b\n".repeat(300_000)),
        413,
        &["1 MiB"],
    );
    let matrix = "char_trans_code,char_distr_code,notif_destination\nFF,CS,logs/mh.log";
    assert_refused(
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
    let admin = served.sign_in("admin");
    let path = "/console/profiles/publish";
    let password =
        || site.csf_json(&["params", "get", "publish", "ORDERS", "--reveal"])["password"].clone();
    let profile = |kind| {
        [
            ("key", "ORDERS"),
            ("hostname", "old.example.com"),
            ("ftp_type", kind),
            ("username", "u"),
            ("password", "hunter2"),
        ]
    };
    let mut seen = admin.post(path, &profile("TFTP")).assert_status(400).text();
    assert_shows(&seen, &["ftp_type", "value=\"old.example.com\""]);
    admin.post(path, &profile("SFTP")).assert_status(303);
    admin
        .post(
            path,
            &[
                ("row", "ORDERS"),
                ("hostname", "new.example.com"),
                ("password", ""),
            ],
        )
        .assert_status(303);
    let exported = admin.page("/console/tables/param_publish_table/export");
    seen += &admin
        .upload(
            "/console/import",
            &[("table", "param_publish_table")],
            &exported,
        )
        .assert_status(200)
        .text();
    assert_eq!(password(), "hunter2");
    seen += &admin
        .upload(
            "/console/import",
            &[("table", "param_publish_table")],
            "key,password\nORDERS,hunter3",
        )
        .assert_status(200)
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
        .assert_status(404);
    assert_lacks(
        &admin.page("/console/tables/param_publish_table?q=hunter"),
        "ORDERS",
    );
    let end_of_sealed = &sealed[sealed.len() - 20..];
    for text in [seen, exported, served.process.log()] {
        assert_lacks(&text, "hunter");
        assert_lacks(&text, end_of_sealed);
    }
    admin
        .post(path, &[("row", "ORDERS"), ("button", "delete")])
        .assert_status(303);
    assert_eq!(site.csf_json(&["params", "list", "publish"]), json!([]));
}

fn a_silence_shows_in_an_explanation(mut site: Site) {
    site.route(Some(1), "EM", site.mail_group("OPS", &["ops"]));
    let served = serve(&mut site);
    let admin = served.sign_in("admin");
    let explained =
        || admin.page("/console/explain?code=1&severity=Critical&class=COMMONSERVICES&source=a/b");
    assert_refused(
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
        .assert_status(303);
    assert_shows(
        &explained(),
        &["logged", "ops@example.com", "held back", "an upgrade"],
    );
    let id = site.csf_json(&["silence", "list"])[0]["id"].clone();
    admin
        .post(&format!("/console/silences/{id}/end"), &[])
        .assert_status(303);
    assert_lacks(&explained(), "held back");
    assert_contains(&admin.page("/console/silences"), ">ended<");
    assert_refused(
        admin.get("/console/explain?code=1&severity=Loud&class=3"),
        400,
        &["Loud"],
    );
}
