//! Each parser of our own, with what must hold for any input. `cargo xtask fuzz` runs them.

#![allow(clippy::unwrap_used, missing_docs, reason = "a failure is a panic")]

use csf_core::Settings;
use csf_core::internal::Origin;
use csf_data_access::internal::{ReadOptions, TableFile, TextTable, write_csv};
use csf_message_handling::internal::{
    NoticeExt, fill_template, holds_event, raised_json, scan_json,
};
use csf_message_handling::{Event, EventId, Notice};
use csf_queue::Messaging;
use csf_queue::internal::{Frame, FrameWriter, Kind};
use std::sync::LazyLock;

pub struct Target {
    pub name: &'static str,
    /// Says whether the input was valid.
    pub run: fn(&[u8]) -> bool,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 8] = [
    Target {
        name: "frames",
        run: frames,
        seeds: || vec![a_frame()],
    },
    Target {
        name: "records",
        run: records,
        seeds: || vec![a_notice(), AN_EVENT_RECORD.into()],
    },
    Target {
        name: "templates",
        run: templates,
        seeds: || texts(&["$|A $ in ${2} for $$5|a|b|c", "%%|%%{1}%%%%|é"]),
    },
    Target {
        name: "events",
        run: events,
        seeds: || texts(&EVENTS),
    },
    Target {
        name: "tables",
        run: tables,
        seeds: || texts(&TABLES),
    },
    Target {
        name: "profiles",
        run: profiles,
        seeds: || texts(&[SERVICES]),
    },
    Target {
        name: "rfh",
        run: rfh,
        seeds: || texts(&[RFH]),
    },
    Target {
        name: "destinations",
        run: destinations,
        seeds: || texts(&DESTINATIONS),
    },
];

const AN_EVENT_RECORD: &[u8] =
    b"\x100123456789abcdef\x02\x01\x04\x00\x04\x01\x01x\x01a\x01b\x061:x1=7";
const EVENTS: [&str; 2] = [
    r#"{"code":"0004","severity":"Critical","class":2,"event_type":"a","source":"b","params":["x",10]}"#,
    r#"{"code":4,"severity":4,"class":"x","params":["\n",-1.5e3,true,null],"time":"2026-01-02T03:04:05+01:00","id":"0190a1b2-c3d4-7e5f-8a9b-0c1d2e3f4a5b"}"#,
];
const TABLES: [&str; 4] = [
    "code,name\r\n007,\"a \"\"b\"\"\nc\"\r\n8,=1+1\r\n",
    "\u{feff}sep=;\nA title\n\ncode;name\nCH;Zürich\n",
    "code\tname\n1\t'x\n",
    r#"[{"code":1,"name":null},{"code":"2","other":true}]"#,
];
const SERVICES: &str = "<?xml version='1.0' encoding='ISO-8859-1'?><Services><Service><Name>a</Name><Type>SEND</Type>\
    <Target>command:cat</Target><Arg xml:space='preserve'> </Arg><Timeout>500ms</Timeout><LogLevel>2</LogLevel>\
    <ReCache_Seconds>9</ReCache_Seconds><Plugin><Util1><UtilName>gzip</UtilName><Param name='level'>1</Param>\
    <PreSend><Method>execute</Method></PreSend></Util1></Plugin></Service></Services>";
const RFH: &str = "RFH \0\0\0\x02\0\0\0\x24\0\0\0\0\0\0\0\0MQHRF   \0\0\0\0\0\0\0\0RFH \x01\0\0\0\x20\0\0\0\0\0\0\0\0\0\0\0MQSTR   \0\0\0\0body";
const DESTINATIONS: [&str; 7] = [
    "Orders.EU",
    "topic:Prices",
    "[::1]:9",
    "nms",
    "tcp://127.0.0.1:9",
    "smtp:A <a@example.com>",
    "logs/a/../b.log",
];

static SETTINGS: LazyLock<Settings> =
    LazyLock::new(|| Settings::from_toml("", "/nonexistent").unwrap());

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().into()).collect()
}

fn a_notice() -> Vec<u8> {
    let (event, mut record) = (Event::from_json(EVENTS[1]).unwrap(), Vec::new());
    Notice::sample(&event, 1, "a text")
        .falling_back()
        .encode(&mut record);
    record
}

fn a_frame() -> Vec<u8> {
    let mut frame = FrameWriter::default();
    (0..2).for_each(|_| frame.push(|out| out.extend(a_notice())));
    frame
        .finish(
            Kind::Notices,
            Origin {
                producer: 1,
                serial: 1,
            },
        )
        .into_body()
}

