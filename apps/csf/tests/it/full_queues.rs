//! Queues that are full, or that a NATS server cannot make.

use crate::{assert_contains, binaries, field_texts, nats};
use csf_testkit::{
    Database, MailSink, Nats, NatsClient, NatsVersion, Reply, Site, SmallDisk, event, suite,
    wait_for,
};
use serde_json::json;

/// A site whose queue has only a few megabytes of storage.
struct SmallSite {
    site: Site,
    /// The disk of the embedded queue, if the site has one. It is unmounted when it is dropped.
    _disk: Option<SmallDisk>,
}

suite! {
    sync [
        disk = on_small_disk(),
        old_store = on_small_store(NatsVersion::Packaged),
        store = on_small_store(NatsVersion::Current),
    ]
    a_full_queue_drains_to_files_tables_and_mail,
    a_full_queue_drains_past_destinations_that_are_down,
    a_formatter_with_no_room_leaves_its_events_to_a_whole_notifier,
}

/// Shortens the site's waits, and runs `csf init`.
fn initialised(mut site: Site) -> Site {
    site.set(
        "notification.retry.first = '50ms'\nnotification.retry.longest = '400ms'\n\
         message_handling.refresh = '200ms'",
    );
    site.csf(&["init"]).exits(0);
    site
}

fn on_small_disk() -> SmallSite {
    let disk = SmallDisk::of_mib(8);
    let mut site = Site::on(binaries(), Database::sqlite(), None);
    site.set(&format!(
        "queue.url = 'sqlite://{}'",
        disk.path("queue.db").display()
    ));
    SmallSite {
        site: initialised(site),
        _disk: Some(disk),
    }
}

fn on_nats(server: Nats) -> Site {
    let site = initialised(Site::on(binaries(), Database::sqlite(), Some(server)));
    site.drain();
    site
}

fn on_small_store(version: NatsVersion) -> SmallSite {
    let server = Nats::with_limits(version, "max_file_store: 7MB", "");
    SmallSite {
        site: on_nats(server),
        _disk: None,
    }
}

/// Returns random text, which does not compress.
fn random_text(seed: usize, length: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(seed as u64);
    (0..length).map(|_| rng.alphanumeric()).collect()
}

/// Raises events until even a single one is refused, and returns the parameters of those that were
/// accepted.
fn fill(site: &Site) -> Vec<String> {
    let mut accepted = Vec::new();
    for count in [20, 1] {
        loop {
            let params: Vec<_> = (0..count)
                .map(|number| random_text(accepted.len() * 100 + count + number, 16_000))
                .collect();
            let lines: String = params
                .iter()
                .map(|param| format!("{}\n", event(1, param)))
                .collect();
            let ran = site.csf_with(&["raise", "--jsonl", "-"], lines);
            if ran.code != Some(0) {
                ran.fails_with(&["is full"]);
                break;
            }
            accepted.extend(params);
        }
    }
    assert!(
        accepted.len() > 100,
        "only {} events were accepted",
        accepted.len()
    );
    accepted
}

/// Returns true if the file has a line for each of `params`, and panics if it has a line twice.
/// Further lines are allowed, because part of a refused batch may have been queued.
fn has_all_once(site: &Site, file: &str, params: &[String]) -> bool {
    let texts = site.texts(file);
    let unique: std::collections::HashSet<_> = texts
        .iter()
        .map(|text| &text["Starting ".len()..])
        .collect();
    assert_eq!(unique.len(), texts.len(), "{file} has a line twice");
    params.iter().all(|param| unique.contains(param.as_str()))
}

fn mailed_ids(sink: &MailSink, to: &str) -> Vec<String> {
    let mails = sink.mails();
    let received = mails
        .iter()
        .filter(|mail| mail.recipients == [format!("{to}@example.com")]);
    let mut ids: Vec<String> = received
        .map(|mail| mail.header("X-CSF-Event-Id").unwrap().into())
        .collect();
    ids.sort();
    ids
}

fn a_full_queue_drains_to_files_tables_and_mail(small: SmallSite) {
    let SmallSite { mut site, _disk } = small;
    let sink = MailSink::start();
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a", "b"]));
    let accepted = fill(&site);
    // The very first row needs a dead letter, before anything has left the queue.
    site.sql(&format!(
        "CREATE TRIGGER picky BEFORE INSERT ON arch_data WHEN new.message = 'Starting {}' \
         BEGIN SELECT RAISE(ABORT, 'no'); END;",
        accepted[0]
    ));
    site.drain();
    assert!(has_all_once(&site, "logs/mh.log", &accepted));
    let mut ids = site.sql("SELECT event_id FROM arch_data;");
    assert_eq!(site.dead_letters().len(), 1);
    ids.extend(field_texts(&site.dead_letters(), "event_id"));
    ids.sort();
    assert_eq!(ids.len(), site.lines("logs/mh.log").len());
    assert_eq!(mailed_ids(&sink, "a"), ids);
    assert_eq!(mailed_ids(&sink, "b"), ids);
    site.raise(1, "there is room again");
}

