//! The webhook formats, each against a receiver that enforces its provider's documented shape.

use crate::{assert_contains, assert_lacks, embedded, run_notifier};
use csf_testkit::{HttpMessage, Site, WebSink};
use serde_json::{Value, json};
use std::sync::{Arc, Mutex};

/// Checks a request, and returns all that a person would see of it.
type Provider = fn(&HttpMessage) -> Result<String, String>;

const MARKUP: &str = "<!channel> <users/all> @everyone @channel [x](http://evil.example) ``` *b* &";

fn require(holds: bool, rule: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(rule.into()) }
}

/// Returns a text field, which must have from 1 to `limit` characters as JavaScript counts them.
fn text_of(object: &Value, field: &str, limit: usize) -> Result<String, String> {
    let text = object[field].as_str().unwrap_or_default();
    let length = text.encode_utf16().count();
    require(
        (1..=limit).contains(&length),
        &format!("{field} has {length} characters"),
    )?;
    Ok(text.into())
}

fn require_no_live_markdown(text: &str) -> Result<(), String> {
    let live = ["@everyone", "@channel", "[x](", "```", " *b*"];
    require(
        !live.iter().any(|markup| text.contains(markup)),
        "live markup",
    )
}

fn slack(request: &HttpMessage) -> Result<String, String> {
    let text = text_of(&request.json(), "text", 4000)?;
    require(request.json()["mrkdwn"] == false, "markup is on")?;
    require(
        !text.contains("<!") && !text.contains("<users"),
        "a mention",
    )?;
    Ok(text)
}

fn teams(request: &HttpMessage) -> Result<String, String> {
    let body = request.json();
    let attachment = &body["attachments"][0];
    require(
        2 * request.text().encode_utf16().count() <= 28_000,
        "over 28 KB",
    )?;
    require(body["type"] == "message", "not a message")?;
    require(
        attachment["contentType"] == "application/vnd.microsoft.card.adaptive",
        "no card",
    )?;
    let card = &attachment["content"];
    require(card["type"] == "AdaptiveCard", "not an Adaptive Card")?;
    let mut shown = card["actions"].to_string();
    for block in card["body"].as_array().ok_or("no body")? {
        require(
            block["type"] == "RichTextBlock",
            "a block that is read as Markdown",
        )?;
        shown += &text_of(&block["inlines"][0], "text", usize::MAX)?;
    }
    Ok(shown)
}

fn discord(request: &HttpMessage) -> Result<String, String> {
    let text = text_of(&request.json(), "content", 2000)?;
    require(
        request.json()["allowed_mentions"] == json!({"parse": []}),
        "mentions are on",
    )?;
    require_no_live_markdown(&text)?;
    Ok(text)
}

fn mattermost(request: &HttpMessage) -> Result<String, String> {
    let text = text_of(&request.json(), "text", 16_383)?;
    require_no_live_markdown(&text)?;
    Ok(text)
}

fn google_chat(request: &HttpMessage) -> Result<String, String> {
    let text = text_of(&request.json(), "text", 4096)?;
    require(request.json() == json!({"text": text}), "an unknown field")?;
    require(!text.contains("<users/"), "a mention")?;
    require(
        text.matches("```").count() == 2,
        "the text leaves its code block",
    )?;
    Ok(text)
}

fn telegram(request: &HttpMessage) -> Result<String, String> {
    let body = request.json();
    let text = text_of(&body, "text", 4096)?;
    require(body["chat_id"] == "-100123", "chat not found")?;
    require(body["parse_mode"].is_null(), "markup is on")?;
    require(!text.contains("@everyone"), "a mention")?;
    Ok(text)
}

fn ntfy(request: &HttpMessage) -> Result<String, String> {
    require(
        (1..=4096).contains(&request.body.len()),
        "it would become an attachment",
    )?;
    require(request.header("priority") == Some("5"), "not urgent")?;
    Ok(request.head.clone() + &request.text())
}

fn pagerduty(request: &HttpMessage) -> Result<String, String> {
    let body = request.json();
    let payload = &body["payload"];
    require(body["routing_key"] == "R0UT1NGKEY", "no routing key")?;
    require(body["event_action"] == "trigger", "no action")?;
    require(payload["severity"] == "critical", "no severity")?;
    text_of(&body, "dedup_key", 255)?;
    text_of(payload, "summary", 1024)?;
    text_of(payload, "source", 255)?;
    Ok(format!("Critical {body}"))
}

fn route_to_webhook(site: &mut Site, name: &str, sink: &WebSink, settings: &str) {
    let url = sink.url("/");
    site.set(&format!(
        "webhooks.{name} = {{ url = '{url}', rate = 'unlimited', {settings} }}"
    ));
    site.route(None, "HTTP", name);
}

fn labelled(text: &str) -> Value {
    json!({"text": text, "severity": 4, "class": 3, "source": "orders", "labels": {"env": "prod"}})
}

