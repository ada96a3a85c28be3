use csf_testkit::conformance::{Fixture, SECRET};
use csf_testkit::{HttpMessage, WebSink, free_port};

pub(super) fn fixture() -> Fixture {
    let sink = WebSink::always_ok();
    let port = free_port();
    Fixture {
        settings: format!("webhooks.chat.url = '{}'", sink.url("/hook")),
        settings_when_down: format!("webhooks.chat.url = 'http://127.0.0.1:{port}/{SECRET}'"),
        sql: String::new(),
        destination: "chat".into(),
        destination_when_down: "chat".into(),
        unknown_destination: "other".into(),
        received: Box::new(move || sink.requests().iter().map(HttpMessage::text).collect()),
    }
}