#[test]
fn a_full_store_drains_through_a_formatter_and_a_notifier_that_run_apart() {
    let site = on_small_store(NatsVersion::Current).site;
    let accepted = fill(&site);
    let _formatter = site.notifier(&["--only", "formatter"]);
    let _notifier = site.notifier(&["--only", "notifier"]);
    wait_for("the file", || has_all_once(&site, "logs/mh.log", &accepted));
    wait_for("the message queue", || site.depth("MH_Queue") == 0);
}

fn a_formatter_with_no_room_leaves_its_events_to_a_whole_notifier(small: SmallSite) {
    let SmallSite { mut site, _disk } = small;
    // The lanes of these files are never emptied, so they use up the reserve.
    site.write("logs-blocked", "");
    site.set("notification.file_roots = ['logs', 'logs-blocked']");
    for number in 1..=5 {
        site.route(None, "FF", &format!("logs-blocked/{number}.log"));
    }
    let accepted = fill(&site);
    let formatter = site.notifier(&["--only", "formatter"]);
    wait_for("a full lane", || formatter.log().contains("is full"));
    let _notifier = site.notifier(&[]);
    wait_for("the file", || has_all_once(&site, "logs/mh.log", &accepted));
}

fn a_full_queue_drains_past_destinations_that_are_down(small: SmallSite) {
    let SmallSite { mut site, _disk } = small;
    let sink = MailSink::start();
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    // Three copies of the backlog can never fit.
    site.write("logs-blocked", "");
    site.set("notification.file_roots = ['logs', 'logs-blocked']");
    let blocked = [
        "logs-blocked/1.log",
        "logs-blocked/2.log",
        "logs-blocked/3.log",
    ];
    for file in blocked {
        site.route(None, "FF", file);
    }
    let accepted = fill(&site);
    let _notifier = site.notifier(&[]);
    wait_for("the destinations that work", || {
        let lines = site.lines("logs/mh.log").len();
        has_all_once(&site, "logs/mh.log", &accepted)
            && site.sql("SELECT count(*) FROM arch_data;") == [lines.to_string()]
            && sink.mails().len() >= lines
    });
    std::fs::remove_file(site.path("logs-blocked")).unwrap();
    wait_for("the files that were blocked", || {
        blocked
            .iter()
            .all(|file| has_all_once(&site, file, &accepted))
    });
    wait_for("the queue to empty", || {
        site.depth("MH_Queue") + site.depth("EM/D100") == 0
    });
    assert_eq!(
        sink.mails().len(),
        site.lines("logs/mh.log").len(),
        "no mail is repeated"
    );
    assert_eq!(site.dead_letters().len(), 0);
}

/// NATS configuration with a single account, which may have at most 20 streams.
const ONE_ACCOUNT: &str = "\
    accounts { A { jetstream { max_streams: 20 }, users: [{user: u, password: p}] } }\n\
    no_auth_user: u";

fn use_up_streams(site: &Site) {
    for number in 0..20 {
        let name = format!("other{number}");
        let config = json!({"name": name}).to_string();
        nats(site)
            .api(&format!("STREAM.CREATE.{name}"), &config)
            .unwrap();
    }
}

#[test]
fn a_lane_that_cannot_get_its_stream_is_delivered_all_the_same() {
    let mut site = on_nats(Nats::with(NatsVersion::Current, false, ONE_ACCOUNT));
    let sink = MailSink::start();
    site.set(&sink.setting());
    use_up_streams(&site);
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let _notifier = site.notifier(&[]);
    site.raise(1, "first");
    wait_for("the mail", || sink.mails().len() == 1);
    assert_contains(
        &site.lines("logs/errors.log").concat(),
        "maximum number of streams",
    );
    // With its destination down as well, the lane's events wait on the message queue, and the other
    // lanes go on.
    sink.script(|step, _| (step == "RCPT").then_some(Reply::Say("451 try later")));
    for number in 2..=6 {
        site.raise(1, &number.to_string());
        wait_for("the file", || site.lines("logs/mh.log").len() == number);
    }
    sink.clear_script();
    wait_for("the queue to empty", || site.depth("MH_Queue") == 0);
    assert_eq!(sink.mails().len(), 6);
}

