use csf_message_handling::{Class, Event, Severity};
use proptest::prelude::*;
use serde_json::json;

#[test]
fn every_spelling_gives_the_same_event() {
    let event = Event::new(4, Severity::CRITICAL, Class::INTERFACES).param("a");
    for json in [
        r#"{"code":4,"severity":4,"class":2,"params":["a"]}"#,
        concat!(
            r#" {"params":["\u0061"],"class":"2","severity":4.0,"code":"0004","#,
            r#""source":null,"text":"from a log"} "#
        ),
    ] {
        assert_eq!(Event::from_json(json).unwrap(), event);
    }
    let named = Event::from_json(
        r#"{"code":4,"severity":"Critical","class":"x","time":"2026-01-02T04:00:00+01:00"}"#,
    );
    assert_eq!(
        named.unwrap(),
        Event::new(4, "Critical", "x").time("2026-01-02T03:00:00Z".parse().unwrap())
    );
}

#[test]
fn a_text_with_no_code_is_a_plain_message() {
    let message = Event::text("a $", Severity::CRITICAL, Class::COMMONSERVICES);
    for json in [
        r#"{"text":"a $"}"#,
        r#"{"code":13,"text":"a $"}"#,
        r#"{"code":13,"severity":4,"class":3,"params":["a $"],"text":"Resolved: a $"}"#,
    ] {
        assert_eq!(Event::from_json(json).unwrap(), message);
    }
    let json =
        r#"{"text":"a $","labels":{"port":80,"none":null,"b":"x"},"key":"k","resolved":true}"#;
    let built = message
        .label("port", 1)
        .label("b", "x")
        .label("port", 80)
        .key("k")
        .resolved();
    assert_eq!(Event::from_json(json).unwrap(), built);
}

#[test]
fn a_bad_event_says_what_is_wrong() {
    let with = |field: &str| format!(r#"{{"code":1,"severity":4,"class":3,{field}}}"#);
    for (json, message) in [
        ("[1,4,3]".into(), "expected a JSON object"),
        (r#"{"code":1,"class":3}"#.into(), "missing field `severity`"),
        (
            r#"{"code":-1,"severity":4,"class":3}"#.into(),
            "code must be a whole number",
        ),
        (
            r#"{"code":1,"severity":true,"class":3}"#.into(),
            "severity must be a whole number or a name, not true",
        ),
        (with(r#""parms":[]"#), "unknown field `parms`"),
        (with(r#""params":[1,[2]]"#), "parameter 2 is not a string"),
        (
            with(r#""params":["\ud800"]"#),
            "parameter 1 has half of a surrogate pair",
        ),
        (with(r#""time":"today""#), "RFC 3339"),
        (with(r#""since":"today""#), "since: expected an RFC 3339"),
        (with(r#""labels":["a"]"#), "expected labels such as"),
        (with(r#""labels":{"a":{}}"#), "label \"a\" is not a string"),
        (
            with(r#""labels":{"a":1,"a":2}"#),
            "label \"a\" is given twice",
        ),
        (with(r#""labels":{"":1}"#), "1 to 200 bytes"),
        (
            with(&format!(
                r#""labels":{}"#,
                json!(std::collections::BTreeMap::from_iter(
                    (0..65).map(|number| (number, 0))
                ))
            )),
            "65 labels; the limit is 64",
        ),
        (
            with(&format!(r#""key":"{}""#, "k".repeat(1001))),
            "the limit is 1,000",
        ),
        (r#"{"text":"a","params":[1]}"#.into(), "params need a code"),
        (r#"{"severity":4,"class":3}"#.into(), "missing field `code`"),
        (with(r#""id":"7""#), "is not a UUID"),
        (
            with(&format!(r#""params":{}"#, json!(vec![0; 257]))),
            "257 parameters; the limit is 256",
        ),
        (
            with(&format!(r#""source":"{}""#, "x".repeat(256 << 10))),
            "the limit is 256 KiB",
        ),
    ] {
        let error = Event::from_json(json).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    let escaped = with(&format!(r#""source":"{}""#, "\\u00e9".repeat(120_000)));
    assert!(Event::from_json(escaped).is_ok(), "escapes do not count");
}

proptest! {
    #![proptest_config(csf_testkit::seeded(300))]

    #[test]
    fn any_text_is_read_as_it_was_written(
        code: u32,
        source in "(?s).{0,12}",
        params in prop::collection::vec("(?s).{0,12}", 0..6),
    ) {
        let json = json!({
            "code": code,
            "severity": 1,
            "class": 2,
            "source": source,
            "params": params,
        });
        let event = Event::new(code, 1, 2).source(source).params(params);
        prop_assert_eq!(&Event::from_json(json.to_string()).unwrap(), &event);
        prop_assert_eq!(&Event::from_json(format!("{json:#}")).unwrap(), &event);
    }

    #[test]
    fn damaged_input_is_refused_unless_it_is_still_json(position in 0..70_usize, byte: u8) {
        let text = r#"{"code":"0004","severity":"critical","class":2,"params":["a\n",1.5e3,null]}"#;
        let mut json = text.as_bytes().to_vec();
        json[position] = byte;
        if Event::from_json(&json).is_ok() {
            prop_assert!(serde_json::from_slice::<serde_json::Value>(&json).is_ok());
        }
    }
}
