//! The notifier while the database, the mail server or NATS is down, and several notifiers at once.

use crate::{assert_contains, assert_lacks, binaries, embedded, on_servers, run_notifier};
use csf_testkit::{MailSink, Mode, NatsVersion, Reply, Site, event, suite, wait_for};

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    with_the_database_down_the_notifier_starts_from_its_snapshot,
    a_silent_mail_server_delays_nothing_else_and_survives_a_kill,
    several_notifiers_write_each_line_once,
}

fn with_the_database_down_the_notifier_starts_from_its_snapshot(mut site: Site) {
    site.database.go_down();
    site.raise(1, "early");
    run_notifier(&site, &["--drain"]).fails_with(&["the routing tables cannot be read"]);
    site.database.come_back();
    site.drain();
    site.database.go_down();
    let _notifier = site.notifier(&[]);
    site.raise(1, "late");
    wait_for("the file", || {
        site.texts("logs/mh.log") == ["Starting early", "Starting late"]
    });
    site.database.come_back();
    wait_for("the table", || {
        site.sql("SELECT count(*) FROM arch_data;") == ["2"]
    });
}

fn a_silent_mail_server_delays_nothing_else_and_survives_a_kill(mut site: Site) {
    let sink = MailSink::start();
    sink.script(|_, _| Some(Reply::Silence));
    site.set(&(sink.setting() + "smtp.timeout = '1h'"));
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let notifier = site.notifier(&[]);
    site.raise_all((0..300).map(|number| event(1, number)));
    wait_for("the file", || {
        site.lines("logs/mh.log").len() == 300 && sink.connections() == 8
    });
    drop(notifier);
    sink.clear_script();
    site.drain();
    assert_eq!(sink.mails().len(), 300);
    assert_eq!(site.lines("logs/mh.log").len(), 300);
}

fn several_notifiers_write_each_line_once(site: Site) {
    let notifiers = [(); 3].map(|()| site.notifier(&[]));
    for batch in 0..30 {
        site.raise_all((0..300).map(|number| event(1, batch * 300 + number)));
    }
    site.drain();
    let logs = notifiers.map(|notifier| notifier.stop());
    let busy_notifiers = logs
        .iter()
        .filter(|log| !log.contains("stopped: 0 delivered"))
        .count();
    let mut numbers: Vec<usize> = site
        .texts("logs/mh.log")
        .iter()
        .map(|text| text["Starting ".len()..].parse().unwrap())
        .collect();
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(0..9000));
    assert!(
        busy_notifiers > 1,
        "only {busy_notifiers} of the notifiers delivered anything"
    );
    assert_eq!(site.sql("SELECT count(*) FROM arch_data;"), ["9000"]);
}

#[test]
fn with_nats_down_init_works_and_a_notifier_forwards_the_spool() {
    let mut site = Site::uninitialised(binaries(), Mode::Servers(NatsVersion::Current));
    site.nats.as_mut().unwrap().kill();
    site.csf(&["init"]).exits(0);
    let ran = site
        .csf(&["raise", "1", "spooled", "--severity", "4", "--class", "3"])
        .exits(0);
    assert!(ran.out.starts_with("accepted"), "{ran:?}");
    assert_contains(&ran.err, "spool.db");
    let mut notifier = site.notifier(&["--drain"]);
    wait_for("the notifier to notice", || {
        notifier.log().contains("cannot reach the queue")
    });
    site.nats.as_mut().unwrap().start_again();
    assert!(notifier.wait().success());
    assert_lacks(&notifier.log(), "syncs to disk only");
    assert_eq!(site.texts("logs/mh.log"), ["Starting spooled"]);
    assert_eq!(site.depth("spool"), 0);
}