#[test]
fn a_formatter_that_runs_alone_goes_on_past_a_lane_with_no_stream() {
    let mut site = on_nats(Nats::with(NatsVersion::Packaged, false, ONE_ACCOUNT));
    site.raise(1, "first");
    site.drain();
    use_up_streams(&site);
    site.route(None, "FF", "logs/new.log");
    let _halves = ["formatter", "notifier"].map(|half| site.notifier(&["--only", half]));
    for number in 2..=5 {
        site.raise(1, &number.to_string());
        wait_for("the file", || site.lines("logs/mh.log").len() == number);
    }
    // The waiting events keep the routes that they were formatted with.
    site.sql("DELETE FROM mh_dist_trans_code_table WHERE dist_code = 100;");
    site.nats
        .as_mut()
        .unwrap()
        .restart_with("", &ONE_ACCOUNT.replace("20", "40"));
    wait_for("the new lane", || site.lines("logs/new.log").len() == 4);
    wait_for("the queue to empty", || site.depth("MH_Queue") == 0);
}

#[test]
fn a_new_lane_is_delivered_while_a_node_of_the_cluster_is_down() {
    let mut nodes = Nats::cluster();
    let mut site = Site::on(binaries(), Database::sqlite(), None);
    site.set(&format!(
        "queue.replicas = 3\nqueue.url = '{},{}'",
        nodes[0].url(),
        nodes[1].url()
    ));
    let site = initialised(site);
    let _notifier = site.notifier(&[]);
    site.raise(1, "before");
    wait_for("the first row", || {
        site.sql("SELECT count(*) FROM arch_data;") == ["1"]
    });
    nodes[2].kill();
    site.sql(
        "CREATE TABLE second (event_id TEXT, message TEXT); \
         INSERT INTO notif_databases VALUES ('SECOND', 'archdb', 'second', 'message');",
    );
    site.route(None, "DB", "SECOND");
    let mut raised = 1;
    wait_for("the new lane", || {
        site.raise(1, "after");
        raised += 1;
        site.sql("SELECT count(*) FROM second;") != ["0"]
    });
    wait_for("the old lanes", || {
        site.lines("logs/mh.log").len() == raised
    });
}

#[test]
fn a_small_max_payload_holds_up_neither_the_spool_nor_a_lane() {
    let mut site = on_nats(Nats::with(NatsVersion::Current, false, "max_payload: 16KB"));
    site.sql(
        "CREATE TRIGGER picky BEFORE INSERT ON arch_data WHEN length(new.message) > 30000 \
         BEGIN SELECT RAISE(ABORT, 'no'); END;",
    );
    // The text of code 2 makes its notice too large, although the event fits.
    site.sql(&format!(
        "UPDATE mh_msgcode_table SET mh_msg = 'Starting {} $' WHERE mh_msgcode_msgcode = 2;",
        random_text(0, 40_000)
    ));
    site.csf(&[
        "raise",
        "1",
        &random_text(1, 40_000),
        "--severity",
        "4",
        "--class",
        "3",
    ])
    .fails_with(&["limit of 16384"]);
    site.nats.as_mut().unwrap().stop();
    let params: Vec<_> = (0..300)
        .map(|number| random_text(number, if number == 100 { 20_000 } else { 500 }))
        .collect();
    site.raise_all(
        params
            .iter()
            .map(|param| event(1, param))
            .chain([event(2, "long")]),
    );
    site.nats.as_mut().unwrap().start_again();
    let notifier = site.notifier(&[]);
    wait_for("all that fits", || {
        site.sql("SELECT count(*) FROM arch_data;") == ["299"] && site.depth("MH_Queue") == 0
    });
    assert_eq!(site.depth("spool"), 1);
    assert!(
        field_texts(&site.dead_letters(), "error")
            .iter()
            .any(|error| error.contains("(part 1 of"))
    );
    assert_contains(&notifier.stop(), "until the max_payload of NATS is raised");
    site.nats.as_mut().unwrap().restart_with("", "");
    site.drain();
    assert!(has_all_once(&site, "logs/mh.log", &params));
}

#[test]
fn two_sites_that_share_a_file_do_not_take_each_others_json_for_duplicates() {
    let sites = [(); 2].map(|()| on_nats(Nats::start(NatsVersion::Packaged)));
    std::fs::create_dir_all(sites[0].path("logs")).unwrap();
    let _ = std::fs::remove_dir_all(sites[1].path("logs"));
    std::os::unix::fs::symlink(sites[0].path("logs"), sites[1].path("logs")).unwrap();
    let mut clients = sites
        .each_ref()
        .map(|site| NatsClient::connect(nats(site).port).unwrap());
    for _ in 0..20 {
        for client in &mut clients {
            let body = event(1, "same").to_string();
            let reply = client.request("csf.MH_Queue", body.as_bytes()).unwrap();
            assert!(reply["seq"].is_u64(), "{reply}");
        }
    }
    for site in &sites {
        site.drain();
    }
    assert_eq!(sites[0].lines("logs/mh.log").len(), 40);
}
