//! How dead letters arise, and how they are listed, replayed and purged.

use crate::{assert_contains, embedded, field_text, field_texts, on_servers};
use csf_testkit::{MailSink, Reply, Site, event, suite, wait_for};
use serde_json::{Value, json};

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    a_refused_recipient_is_kept_reported_and_replayed_alone,
    routes_that_lead_nowhere_are_fixed_by_the_current_tables,
    a_replay_does_not_wait_for_the_refresh,
    filters_choose_the_dead_letters,
    a_deleted_distributions_backlog_is_not_stranded,
    a_lane_over_its_quota_spares_the_others,
}

fn a_refused_recipient_is_kept_reported_and_replayed_alone(mut site: Site) {
    let sink = MailSink::start();
    let fallback_setting = "notification.fallback_mail = { from = 'csf@example.com', \
        subject = 'Trouble', to = ['Ops <ops@example.com>', 'typo@example.com'] }";
    site.set(&(sink.setting() + fallback_setting));
    site.route(None, "EM", site.mail_group("TEAM", &["a", "typo"]));
    sink.script(|step, to| {
        (step == "RCPT" && to.starts_with("typo")).then_some(Reply::Say("550 no such user"))
    });
    let id = site.raise(1, "x");
    site.drain();
    let dead_letter = site.dead_letters().remove(0);
    assert_eq!(
        site.csf_json(&["dead", "show", &dead_letter["id"].to_string()]),
        dead_letter
    );
    assert_eq!(field_text(&dead_letter, "event_id"), id);
    assert_eq!(field_text(&dead_letter, "transport"), "EM");
    assert_eq!(field_text(&dead_letter, "destination"), "TEAM");
    assert_eq!(field_text(&dead_letter, "recipient"), "typo@example.com");
    assert_eq!(field_text(&dead_letter, "error"), "550 no such user");
    assert_eq!(field_text(&dead_letter, "attempts"), "1");
    assert_eq!(
        serde_json::from_str::<Value>(&site.lines("logs/backup.jsonl").concat()).unwrap()["event"],
        dead_letter["event"]
    );
    assert_eq!(site.texts("logs/undelivered.log"), ["Starting x"]);
    let errors = site.lines("logs/errors.log");
    assert_eq!(errors.len(), 2, "{errors:?}");
    assert_contains(&errors.concat(), &id);
    assert_contains(&errors.concat(), "cannot send the fallback mail");
    let fallback_mail = sink
        .mails()
        .into_iter()
        .find(|mail| mail.recipients == ["ops@example.com"])
        .unwrap();
    assert_eq!(
        fallback_mail.header("Subject"),
        Some("Trouble: 1 new dead letter for TEAM")
    );

    // Two replays in quick succession: the broker must not drop either as a duplicate.
    for _ in 0..2 {
        assert_eq!(site.csf_json(&["dead", "replay", &id])["replayed"], 1);
        site.drain();
    }
    site.sql("UPDATE notif_email_groups SET to_address = 'b@example.com' WHERE to_name = 'typo';");
    site.csf_json(&["dead", "replay", "--all"]);
    site.drain();
    let mut recipients = sink.recipients();
    recipients.retain(|recipient| !recipient.starts_with("ops"));
    assert_eq!(recipients, ["a@example.com", "b@example.com"]);
    let mut outcomes = field_texts(
        site.csf_json(&["trace", &id])["attempts"]
            .as_array()
            .unwrap(),
        "outcome",
    );
    outcomes.sort();
    assert_eq!(
        outcomes.join(" "),
        "dead dead dead delivered delivered readdressed"
    );
    assert_eq!(site.dead_letters().len(), 0);
}

