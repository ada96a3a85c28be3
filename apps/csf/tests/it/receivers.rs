//! Receivers that are down, limited or strict. A fault of theirs is not a fault of an event.

use crate::{assert_contains, embedded, field_texts};
use csf_testkit::programs::command;
use csf_testkit::{
    Certificates, MailSink, Postfix, Process, Reply, Site, WebSink, event, free_port, wait_for,
};
use serde_json::Value;
use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

fn posting_to(sink: &WebSink, settings: &str) -> Site {
    let mut site = embedded();
    site.set(&format!(
        "webhooks.hook = {{ url = '{}'{settings} }}",
        sink.url("/")
    ));
    site.route(None, "HTTP", "hook");
    site
}

fn mailing(smtp_setting: &str, cell: &str) -> Site {
    let mut site = embedded();
    site.set(smtp_setting);
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.sql(&format!(
        "UPDATE notif_email_groups SET to_address = '{cell}'"
    ));
    site
}

fn raise_many(site: &Site, count: usize) {
    site.raise_all((0..count).map(|number| event(1, number)));
}

/// Sends 60 events to a receiver whose first `refusals` answers have this status. Returns how many
/// arrived, and the dead letters.
fn deliver_after(refusals: usize, status: &'static str) -> (usize, Vec<Value>) {
    let seen = AtomicUsize::new(0);
    let accepted = Arc::<Mutex<HashSet<String>>>::default();
    let ids = accepted.clone();
    let sink = WebSink::start(move |request| {
        if seen.fetch_add(1, SeqCst) < refusals {
            return Some((status.into(), Vec::new()));
        }
        ids.lock().unwrap().insert(request.json()["id"].to_string());
        Some(("200 OK".into(), Vec::new()))
    });
    let site = posting_to(&sink, ", connections = 1");
    raise_many(&site, 60);
    site.drain();
    let arrived = accepted.lock().unwrap().len();
    (arrived, site.dead_letters())
}

#[test]
fn a_backlog_outlasts_a_wrong_login_or_url() {
    for status in [
        "401 Unauthorized",
        "403 Forbidden",
        "404 Not Found",
        "302 Found",
    ] {
        assert_eq!(deliver_after(5, status), (60, Vec::new()), "{status}");
    }
}

#[test]
fn a_refused_body_is_one_dead_letter_and_a_long_run_of_them_keeps_the_rest() {
    for (refusals, status, dead) in [
        (1, "413 Too Large", 1),
        (2, "422 No", 2),
        (16, "400 Bad", 10),
    ] {
        let (arrived, letters) = deliver_after(refusals, status);
        assert_eq!(letters.len(), dead, "{status}");
        assert_eq!(arrived, 60 - dead, "{status}");
    }
}

#[test]
fn a_lane_learns_the_pace_of_a_receiver_that_says_429() {
    let last_accepted = Mutex::new(None);
    let sink = WebSink::start(move |request| {
        let mut last = last_accepted.lock().unwrap();
        if last.is_some_and(|last| request.at < last + Duration::from_millis(150)) {
            return Some(("429 Slow".into(), Vec::new()));
        }
        *last = Some(request.at);
        Some(("200 OK".into(), Vec::new()))
    });
    let site = posting_to(&sink, "");
    raise_many(&site, 30);
    assert_contains(&site.drain(), "0 dead");
    let refusals = sink.requests().len() - 30;
    assert!(refusals < 25, "{refusals} refusals");
}

#[test]
fn a_set_rate_is_not_exceeded() {
    let web = WebSink::always_ok();
    let site = posting_to(&web, ", rate = '5/s'");
    raise_many(&site, 6);
    let started = std::time::Instant::now();
    site.drain();
    assert_eq!(web.requests().len(), 6);
    assert!(started.elapsed() >= Duration::from_secs(1));

    let mail = MailSink::start();
    let site = mailing(
        &(mail.setting() + "smtp.rate = '5/s'\nsmtp.connections = 1"),
        "a@example.com",
    );
    raise_many(&site, 6);
    let started = std::time::Instant::now();
    site.drain();
    assert_eq!(mail.mails().len(), 6);
    assert_eq!(mail.connections(), 1);
    assert!(started.elapsed() >= Duration::from_secs(1));
}

#[test]
fn a_running_notifier_takes_up_a_new_token_and_a_new_webhook() {
    let sink = WebSink::start(|request| match request.header("authorization") {
        Some("new") => Some(("200 OK".into(), Vec::new())),
        _ => Some(("401 Unauthorized".into(), Vec::new())),
    });
    let mut site = posting_to(&sink, ", header_files = { Authorization = 'token' }");
    site.write("token", "old");
    let notifier = site.notifier(&[]);
    site.raise(1, "x");
    wait_for("a refusal", || !sink.requests().is_empty());
    site.write("token", "new");
    wait_for("the new token", || {
        sink.requests()
            .iter()
            .any(|request| request.header("authorization") == Some("new"))
    });

    let added = WebSink::always_ok();
    site.set(&format!("webhooks.added.url = '{}'", added.url("/")));
    site.route(None, "HTTP", "added");
    wait_for("the new webhook", || {
        site.raise(1, "y");
        !added.requests().is_empty()
    });
    notifier.stop();
    assert_eq!(site.dead_letters(), [] as [Value; 0]);
}

