//! `csf queue send`, `csf queue receive` and `csf gateway`.

use crate::{assert_contains, assert_lacks, embedded, field_texts, on_servers};
use csf_testkit::{Site, suite, wait_for};
use serde_json::json;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    messages_are_sent_seen_and_received,
    the_gateway_sends_serves_and_requests,
    the_notifier_sends_what_an_application_left_in_the_outbox,
}

fn messages_are_sent_seen_and_received(mut site: Site) {
    site.set(
        "queue.default_destination = 'orders'\nqueue.destinations.orders = 'queue:Orders.EU'\n\
         queue.receive_timeout = '200ms'",
    );
    let id =
        site.csf_json(&["queue", "send", "Orders", "one", "--header", "Kind=a=b"])["id"].clone();
    site.csf_with(&["queue", "send", "--transient"], [0, 255])
        .exits(0);
    wait_for("the second message", || site.depth("Orders.EU") == 2);
    let seen = site.csf_json(&["queue", "browse", "orders"]);
    assert_eq!(seen[0]["id"], id);
    assert_eq!(seen[0]["destination"], json!("Orders.EU"));
    assert_eq!(seen[0]["body"], json!("one"));
    assert_eq!(seen[0]["headers"], json!({"Kind": "a=b"}));
    assert_eq!(seen[1]["bytes"], json!("AP8="));
    assert!(seen[0]["time"].is_string());
    assert_eq!(site.csf(&["queue", "receive"]).exits(0).out, "one");
    assert_eq!(
        site.csf_json(&["queue", "receive", "queue:Orders.EU"])["bytes"],
        "AP8="
    );
    site.csf(&["queue", "receive"]).fails_with(&["no message"]);

    let subscriber = ["queue", "receive", "topic:News", "--client-id", "me"];
    site.csf(&subscriber).exits(1);
    site.csf(&["queue", "receive", "topic:News"]).exits(1);
    site.csf_json(&["queue", "send", "topic:News", "extra"]);
    assert_eq!(site.depth("topic:News for me"), 1);
    assert_eq!(site.csf(&subscriber).exits(0).out, "extra");
    site.csf_json(&["queue", "unsubscribe", "topic:News", "--client-id", "me"]);
    assert_lacks(&site.csf(&["queue", "list"]).out, "topic:");
}

/// A test refers to line 8 of this text. Lines that are joined by a `\` count as one.
const SERVICES: &str = "<Services>
    <Service><Name>out</Name><Type>SEND</Type><Target>queue:A</Target><LogLevel>2</LogLevel>
        <Plugin><Util><UtilName>gzip</UtilName><PreSend><Method>execute</Method></PreSend></Util>\
          </Plugin></Service>
    <Service><Name>in</Name><Type>RECV</Type><Target>queue:A</Target>
        <Plugin><Util><UtilName>gzip</UtilName><PostRcv><Method>execute</Method></PostRcv></Util>\
          </Plugin></Service>
    <Service><Name>ask</Name><Type>RPRQ</Type><Target>queue:B</Target></Service>
    <Service><Name>xml</Name><Type>SEND</Type><Target>queue:C</Target>
        <Plugin><Util><UtilName>dtd</UtilName><Param name='schema'>a.dtd</Param><PreSend>\
          <Method>execute</Method></PreSend></Util></Plugin></Service>
</Services>";

fn the_gateway_sends_serves_and_requests(site: Site) {
    site.write("services.xml", SERVICES);
    site.write("a.dtd", "<!ELEMENT a EMPTY>");
    assert_eq!(site.csf_json(&["gateway", "check"]), json!([]));
    site.csf_with(&["gateway", "send", "out"], "one\n").exits(0);
    assert_eq!(
        site.csf(&["gateway", "receive", "in"]).exits(0).out,
        "one\n"
    );
    assert_eq!(
        site.csf_with(&["gateway", "apply", "xml", "--hook", "presend"], "<a/>")
            .exits(0)
            .out,
        "<a/>"
    );
    site.csf(&["gateway", "apply", "xml", "--hook", "PreSend", "<b/>"])
        .fails_with(&["line 1", "element b"]);
    let serve = |arguments: &[&str]| {
        site.start(
            site.command(&[], "csf")
                .args(["gateway", "serve"])
                .args(arguments),
        )
    };
    let printer = serve(&["in"]);
    let server = serve(&["ask", "--", "grep", "a"]);
    site.csf_json(&["gateway", "send", "out", "two"]);
    wait_for("the printed payload", || printer.log().contains("two\n"));
    assert_eq!(
        site.csf_json(&["gateway", "request", "ask", "a\nb"]),
        json!({"code": 0, "body": "a\n"})
    );
    site.csf(&["gateway", "request", "ask", "b"])
        .fails_with(&["completion code 1"]);
    printer.stop();
    server.stop();
    site.csf(&["gateway", "send", "xml", "<b/>"]).exits(1);
    site.drain();
    assert_eq!(site.depth("C"), 0);
    let logged = site.lines("logs/mh.log");
    assert_eq!(logged.len(), 1);
    assert_contains(&logged[0], "0003");
    let date = &logged[0][.."2026-01-02".len()];
    assert_eq!(site.lines(&format!("logs/out-{date}.log")).len(), 6);
    site.csf_json(&["gateway", "send", "out", "kept"]);
    site.csf(&["gateway", "serve", "in", "--", "./mistyped"])
        .fails_with(&["cannot start ./mistyped"]);
    assert_eq!(site.csf(&["gateway", "receive", "in"]).exits(0).out, "kept");
}

#[test]
fn without_libxslt_only_the_xml_plugins_fail() {
    let mut site = embedded();
    site.set("gateway.libexslt = 'missing.so'");
    site.write("services.xml", SERVICES);
    site.csf(&["gateway", "send", "out", "x"]).exits(0);
    site.csf(&["gateway", "send", "xml", "<a/>"])
        .fails_with(&["line 8", "install libxslt1.1"]);
    let findings = site.csf(&["--json", "gateway", "check"]).exits(1).json();
    assert_eq!(
        field_texts(findings.as_array().unwrap(), "level"),
        ["error"]
    );
    assert_eq!(
        field_texts(site.csf_json(&["check"]).as_array().unwrap(), "level"),
        ["warning"]
    );
}

fn the_notifier_sends_what_an_application_left_in_the_outbox(site: Site) {
    site.sql(
        "INSERT INTO csf_outbox (destination, message_id, headers, body) VALUES \
         ('Orders', 'one', '{}', 'text');",
    );
    site.drain();
    assert_eq!(site.csf(&["queue", "receive", "Orders"]).out, "text");
    assert_eq!(site.sql("SELECT count(*) FROM csf_outbox;"), ["0"]);
}