fn routes_that_lead_nowhere_are_fixed_by_the_current_tables(site: Site) {
    site.route(None, "FF", "logs/../../outside.log");
    site.route(None, "EM", "NOBODY");
    site.route(None, "DB", "NOWHERE");
    site.sql(
        "INSERT INTO mh_dist_trans_code_table VALUES (NULL, NULL, 77, 2), (NULL, NULL, 1, 99);",
    );
    site.raise(1, "x");
    site.drain();
    let errors = field_texts(&site.dead_letters(), "error");
    for words in [
        "notification.file_roots",
        "notif_email_group_info has no row for NOBODY",
        "notif_databases has no row for NOWHERE",
        "notif_distr_code has no row for 77",
        "notif_trans_code has no row for 99",
    ] {
        assert_eq!(
            errors.iter().filter(|error| error.contains(words)).count(),
            1,
            "{words}: {errors:?}"
        );
    }
    site.sql(
        "UPDATE notif_distr_matrix SET notif_destination = 'logs/inside.log' \
         WHERE notif_destination LIKE '%outside%';
        INSERT INTO notif_distr_code VALUES (77, 'Late'); \
          INSERT INTO notif_distr_matrix VALUES ('ff', 'LATE', 'logs/late.log');
        UPDATE mh_msgcode_table SET mh_msg = 'Begun $' WHERE mh_msgcode_msgcode = 1;",
    );
    assert_eq!(
        site.csf_json(&["dead", "replay", "--lane", "ff"])["replayed"],
        2
    );
    site.drain();
    assert_eq!(site.texts("logs/inside.log"), ["Begun x"]);
    assert_eq!(site.texts("logs/late.log"), ["Begun x"]);
    assert_eq!(site.texts("logs/mh.log"), ["Starting x"]);
    assert_eq!(site.dead_letters().len(), 3);
}

fn a_replay_does_not_wait_for_the_refresh(mut site: Site) {
    let sink = MailSink::start();
    site.set(&(sink.setting() + "message_handling.refresh = '1h'"));
    site.route(None, "FF", "../outside.log");
    site.route(None, "EM", site.mail_group("TEAM", &["typo"]));
    sink.script(|step, to| {
        (step == "RCPT" && to.starts_with("typo")).then_some(Reply::Say("550 no such user"))
    });
    let _notifier = site.notifier(&[]);
    site.raise(1, "x");
    wait_for("both dead letters", || site.dead_letters().len() == 2);

    site.sql(
        "UPDATE notif_distr_matrix SET notif_destination = 'logs/inside.log' \
         WHERE notif_destination LIKE '%outside%';",
    );
    site.csf_json(&["dead", "replay", "--lane", "FF"]);
    wait_for("the line", || {
        site.texts("logs/inside.log") == ["Starting x"]
    });
    site.sql("UPDATE notif_email_groups SET to_address = 'b@example.com';");
    site.csf_json(&["dead", "replay", "--lane", "EM"]);
    wait_for("the mail", || sink.recipients() == ["b@example.com"]);
    assert_eq!(site.dead_letters().len(), 0);
}

fn filters_choose_the_dead_letters(site: Site) {
    let lane = site.route(None, "FF", "/outside.log");
    site.route(Some(2), "EM", "NOBODY");
    site.raise_all((0..600).map(|number| event(if number < 10 { 2 } else { 1 }, number)));
    site.drain();
    let count = |filter: &[&str]| {
        site.csf_json(&[&["dead", "list"], filter].concat())
            .as_array()
            .unwrap()
            .len()
    };
    assert_eq!(count(&[]), 610);
    assert_eq!(count(&["--code", "0002"]), 20);
    assert_eq!(count(&["--lane", &lane]), 600);
    assert_eq!(count(&["--lane", "EM", "--code", "1"]), 0);
    assert_eq!(count(&["--since", "1h"]), 610);
    assert_eq!(count(&["--until", "1h"]), 0);
    assert_eq!(count(&["--since", "2999-01-01"]), 0);
    assert_eq!(count(&["--limit", "3"]), 3);
    assert_eq!(
        site.csf_json(&["dead", "purge", "--code", "1"]),
        json!({"purged": 590})
    );
    assert_eq!(count(&[]), 20);
    for action in ["show", "replay", "purge"] {
        site.csf(&["dead", action, "99999"])
            .fails_with(&["no such dead letter"]);
    }
}