#[test]
fn a_running_notifier_takes_up_a_new_mail_password() {
    let certificates = Certificates::generate();
    let server = csf_testkit::MailServer::start(&certificates, "none", Some("PLAIN"));
    let settings = format!(
        "smtp = {{ url = 'smtp://localhost:{}', tls = 'none', user = 'csf', password_file = 'password' }}",
        server.port
    );
    let site = mailing(&settings, "a@example.com");
    site.write("password", "expired");
    let notifier = site.notifier(&[]);
    site.raise(1, "x");
    wait_for("a refused login", || notifier.log().contains("535"));
    site.write("password", "s3cret pass");
    wait_for("the mail", || server.mails().len() == 1);
}

#[test]
fn a_webhook_shows_its_client_certificate() {
    let certificates = Certificates::generate();
    let mut site = embedded();
    let address = format!("127.0.0.1:{}", free_port());
    let mut openssl = command("openssl");
    // The server prints each certificate that it verifies.
    openssl.args(["s_server", "-quiet", "-Verify", "1", "-accept", &address]);
    openssl.arg("-cert").arg(&certificates.certificate);
    openssl.arg("-key").arg(&certificates.key);
    openssl.arg("-CAfile").arg(&certificates.authority);
    let port = address.rsplit(':').next().unwrap().parse().unwrap();
    let server = Process::serve(&mut openssl, &site.path("openssl.log"), port);
    let lane = site.route(None, "HTTP", "hook");
    let mut post = |settings: &str| {
        site.set(&format!("webhooks.hook = {{ url = 'https://{address}', timeout = '2s', ca_file = {:?}{settings} }}", certificates.authority));
        site.csf(&["notify", "test", "HTTP", &lane[5..]]);
        server.log().contains("CN = localhost") || server.log().contains("CN=localhost")
    };
    assert!(!post(""));
    assert!(
        post(&format!(
            ", cert_file = {:?}, key_file = {:?}",
            certificates.certificate, certificates.key
        )),
        "{}",
        server.log()
    );
}

#[test]
fn a_check_connects_through_the_proxy_that_deliveries_use() {
    let proxy = WebSink::always_ok();
    let mut site = embedded();
    let closed = format!("127.0.0.1:{}", free_port());
    site.set(&format!("webhooks.hook.url = 'https://{closed}/secret'"));
    site.route(None, "HTTP", "hook");
    let check = |proxy_url: &str| {
        let mut csf = site.command(&[], "csf");
        csf.env("HTTPS_PROXY", proxy_url)
            .env("https_proxy", proxy_url)
            .env_remove("NO_PROXY")
            .env_remove("no_proxy");
        Site::run(csf.args(["check", "--connect"]), "")
    };
    check(&proxy.url("")).exits(0);
    assert!(
        proxy.requests()[0]
            .head
            .starts_with(&format!("CONNECT {closed} "))
    );
    let dead_proxy = format!("127.0.0.1:{}", free_port());
    assert_contains(
        &check(&format!("http://{dead_proxy}")).exits(1).out,
        &format!("proxy {dead_proxy}"),
    );
}

#[test]
fn mail_outlasts_the_senders_quota_and_a_571_is_final() {
    let sink = MailSink::start();
    let site = mailing(&sink.setting(), "a@example.com");
    let refusals = AtomicUsize::new(0);
    sink.script(move |step, _| {
        let is_refused = step == "." && refusals.fetch_add(1, SeqCst) < 14;
        is_refused.then_some(Reply::Say("550 5.4.5 Daily user sending limit exceeded"))
    });
    raise_many(&site, 30);
    site.drain();
    assert_eq!(sink.mails().len(), 30);

    sink.script(|step, _| (step == "RCPT").then_some(Reply::Say("571 Delivery not authorized")));
    site.raise(1, "x");
    site.drain();
    let letters = site.dead_letters();
    assert_eq!(field_texts(&letters, "attempts"), ["1"]);
    assert_contains(&field_texts(&letters, "error")[0], "571");
}

#[test]
fn each_address_of_a_cell_is_mailed_and_the_connections_end_with_quit() {
    let sink = MailSink::start();
    let quits = Arc::new(AtomicUsize::new(0));
    let counter = quits.clone();
    sink.script(move |step, _| {
        counter.fetch_add((step == "QUIT").into(), SeqCst);
        None
    });
    let site = mailing(&sink.setting(), "Ann <a@example.com>; b@bücher.example");
    site.raise(1, "x");
    site.drain();
    assert_eq!(
        sink.recipients(),
        ["a@example.com", "b@xn--bcher-kva.example"]
    );
    assert_eq!(quits.load(SeqCst), sink.connections());
}

#[test]
fn a_strict_postfix_takes_our_greeting() {
    let postfix = Postfix::start(
        "smtpd_helo_required = yes\nsmtpd_helo_restrictions = reject_non_fqdn_helo_hostname\nsmtputf8_enable = no",
    );
    let mut site = mailing(
        &format!("smtp.url = 'smtp://127.0.0.1:{}'", postfix.port),
        "ops@bücher.example",
    );
    let test = |site: &Site| site.csf(&["notify", "test", "EM", "D100"]).out;
    assert_contains(&test(&site), "queued as");
    site.set("smtp.helo_name = 'short'");
    assert_contains(&test(&site), "need fully-qualified hostname");
    site.set("smtp.helo_name = 'csf.example.com'");
    assert_contains(&test(&site), "queued as");
}
