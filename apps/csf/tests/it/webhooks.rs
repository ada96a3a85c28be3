//! Webhooks: signatures, retries, refusals and formats.

use crate::{assert_lacks, embedded, field_texts, on_servers, run_notifier};
use csf_testkit::programs::python_client;
use csf_testkit::{Site, WebSink, suite};
use serde_json::json;
use std::sync::Mutex;
use std::time::Duration;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    a_request_is_signed_and_retried_as_its_status_says,
}

const SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";

fn a_request_is_signed_and_retried_as_its_status_says(mut site: Site) {
    // The statuses are used from last to first.
    let statuses = Mutex::new(vec![
        "204 No Content",
        "429 Slow\r\nRetry-After: 2",
        "408 Late",
        "500 Oops",
    ]);
    let sink = WebSink::start(move |_| {
        let status = statuses.lock().unwrap().pop()?;
        Some((status.into(), Vec::new()))
    });
    site.write("key", "Bearer hunter2\n");
    site.set(&format!(
        "webhooks.Ops = {{ url = '{}', secret = '{SECRET}', headers = {{ X-Team = 'ops' }}, \
         header_files = {{ Authorization = 'key' }} }}",
        sink.url("/hook")
    ));
    site.route(None, "HTTP", "OPS");
    let id = site.raise(1, "Zürich\n\"x\"");
    site.drain();
    let requests = sink.requests();
    assert_eq!(requests.len(), 4, "{requests:?}");
    assert!(
        requests[3].at - requests[2].at >= Duration::from_secs(2),
        "{requests:?}"
    );
    for request in requests {
        assert_eq!(request.json()["id"], json!(id));
        assert_eq!(request.json()["text"], json!("Starting Zürich\n\"x\""));
        let headers = ["x-team", "authorization", "content-type", "webhook-id"]
            .map(|name| request.header(name).unwrap());
        assert_eq!(headers, ["ops", "Bearer hunter2", "application/json", &id]);
        let signed: serde_json::Value = ["webhook-id", "webhook-timestamp", "webhook-signature"]
            .into_iter()
            .map(|name| (name, request.header(name)))
            .collect();
        let verify = |body: String| {
            Site::run(
                python_client().args(["verify", SECRET]),
                json!({"headers": signed, "body": body}).to_string(),
            )
        };
        verify(request.text()).exits(0);
        verify(request.text() + " ").exits(1);
    }
}

#[test]
fn refusals_are_dead_letters_that_quote_no_secret() {
    let sink = WebSink::start(|request| match request.path() {
        "/moved" => Some(("307 Moved\r\nLocation: /elsewhere".into(), Vec::new())),
        "/silent/hunter2" => None,
        _ => Some((
            "404 Not Found".into(),
            format!("no {}", request.head).into(),
        )),
    });
    let mut site = embedded();
    site.set("notification.retry.give_up_after = '1s'");
    for (name, path) in [
        ("moved", "/moved"),
        ("gone", "/gone/hunter2?key=hunter3"),
        ("silent", "/silent/hunter2"),
    ] {
        site.set(&format!(
            "webhooks.{name} = {{ url = '{}', timeout = '1s', headers = {{ Key = 'hunter4' }} }}",
            sink.url(path)
        ));
        site.route(None, "HTTP", name);
    }
    site.route(None, "HTTP", "missing");
    site.raise(1, "x");
    let output = [
        site.drain(),
        site.csf(&["config", "show"]).out,
        site.csf(&["check", "--connect"]).out,
        site.lines("logs/errors.log").concat(),
    ];
    let errors = field_texts(&site.dead_letters(), "error").join("\n");
    for words in [
        "redirects are not followed",
        "404 Not Found no POST /gone/****",
        "does not answer in time",
        "add [webhooks.missing]",
    ] {
        assert!(errors.contains(words), "{words}: {errors}");
    }
    assert_lacks(&output.concat(), "hunter");
    assert_lacks(&errors, "hunter");
    for request in sink.requests() {
        assert_ne!(request.path(), "/elsewhere");
    }
    site.set("webhooks.moved = { url = 'http://127.0.0.1:1', secret = 'hunter 2' }");
    let refusal =
        run_notifier(&site, &["--drain"]).fails_with(&["webhooks.moved.secret", "Base64"]);
    assert_lacks(&refusal.err, "hunter");
}

#[test]
fn a_chat_gets_text_with_no_markup() {
    let sink = WebSink::always_ok();
    let mut site = embedded();
    site.set(&format!(
        "webhooks.chat = {{ url = '{}', format = 'text' }}",
        sink.url("/")
    ));
    site.route(None, "HTTP", "chat");
    site.raise(1, "<!channel> & co");
    site.drain();
    assert_eq!(
        sink.requests()[0].json(),
        json!({"text": "Critical 0001 Starting &lt;!channel&gt; &amp; co"})
    );
}

#[test]
fn a_long_retry_after_pauses_the_lane_and_not_its_fallback() {
    let is_first = std::sync::atomic::AtomicBool::new(true);
    let busy = WebSink::start(move |_| {
        if is_first.swap(false, std::sync::atomic::Ordering::SeqCst) {
            return Some(("429 Slow\r\nRetry-After: 3600".into(), Vec::new()));
        }
        // The delay makes the requests that are already under way succeed after the refusal.
        std::thread::sleep(Duration::from_secs(1));
        Some(("200 OK".into(), Vec::new()))
    });
    let mut site = embedded();
    site.set(&format!("webhooks.busy.url = '{}'", busy.url("/")));
    site.route(None, "HTTP", "busy");
    site.sql(
        "INSERT INTO notif_distr_matrix VALUES ('FF', 'ARCH', 'logs/fallback.log'); \
         INSERT INTO notif_policy VALUES ('HTTP', 'D100', NULL, 4, 'FF', 'ARCH');",
    );
    site.raise_all((0..40).map(|number| csf_testkit::event(1, number)));
    site.drain();
    let posted = busy.requests().len();
    assert!(posted <= 8, "{posted} were posted");
    assert_eq!(
        site.lines("logs/fallback.log").len(),
        41 - posted,
        "{posted} were posted"
    );
}