fn a_deleted_distributions_backlog_is_not_stranded(site: Site) {
    let lane = site.route(None, "FF", "logs/other.log");
    let id = site.raise(1, "x");
    assert_eq!(
        site.csf_json(&["trace", &id])["waiting_in"],
        json!(["MH_Queue"])
    );
    assert!(
        site.notifier(&["--drain", "--only", "formatter"])
            .wait()
            .success()
    );
    assert_eq!(
        site.csf_json(&["trace", &id])["waiting_in"],
        json!(["DB/ARCH", "FF/CS", lane])
    );
    assert_eq!(
        site.csf_json(&["queue", "browse", &lane])[0]["events"][0]["text"],
        "Starting x"
    );
    let listed = site.csf_json(&["queue", "list"]);
    assert!(
        listed
            .as_array()
            .unwrap()
            .iter()
            .any(|queue| queue["lane"] == lane.as_str() && queue["oldest_age_seconds"].is_u64())
    );
    assert_eq!(
        site.csf_json(&["queue", "purge", "db/arch"]),
        json!({"purged": 1})
    );
    site.csf(&["queue", "purge", "nothing"])
        .fails_with(&["no queue or lane nothing"]);
    site.sql(
        "DELETE FROM mh_dist_trans_code_table WHERE dist_code > 3; \
         DELETE FROM notif_distr_code WHERE int_distr_code > 3; \
         DELETE FROM notif_distr_matrix WHERE char_distr_code LIKE 'D%';",
    );
    site.drain();
    assert_eq!(
        field_texts(&site.dead_letters(), "error"),
        [format!("notif_distr_matrix has no row for {lane}; add one")]
    );
}

fn a_lane_over_its_quota_spares_the_others(mut site: Site) {
    site.set("notification.lane_quota.messages = 3");
    std::fs::create_dir(site.path("logs")).unwrap();
    site.write("logs/blocked", "a file where a folder should be");
    site.route(None, "FF", "logs/blocked/a.log");
    let notifier = site.notifier(&[]);
    let mut ids = Vec::new();
    for number in 1..=5 {
        ids.push(site.raise(1, &number.to_string()));
        wait_for("the other lanes", || {
            site.lines("logs/mh.log").len() == number
                && site.depth("DB/ARCH") + site.depth("MH_Queue") == 0
        });
    }
    assert_eq!(
        field_texts(&site.dead_letters(), "error"),
        ["the lane's backlog is over notification.lane_quota"; 2]
    );
    wait_for("the trace", || {
        site.csf_json(&["trace", &ids[0]])["attempts"][0]["reply"]
            .as_str()
            .is_some_and(|reply| reply.contains("cannot append"))
    });
    std::fs::remove_file(site.path("logs/blocked")).unwrap();
    site.csf_json(&["dead", "replay", "--all"]);
    let expected: Vec<_> = (1..=5).map(|number| format!("Starting {number}")).collect();
    wait_for("the backlog", || {
        site.texts("logs/blocked/a.log") == expected
    });
    notifier.stop();
}

#[test]
fn a_file_that_stays_blocked_is_given_up_and_old_traces_are_pruned() {
    let mut site = embedded();
    site.set("notification.retry.give_up_after = '300ms'");
    std::fs::create_dir(site.path("logs")).unwrap();
    site.write("logs/blocked", "");
    site.route(None, "FF", "logs/blocked/a.log");
    site.raise_all((0..2000).map(|number| event(1, number)));
    site.drain();
    let errors = field_texts(&site.dead_letters(), "error");
    assert_eq!(errors.len(), 2000);
    assert!(
        errors
            .iter()
            .all(|error| error.starts_with("gave up after 300ms: cannot append"))
    );
    assert_eq!(
        site.sql("SELECT count(*) FROM notif_trace WHERE outcome = 'dead';"),
        ["2000"]
    );
    site.set("notification.trace_retention = '1ms'");
    let _notifier = site.notifier(&[]);
    wait_for("the trace to be pruned", || {
        site.sql("SELECT count(*) FROM notif_trace;") == ["0"]
    });
}
