//! Valid inputs from which the fuzzer starts. Each function serves the target of the same name.

use csf_core::internal::Origin;
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Event, Notice};
use csf_queue::internal::{FrameKind, FrameWriter};

const EVENT_RECORD: &[u8] =
    b"\x100123456789abcdef\x02\x01\x04\x00\x04\x01\x01x\x01a\x01b\x061:x1=7";
const SIMPLE_EVENT: &str = concat!(
    r#"{"code":"0004","severity":"Critical","class":2,"event_type":"a","source":"b","#,
    r#""params":["x",10]}"#,
);
const UNUSUAL_EVENT: &str = concat!(
    r#"{"code":4,"severity":4,"class":"x","params":["\n",-1.5e3,true,null],"#,
    r#""time":"2026-01-02T03:04:05+01:00","id":"0190a1b2-c3d4-7e5f-8a9b-0c1d2e3f4a5b"}"#,
);

fn from_texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().into()).collect()
}

fn notice_record() -> Vec<u8> {
    let event = Event::from_json(UNUSUAL_EVENT).unwrap();
    let notice = Notice::sample(&event, 1, "a text").for_fallback_lane();
    let mut record = Vec::new();
    notice.encode(&mut record);
    record
}

pub(crate) fn frames() -> Vec<Vec<u8>> {
    let mut frame = FrameWriter::default();
    for _ in 0..2 {
        frame.push(|out| out.extend(notice_record()));
    }
    let origin = Origin {
        producer: 1,
        serial: 1,
    };
    vec![frame.finish(FrameKind::Notices, origin).into_body()]
}

pub(crate) fn records() -> Vec<Vec<u8>> {
    vec![notice_record(), EVENT_RECORD.into()]
}

pub(crate) fn templates() -> Vec<Vec<u8>> {
    from_texts(&["$|A $ in ${2} for $$5|a|b|c", "%%|%%{1}%%%%|é"])
}

pub(crate) fn events() -> Vec<Vec<u8>> {
    from_texts(&[SIMPLE_EVENT, UNUSUAL_EVENT])
}

pub(crate) fn tables() -> Vec<Vec<u8>> {
    from_texts(&[
        "code,name\r\n007,\"a \"\"b\"\"\nc\"\r\n8,=1+1\r\n",
        "\u{feff}sep=;\nA title\n\ncode;name\nCH;Zürich\n",
        "code\tname\n1\t'x\n",
        r#"[{"code":1,"name":null},{"code":"2","other":true}]"#,
    ])
}

pub(crate) fn profiles() -> Vec<Vec<u8>> {
    let services = "<?xml version='1.0' encoding='ISO-8859-1'?>\
        <Services><Service><Name>a</Name><Type>SEND</Type>\
        <Target>command:cat</Target><Arg xml:space='preserve'> </Arg>\
        <Timeout>500ms</Timeout><LogLevel>2</LogLevel><ReCache_Seconds>9</ReCache_Seconds>\
        <Plugin><Util1><UtilName>gzip</UtilName><Param name='level'>1</Param>\
        <PreSend><Method>execute</Method></PreSend></Util1></Plugin></Service></Services>";
    from_texts(&[services])
}

pub(crate) fn rfh() -> Vec<Vec<u8>> {
    let two_headers = "RFH \0\0\0\x02\0\0\0\x24\0\0\0\0\0\0\0\0MQHRF   \0\0\0\0\0\0\0\0\
        RFH \x01\0\0\0\x20\0\0\0\0\0\0\0\0\0\0\0MQSTR   \0\0\0\0body";
    from_texts(&[two_headers])
}

pub(crate) fn destinations() -> Vec<Vec<u8>> {
    from_texts(&[
        "Orders.EU",
        "topic:Prices",
        "[::1]:9",
        "nms",
        "tcp://127.0.0.1:9",
        "smtp:A <a@example.com>",
        "logs/a/../b.log",
    ])
}