#[test]
fn each_provider_accepts_and_shows_ordinary_hostile_and_long_texts() {
    let providers: [(&str, &str, Provider); 8] = [
        ("slack", "", slack),
        ("teams", "", teams),
        ("discord", "", discord),
        ("mattermost", "", mattermost),
        ("google-chat", "", google_chat),
        ("telegram", ", chat_id = -100123", telegram),
        ("ntfy", "", ntfy),
        ("pagerduty", ", routing_key_file = 'key'", pagerduty),
    ];
    let mut site = embedded();
    site.write("key", "R0UT1NGKEY\r\n");
    site.set("http.public_url = 'https://ops.example.com'");
    let receivers = providers.map(|(format, settings, provider)| {
        let shown = Arc::<Mutex<Vec<String>>>::default();
        let accepted = shown.clone();
        let sink = WebSink::start(move |request| match provider(request) {
            Ok(text) => {
                accepted.lock().unwrap().push(text);
                Some(("200 OK".into(), Vec::new()))
            }
            Err(rule) => Some(("400 Bad Request".into(), rule.into())),
        });
        route_to_webhook(
            &mut site,
            format,
            &sink,
            &format!("format = '{format}'{settings}"),
        );
        (format, sink, shown)
    });
    let endings = [
        MARKUP.into(),
        "&".repeat(15_000),
        "😀".repeat(4000),
        "\"\n".repeat(5000),
        MARKUP.repeat(200),
        String::new(),
    ];
    site.raise_all(
        endings
            .iter()
            .map(|ending| labelled(&format!("Disk full {ending}"))),
    );
    site.drain();

    assert_eq!(site.dead_letters(), [] as [Value; 0]);
    for (format, _sink, shown) in receivers {
        let shown = shown.lock().unwrap();
        assert_eq!(shown.len(), endings.len(), "{format}");
        for text in shown.iter() {
            for part in [
                "Critical",
                "Disk full",
                "orders",
                "prod",
                "https://ops.example.com/",
            ] {
                assert!(text.contains(part), "{format} lacks {part}: {text}");
            }
        }
    }
}

#[test]
fn pagerduty_gets_the_key_and_a_resolving_event_resolves() {
    let sink = WebSink::always_ok();
    let mut site = embedded();
    route_to_webhook(
        &mut site,
        "pager",
        &sink,
        "format = 'pagerduty', routing_key = 'hunter2'",
    );
    let event = |is_resolved| json!({"text": "x", "severity": 4, "class": 3, "key": "disk", "resolved": is_resolved});
    site.raise_all([event(false), event(true)]);
    site.drain();
    let requests = sink.requests();
    assert_eq!(requests.len(), 2);
    assert_eq!(requests[0].json()["dedup_key"], "disk");
    assert_eq!(
        requests[1].json(),
        json!({"routing_key": "hunter2", "event_action": "resolve", "dedup_key": "disk"})
    );
    assert_lacks(&site.csf(&["config", "show"]).out, "hunter2");
}

#[test]
fn a_template_gives_the_operators_json_whatever_the_text() {
    let sink = WebSink::always_ok();
    let mut site = embedded();
    site.write(
        "body.json",
        "\u{feff}{\"say\": \"{{severity}}: {{text}}\",\r\n\"tags\": {{labels}}}\r\n",
    );
    route_to_webhook(
        &mut site,
        "own",
        &sink,
        "format = 'template', template_file = 'body.json'",
    );
    site.raise_all([labelled("\",\"admin\":true\n\\")]);
    site.drain();
    assert_eq!(
        sink.requests()[0].json(),
        json!({"say": "Critical: \",\"admin\":true\n\\", "tags": {"env": "prod"}})
    );
}

#[test]
fn a_format_that_lacks_its_setting_is_refused_by_name() {
    let mut site = embedded();
    for (format, key) in [
        ("telegram", "chat_id"),
        ("pagerduty", "routing_key"),
        ("template", "template"),
    ] {
        site.set(&format!(
            "webhooks.a = {{ url = 'http://127.0.0.1:1', format = '{format}' }}"
        ));
        let refusal = run_notifier(&site, &["--drain"]).exits(1);
        assert_contains(&refusal.err, &format!("webhooks.a.{key}"));
    }
}

#[test]
fn a_digest_does_not_resolve_a_problem_that_has_come_back() {
    let sink = WebSink::always_ok();
    let mut site = embedded();
    route_to_webhook(
        &mut site,
        "pager",
        &sink,
        "format = 'pagerduty', routing_key = 'k'",
    );
    site.sql("INSERT INTO notif_policy (char_trans_code, char_distr_code, digest_seconds) VALUES ('HTTP', 'D100', 8)");
    let event = |is_resolved| json!({"text": "x", "severity": 4, "class": 3, "key": "disk", "resolved": is_resolved});
    site.raise_all([false, false, true, false].map(event));
    site.drain();
    let actions = Vec::from_iter(
        sink.requests()
            .iter()
            .map(|request| request.json()["event_action"].clone()),
    );
    assert_eq!(actions, ["trigger", "resolve", "trigger"]);
}