/// The checksum is mended first, or no change would get past it.
fn frames(bytes: &[u8]) -> bool {
    let mut bytes = bytes.to_vec();
    if let Some((head, rest)) = bytes.split_at_mut_checked(13) {
        head[5..].copy_from_slice(&xxhash_rust::xxh3::xxh3_64(rest).to_le_bytes());
    }
    holds_event(&bytes, EventId::from([0; 16]));
    Frame::decode(&bytes)
        .map(|frame| assert_eq!(frame.records().count(), frame.count()))
        .is_ok()
}

/// Whatever a record holds, it makes one line, and valid JSON.
fn records(bytes: &[u8]) -> bool {
    let assert_json = |json: &str| {
        assert!(
            !json.contains('\n')
                && serde_json::from_str::<&serde_json::value::RawValue>(json).is_ok(),
            "{json}"
        )
    };
    let event = raised_json(bytes).inspect(|json| assert_json(json));
    let Some(notice) = Notice::decode(bytes) else {
        return event.is_some();
    };
    let (mut line, mut json, mut again) = Default::default();
    notice.write_line(&mut line);
    notice.write_json(&mut json);
    notice.encode(&mut again);
    assert!(!line.contains(char::is_control) && Notice::decode(&again) == Some(notice));
    assert_json(&json);
    true
}

/// No parameter is lost or changed.
fn templates(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let [token, template, params @ ..] = &text.split('|').collect::<Vec<_>>()[..] else {
        return false;
    };
    let filled = fill_template(Some(template), token, params);
    assert!(
        filled.len() <= 512 << 10
            && (filled.len() > 500 << 10 || params.iter().all(|param| filled.contains(param)))
    );
    true
}

/// What the short cut takes, the full reader reads alike.
fn events(bytes: &[u8]) -> bool {
    let (read, mut scanned) = (Event::from_json(bytes).ok(), Event::new(0, 0, 0));
    assert!(scan_json(bytes, &mut scanned).is_none() || read == Some(scanned));
    read.is_some()
}

/// Whatever has been read can be exported and read again.
fn tables(bytes: &[u8]) -> bool {
    let Ok(file) = TableFile::parse("file", bytes, &ReadOptions::default()) else {
        return false;
    };
    let (mut csv, mut options) = (Vec::new(), ReadOptions::default());
    write_csv(file.rows(), &mut csv).unwrap();
    assert!(
        file.rows()
            .rows()
            .enumerate()
            .all(|(row, _)| file.line(row) > 0)
    );
    (options.delimiter, options.header_row) = (Some(b','), Some(1));
    let filled = |table: &TextTable| {
        table
            .rows()
            .flat_map(|row| row.cells().flatten())
            .filter(|cell| !cell.trim().is_empty())
            .count()
    };
    if !csv.contains(&0) && filled(file.rows()) > 0 {
        let again = TableFile::parse("export.csv", &csv, &options).unwrap();
        assert_eq!(filled(again.rows()), filled(file.rows()));
    }
    true
}

fn profiles(bytes: &[u8]) -> bool {
    csf_gateway::internal::read_targets(&SETTINGS, bytes)
        .iter()
        .any(Result::is_ok)
}

fn rfh(bytes: &[u8]) -> bool {
    csf_gateway::internal::strip_rfh(bytes)
        .map(|body| assert!(bytes.ends_with(body)))
        .is_ok()
}

/// Of a queue, a trap, a file and a service. What is accepted reads back as itself, and a file
/// stays inside its root.
fn destinations(bytes: &[u8]) -> bool {
    static MESSAGING: LazyLock<Messaging> = LazyLock::new(|| Messaging::new(&SETTINGS));
    let (text, snmp, roots) = (
        String::from_utf8_lossy(bytes),
        csf_notification::internal::snmp_address,
        &SETTINGS.notification.file_roots,
    );
    let queue = MESSAGING
        .destination(&text)
        .map(|queue| assert_eq!(MESSAGING.destination(&queue.to_string()).unwrap(), queue));
    let trap = snmp(&text).map(|address| assert_eq!(snmp(&address), Some(address)));
    let file = csf_data_access::internal::confine(&text, SETTINGS.folder(), roots);
    assert!(
        file.iter()
            .all(|path| path.starts_with(&roots[0]) && path.iter().all(|part| part != ".."))
    );
    let from = if text.starts_with("smtp") {
        "<Param name='from'>csf@example.com</Param>"
    } else {
        ""
    };
    let service = format!(
        "<Service><Name>a</Name><Type>SEND</Type><Target><![CDATA[{text}]]></Target>{from}</Service>"
    );
    profiles(service.as_bytes()) | queue.is_ok() | trap.is_some() | file.is_ok()
}

#[test]
fn each_seed_is_valid_so_that_fuzzing_starts_past_the_first_check() {
    for target in TARGETS {
        (target.seeds)().iter().for_each(|seed| {
            assert!(
                (target.run)(seed),
                "{}: {}",
                target.name,
                seed.escape_ascii()
            )
        });
    }
}
