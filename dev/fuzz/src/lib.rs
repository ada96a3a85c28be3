//! A fuzz target for each parser that CSF implements itself. Each target asserts what must hold for
//! any input. `cargo xtask fuzz` runs them.

#![allow(clippy::unwrap_used, missing_docs, reason = "a failure is a panic")]

mod seeds;

use csf_core::Settings;
use csf_data_access::internal::{ReadOptions, TableFile, TextTable, confine, write_csv};
use csf_message_handling::internal::{
    NoticeExt, event_record_json, fill_template, holds_event, scan_json,
};
use csf_message_handling::{Event, EventId, Notice};
use csf_notification::internal::snmp_address;
use csf_queue::Messaging;
use csf_queue::internal::Frame;
use std::sync::LazyLock;

pub struct Target {
    pub name: &'static str,
    /// Parses one input, and returns whether it was valid. Panics if the parser misbehaves.
    pub run: fn(&[u8]) -> bool,
    /// Returns valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 8] = [
    Target {
        name: "frames",
        run: frames,
        seeds: seeds::frames,
    },
    Target {
        name: "records",
        run: records,
        seeds: seeds::records,
    },
    Target {
        name: "templates",
        run: templates,
        seeds: seeds::templates,
    },
    Target {
        name: "events",
        run: events,
        seeds: seeds::events,
    },
    Target {
        name: "tables",
        run: tables,
        seeds: seeds::tables,
    },
    Target {
        name: "profiles",
        run: profiles,
        seeds: seeds::profiles,
    },
    Target {
        name: "rfh",
        run: rfh,
        seeds: seeds::rfh,
    },
    Target {
        name: "destinations",
        run: destinations,
        seeds: seeds::destinations,
    },
];

static SETTINGS: LazyLock<Settings> =
    LazyLock::new(|| Settings::from_toml("", "/nonexistent").unwrap());

/// A frame must have as many records as it claims.
fn frames(bytes: &[u8]) -> bool {
    const CHECKSUM_FIELD: std::ops::Range<usize> = 5..13;
    let mut bytes = bytes.to_vec();
    // The checksum is corrected first, or it would reject every mutation.
    if let Some(content) = bytes.get(CHECKSUM_FIELD.end..) {
        let checksum = xxhash_rust::xxh3::xxh3_64(content);
        bytes[CHECKSUM_FIELD].copy_from_slice(&checksum.to_le_bytes());
    }
    holds_event(&bytes, EventId::from([0; 16]));
    let Ok(frame) = Frame::decode(&bytes) else {
        return false;
    };
    assert_eq!(frame.records().count(), frame.count());
    true
}

fn assert_one_line_of_json(json: &str) {
    assert!(!json.contains('\n'), "{json}");
    let parsed = serde_json::from_str::<&serde_json::value::RawValue>(json);
    assert!(parsed.is_ok(), "{json}");
}

/// Whatever a record holds, it must give one line of text, and valid JSON.
fn records(bytes: &[u8]) -> bool {
    let event_json = event_record_json(bytes);
    if let Some(json) = &event_json {
        assert_one_line_of_json(json);
    }
    let Some(notice) = Notice::decode(bytes) else {
        return event_json.is_some();
    };

    let mut line = String::new();
    notice.write_line(&mut line);
    assert!(!line.contains(char::is_control), "{line:?}");

    let mut json = String::new();
    notice.write_json(&mut json);
    assert_one_line_of_json(&json);

    let mut encoded = Vec::new();
    notice.encode(&mut encoded);
    assert_eq!(Notice::decode(&encoded), Some(notice));
    true
}

/// Filling a template must not lose or change a parameter. The input is a token, a template and the
/// parameters, separated by `|`.
fn templates(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let parts: Vec<_> = text.split('|').collect();
    let [token, template, params @ ..] = parts.as_slice() else {
        return false;
    };
    let filled = fill_template(Some(template), token, params);
    assert!(filled.len() <= 512 << 10);
    let may_be_truncated = filled.len() > 500 << 10;
    if !may_be_truncated {
        for param in params {
            assert!(filled.contains(param), "{param:?} is missing");
        }
    }
    true
}

