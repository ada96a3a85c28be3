//! Complete user journeys in Chromium, with JavaScript turned off.

use super::{assert_shows, serve, text_between};
use crate::{binaries, embedded, on_servers};
use csf_testkit::{Browser, MailSink, PASSWORD, Site, suite, wait_for};

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    a_case_goes_from_raising_to_closing,
    a_dead_letter_is_fixed_and_replayed,
    a_team_and_its_route_are_made_in_words,
    a_failed_job_comes_first_shows_its_output_and_is_paused,
}

fn sign_in(browser: &Browser, name: &str, password: &str) {
    browser.fill("User name", name);
    browser.fill("Password", password);
    browser.press("Sign in");
}

fn a_case_goes_from_raising_to_closing(mut site: Site) {
    let served = serve(&mut site);
    let browser = Browser::start();
    browser.open(&served.url);
    sign_in(&browser, "user", PASSWORD);
    browser.fill("Your name", "<b>Front desk</b>");
    browser.choose("Location", "Paris");
    browser.fill("What is wrong?", " ");
    browser.press("Log the case");
    assert_shows(&browser.text(), &["description must not be empty"]);
    assert_eq!(browser.value("Your name"), "<b>Front desk</b>");
    assert_eq!(browser.value("Location"), "Paris");
    assert_eq!(
        browser.console_messages().len(),
        1,
        "the status of that refusal"
    );
    browser.fill("What is wrong?", "No toner\nsince <i>Monday</i>");
    browser.press("Log the case");
    browser.wait_for("has been received");
    assert_shows(
        &browser.text(),
        &[
            "Case 10001",
            "open",
            "<b>Front desk</b>",
            "Paris",
            "No toner\nsince <i>Monday</i>",
        ],
    );
    browser.press("Sign out");

    sign_in(&browser, "system", PASSWORD);
    browser.press("10001");
    for (status, comment) in [("pending", "Ordered some"), ("closed", "It prints again")] {
        browser.choose("Status", status);
        browser.fill("Comment", comment);
        browser.press("Update the case");
    }
    browser.press("All open cases");
    assert_shows(&browser.text(), &["No case is waiting"]);
    browser.press("Sign out");

    sign_in(&browser, "user", PASSWORD);
    browser.fill("Case id", "10001");
    browser.press("Find");
    browser.wait_for("It prints again");
    browser.wait_for("Ordered some");
    assert_shows(
        &browser.text(),
        &[
            "History",
            "open",
            "pending",
            "Ordered some",
            "closed",
            "by system",
            "It prints again",
        ],
    );
    assert_eq!(browser.console_messages(), [""; 0]);
}

fn a_dead_letter_is_fixed_and_replayed(mut site: Site) {
    site.route(Some(1), "FF", "../outside.log");
    site.raise(1, "the import");
    let served = serve(&mut site);
    let browser = Browser::start();
    browser.open(&format!("{}/console/dead", served.url));
    sign_in(&browser, "admin", PASSWORD);
    browser.wait_for("Starting the import");
    browser.press("Tables");
    browser.press("notif_distr_matrix");
    browser.fill("Search", "outside");
    browser.press("Search");
    browser.press("Edit");
    browser.fill("notif_destination", "logs/fixed.log");
    browser.press("Save");
    browser.press("Dead letters");
    browser.tick(&format!(
        "Pick dead letter {}",
        site.dead_letters()[0]["id"]
    ));
    browser.press("Replay the picked ones");
    assert_shows(
        &browser.text(),
        &["1 replayed", "There are no dead letters"],
    );
    wait_for("the line", || {
        site.texts("logs/fixed.log") == ["Starting the import"]
    });
    browser.press("Audit trail");
    assert_shows(
        &browser.text(),
        &["replayed 1", "\"../outside.log\" → \"logs/fixed.log\""],
    );
    browser.press("Overview");
    assert_eq!(browser.console_messages(), [""; 0]);
}

#[test]
fn the_demo_serves_sample_data_to_the_login_that_it_prints() {
    let site = Site::uninitialised(binaries(), csf_testkit::Mode::Embedded);
    let browser = Browser::start();
    let demo = site.start(site.command(&[], "csf").args(["demo", "--serve"]));
    wait_for("the login", || demo.log().contains("Ctrl-C"));
    let after = |label: &str| text_between(&demo.log(), label, '\n');
    browser.open(&after("The demo is at "));
    sign_in(&browser, "demo", &after("with the password "));
    for (page, words) in [
        ("Events", "has loaded"),
        ("Dead letters", "was rejected"),
        ("Open cases", "sftp.example.com"),
        ("My cases", "closed"),
    ] {
        browser.press(page);
        browser.wait_for(words);
    }
    demo.stop();
}

