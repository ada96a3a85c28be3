//! The events that are raised, and the texts that they must give.

use csf_data_access::internal::{ReadOptions, TableFile};
use csf_testkit::Site;
use fastrand::Rng;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

pub(crate) const FIRST_CODE: u64 = 1000;

const WORDS: [&str; 24] = [
    "order",
    "invoice",
    "batch",
    "connection",
    "session",
    "transfer",
    "received",
    "rejected",
    "closed",
    "retrying",
    "from",
    "to",
    "for",
    "after",
    "queue",
    "partner",
    "file",
    "checksum",
    "timeout",
    "user",
    "validation",
    "completed",
    "of",
    "in",
];

/// It is repeated for as many events as a benchmark needs.
pub(crate) struct Workload {
    templates: BTreeMap<u64, String>,
    /// Each as JSON, with its text.
    events: Vec<(String, String)>,
}

fn param(dice: &mut Rng) -> String {
    match dice.u8(0..5) {
        0 => format!(
            "10.{}.{}.{}:{}",
            dice.u8(..),
            dice.u8(..),
            dice.u8(..),
            dice.u16(1024..)
        ),
        1 => dice.u32(..100_000).to_string(),
        2 => format!("blk_{}", dice.i64(..)),
        3 => format!("/data/{}/{:08x}.csv", WORDS[dice.usize(..6)], dice.u32(..)),
        _ => WORDS[dice.usize(..WORDS.len())].into(),
    }
}

/// Filled by other code than the product's. It expects each parameter to be there, and to be used.
fn text(templates: &BTreeMap<u64, String>, event: &Value) -> String {
    let spelled = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), String::from)
    };
    let code = spelled(&event["code"]).parse().unwrap();
    let params: Vec<_> = event["params"]
        .as_array()
        .into_iter()
        .flatten()
        .map(spelled)
        .collect();
    let Some(template) = templates.get(&code) else {
        return format!("Unknown message code {code:04}: {}", params.join(", "))
            .trim_end_matches(": ")
            .into();
    };
    let mut next = params.iter();
    let mut after_token = |text: String, piece: String| match piece
        .strip_prefix('{')
        .and_then(|piece| piece.split_once('}'))
    {
        Some((number, rest)) => text + &params[number.parse::<usize>().unwrap() - 1] + rest,
        None => text + next.next().unwrap() + &piece,
    };
    let fill = |part: &str| {
        part.split('$')
            .map(String::from)
            .reduce(&mut after_token)
            .unwrap()
    };
    template.split("$$").map(fill).collect::<Vec<_>>().join("$")
}

fn hash(text: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(text.trim_end())
}

impl Workload {
    /// 100,000 events like those of a busy integration's log.
    pub(crate) fn seeded(template_count: u64) -> Self {
        let mut dice = Rng::with_seed(1);
        let mut template = || {
            (0..dice.usize(5..13))
                .map(|at| {
                    if at % 3 == 2 {
                        "$"
                    } else {
                        WORDS[dice.usize(..WORDS.len())]
                    }
                })
                .collect::<Vec<_>>()
                .join(" ")
        };
        let templates: BTreeMap<_, _> = (FIRST_CODE..FIRST_CODE + template_count)
            .map(|code| (code, template()))
            .collect();
        let event = |_| {
            let code = FIRST_CODE + dice.u64(..template_count);
            let params: Vec<_> = templates[&code]
                .matches('$')
                .map(|_| param(&mut dice))
                .collect();
            let (event_type, source) = (
                WORDS[dice.usize(..6)],
                format!("{}/job-{}", WORDS[dice.usize(..6)], dice.u8(..40)),
            );
            let event = json!({"code": code, "severity": dice.u8(1..=4), "class": 3, "event_type": event_type, "source": source, "params": params});
            (event.to_string(), text(&templates, &event))
        };
        Self {
            events: (0..100_000).map(event).collect(),
            templates,
        }
    }

    pub(crate) fn read(events: &Path, catalogue: Option<&Path>) -> Self {
        let catalogue = catalogue
            .map(PathBuf::from)
            .or(Some(events.with_file_name("catalogue.csv")).filter(|beside| beside.exists()));
        let rows = catalogue
            .map(|file| {
                TableFile::read(&file, &ReadOptions::default())
                    .unwrap()
                    .into_rows()
            })
            .unwrap_or_default();
        let templates = rows
            .rows()
            .map(|row| (row.trimmed(0).parse().unwrap(), row.trimmed(1).into()))
            .collect();
        let event = |line: &str| {
            (
                line.to_owned(),
                text(&templates, &serde_json::from_str(line).unwrap()),
            )
        };
        Self {
            events: std::fs::read_to_string(events)
                .unwrap()
                .lines()
                .map(event)
                .collect(),
            templates,
        }
    }

    pub(crate) fn texts(&self, count: usize) -> impl Iterator<Item = &str> {
        self.events
            .iter()
            .cycle()
            .take(count)
            .map(|(_, text)| text.as_str())
    }

    pub(crate) fn add_templates(&self, site: &Site) {
        let row = |(code, template): (&u64, &String)| {
            format!(
                "INSERT INTO mh_msgcode_table VALUES ({code}, '{}');",
                template.replace('\'', "''")
            )
        };
        site.sql(&format!(
            "BEGIN; DELETE FROM mh_msgcode_table; {} COMMIT;",
            self.templates.iter().map(row).collect::<String>()
        ));
    }

    /// Synced, so that writing it back costs no measurement anything.
    pub(crate) fn file(
        &self,
        count: usize,
        line: impl Fn(&str, &str) -> String,
    ) -> tempfile::NamedTempFile {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut out = BufWriter::new(file.as_file());
        self.events
            .iter()
            .cycle()
            .take(count)
            .for_each(|(json, text)| writeln!(out, "{}", line(json, text)).unwrap());
        out.into_inner().unwrap().sync_all().unwrap();
        file
    }

    pub(crate) fn json_lines(&self, count: usize) -> tempfile::NamedTempFile {
        self.file(count, |json, _| json.into())
    }

    /// The files together must have each text exactly as often as it was sent, after the first `: `
    /// of its line.
    pub(crate) fn verify(&self, count: usize, files: &[PathBuf]) {
        let add = |(lines, sum): (usize, u64), hash: u64| (lines + 1, sum.wrapping_add(hash));
        let lines = files
            .iter()
            .flat_map(|file| BufReader::new(std::fs::File::open(file).unwrap()).lines());
        let found = lines
            .map(|line| hash(line.unwrap().split_once(": ").unwrap().1))
            .fold((0, 0), add);
        assert_eq!(
            found,
            self.texts(count).map(hash).fold((0, 0), add),
            "what arrived is not what was sent"
        );
    }
}