/// If the fast path accepts an event, the full JSON reader must read the same event.
fn events(bytes: &[u8]) -> bool {
    let parsed = Event::from_json(bytes).ok();
    let mut scanned = Event::new(0, 0, 0);
    if scan_json(bytes, &mut scanned).is_some() {
        assert_eq!(parsed, Some(scanned));
    }
    parsed.is_some()
}

fn count_filled_cells(table: &TextTable) -> usize {
    let cells = table.rows().flat_map(|row| row.cells().flatten());
    cells.filter(|cell| !cell.trim().is_empty()).count()
}

/// A table that has been read can be exported and read again.
fn tables(bytes: &[u8]) -> bool {
    let Ok(file) = TableFile::parse("file", bytes, &ReadOptions::default()) else {
        return false;
    };
    let table = file.rows();
    for row in 0..table.rows().count() {
        assert!(file.line(row) > 0, "row {row}");
    }

    let mut csv = Vec::new();
    write_csv(table, &mut csv).unwrap();
    let filled_cells = count_filled_cells(table);
    if !csv.contains(&0) && filled_cells > 0 {
        let mut options = ReadOptions::default();
        options.delimiter = Some(b',');
        options.header_row = Some(1);
        let exported = TableFile::parse("export.csv", &csv, &options).unwrap();
        assert_eq!(count_filled_cells(exported.rows()), filled_cells);
    }
    true
}

/// Reading the gateway's profiles must not panic.
fn profiles(bytes: &[u8]) -> bool {
    let targets = csf_gateway::internal::read_targets(&SETTINGS, bytes);
    targets.iter().any(Result::is_ok)
}

/// Removing RFH headers must leave a suffix of the input.
fn rfh(bytes: &[u8]) -> bool {
    let Ok(body) = csf_gateway::internal::strip_rfh(bytes) else {
        return false;
    };
    assert!(bytes.ends_with(body));
    true
}

/// Tries the input as the destination of a queue, a trap, a file and a service.
fn destinations(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let accepted = [
        queue_destination(&text),
        trap_destination(&text),
        file_destination(&text),
        service_destination(&text),
    ];
    accepted.contains(&true)
}

/// An accepted destination must read back as itself.
fn queue_destination(text: &str) -> bool {
    static MESSAGING: LazyLock<Messaging> = LazyLock::new(|| Messaging::new(&SETTINGS));
    let Ok(queue) = MESSAGING.destination(text) else {
        return false;
    };
    assert_eq!(MESSAGING.destination(&queue.to_string()).unwrap(), queue);
    true
}

/// An accepted address must read back as itself.
fn trap_destination(text: &str) -> bool {
    let Some(address) = snmp_address(text) else {
        return false;
    };
    assert_eq!(snmp_address(&address), Some(address));
    true
}

/// An accepted path must stay inside its root.
fn file_destination(text: &str) -> bool {
    let roots = &SETTINGS.notification.file_roots;
    let Ok(path) = confine(text, SETTINGS.folder(), roots) else {
        return false;
    };
    assert!(path.starts_with(&roots[0]), "{path:?}");
    assert!(path.iter().all(|part| part != ".."), "{path:?}");
    true
}

fn service_destination(text: &str) -> bool {
    let params = if text.starts_with("smtp") {
        "<Param name='from'>csf@example.com</Param>"
    } else {
        ""
    };
    let service = format!(
        "<Service><Name>a</Name><Type>SEND</Type>\
         <Target><![CDATA[{text}]]></Target>{params}</Service>"
    );
    profiles(service.as_bytes())
}

#[test]
fn each_seed_is_valid_so_that_fuzzing_starts_past_the_first_check() {
    for target in TARGETS {
        for seed in (target.seeds)() {
            let is_valid = (target.run)(&seed);
            assert!(is_valid, "{}: {}", target.name, seed.escape_ascii());
        }
    }
}