fn a_team_and_its_route_are_made_in_words(mut site: Site) {
    let sink = MailSink::start();
    site.set(&sink.setting());
    site.raise_all(
        ["prod", "test"]
            .map(|env| serde_json::json!({"text": format!("in {env}"), "labels": {"env": env}})),
    );
    site.drain();
    let served = serve(&mut site);
    let browser = Browser::start();
    browser.open(&served.url);
    sign_in(&browser, "admin", PASSWORD);

    browser.press("Teams");
    browser.press("Add a team");
    browser.fill("Name", "<b>ops</b>");
    browser.fill("Mail", "Ada <ada@example.com>\nbob");
    browser.press("Save");
    assert_shows(&browser.text(), &["\"bob\" is not a mail address"]);
    browser.fill("Mail", "Ada <ada@example.com>\nbob@example.com");
    browser.fill("Digest", "5m");
    browser.press("Save");
    assert_shows(
        &browser.text(),
        &[
            "has been saved",
            "<b>ops</b>",
            "mail: Ada <ada@example.com>, bob@example.com",
        ],
    );
    browser.press("<b>ops</b>");
    assert_eq!(browser.value("Digest"), "5m");
    browser.press("Send a test");
    assert_shows(
        &browser.text(),
        &[
            "delivered",
            "ada@example.com",
            "delivered",
            "bob@example.com",
        ],
    );
    assert_eq!(sink.mails().len(), 2);

    browser.press("Routes");
    browser.press("Add a route");
    browser.fill("Name", "production");
    browser.tick("<b>ops</b>, by mail");
    browser.tick("COMMONSERVICES");
    browser.choose("Severity at least", "Warning");
    browser.fill("Labels", "env=p*");
    browser.press("Preview");
    assert_shows(
        &browser.text(),
        &["Nothing has been saved", "in prod [env=prod]"],
    );
    crate::assert_lacks(&browser.text(), "in test");
    assert_eq!(site.sql("SELECT count(*) FROM mh_named_routes"), ["0"]);
    browser.press("Save");
    let route = [
        "production",
        "the class is COMMONSERVICES",
        "the severity is at least Warning",
        "the label env is p*",
    ];
    assert_shows(&browser.text(), &route);
    let export = site.csf(&["export"]).exits(0).out;
    assert_shows(
        &export,
        &[
            "[routes.production]",
            "labels = { env = \"p*\" }",
            "to = \"<b>ops</b>.mail\"",
        ],
    );
    site.csf_with(&["apply", "-", "--prune"], "# nothing")
        .exits(0);

    // Saving an untouched form changes nothing, and a form that is out of date is refused.
    browser.press("production");
    browser.press("Save");
    assert_eq!(
        site.sql("SELECT username FROM csf_audit"),
        ["admin", "admin"]
    );
    browser.press("production");
    site.sql("INSERT INTO mh_named_routes VALUES ('production', 'code', '13')");
    browser.press("Save");
    assert_shows(&browser.text(), &["Someone else has changed this route"]);

    browser.press("Teams");
    browser.press("<b>ops</b>");
    browser.press("Delete the team");
    assert_shows(&browser.text(), &["Nothing has changed", "production"]);
    browser.press("Routes");
    browser.press("production");
    browser.press("Delete the route");
    assert_shows(&browser.text(), &["has been deleted", "no named routes"]);
}

fn a_failed_job_comes_first_shows_its_output_and_is_paused(mut site: Site) {
    site.csf(&["run", "archive", "--", "true"]).exits(0);
    site.csf(&[
        "run",
        "load & <go>",
        "--",
        "sh",
        "-c",
        "echo '<b>no</b> space'; exit 3",
    ])
    .exits(3);
    site.drain();
    let served = serve(&mut site);
    let browser = Browser::start();
    browser.open(&format!("{}/console/jobs", served.url));
    sign_in(&browser, "admin", PASSWORD);
    let list = browser.text();
    assert!(
        list.find("load & <go>").unwrap() < list.find("archive").unwrap(),
        "{list}"
    );
    browser.press("load & <go>");
    assert_shows(
        &browser.text(),
        &["failed", "<b>no</b> space", "exit status 3"],
    );
    browser.press("Pause");
    assert_eq!(
        site.csf_json(&["job", "show", "load & <go>"])["state"],
        "paused"
    );
    browser.press("Resume");
    assert_eq!(
        site.csf_json(&["job", "show", "load & <go>"])["state"],
        "failed"
    );
    browser.press("Audit trail");
    assert_shows(&browser.text(), &["paused job load & <go>"]);
    assert_eq!(browser.console_messages(), [""; 0]);
}
