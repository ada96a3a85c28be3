//! The events that are raised, and the texts that they must be formatted to.

use csf_data_access::internal::{ReadOptions, TableFile};
use csf_testkit::Site;
use fastrand::Rng;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::fs::File;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

pub(crate) const FIRST_CODE: u64 = 1000;

/// So many of the first [`WORDS`] are nouns that can name a folder or a job.
const NOUNS: usize = 6;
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

/// A list of events, which is repeated for as many as a benchmark needs.
pub(crate) struct Workload {
    templates: BTreeMap<u64, String>,
    events: Vec<WorkloadEvent>,
}

pub(crate) struct WorkloadEvent {
    pub(crate) json: String,
    /// The text that the event must be formatted to.
    pub(crate) text: String,
}

fn random_word(rng: &mut Rng) -> &'static str {
    WORDS[rng.usize(..WORDS.len())]
}

fn random_noun(rng: &mut Rng) -> &'static str {
    WORDS[rng.usize(..NOUNS)]
}

fn random_param(rng: &mut Rng) -> String {
    match rng.u8(0..5) {
        0 => format!(
            "10.{}.{}.{}:{}",
            rng.u8(..),
            rng.u8(..),
            rng.u8(..),
            rng.u16(1024..)
        ),
        1 => rng.u32(..100_000).to_string(),
        2 => format!("blk_{}", rng.i64(..)),
        3 => format!("/data/{}/{:08x}.csv", random_noun(rng), rng.u32(..)),
        _ => random_word(rng).into(),
    }
}

/// Returns a template in which every third word is a placeholder.
fn random_template(rng: &mut Rng) -> String {
    let mut words = Vec::new();
    for position in 0..rng.usize(5..13) {
        let is_placeholder = position % 3 == 2;
        words.push(if is_placeholder {
            "$"
        } else {
            random_word(rng)
        });
    }
    words.join(" ")
}

fn random_event(rng: &mut Rng, templates: &BTreeMap<u64, String>) -> WorkloadEvent {
    let code = FIRST_CODE + rng.u64(..templates.len() as u64);
    let placeholders = templates[&code].matches('$');
    let params: Vec<_> = placeholders.map(|_| random_param(rng)).collect();
    let event_type = random_noun(rng);
    let source = format!("{}/job-{}", random_noun(rng), rng.u8(..40));
    let event = json!({
        "code": code,
        "severity": rng.u8(1..=4),
        "class": 3,
        "event_type": event_type,
        "source": source,
        "params": params,
    });
    WorkloadEvent {
        json: event.to_string(),
        text: expected_text(templates, &event),
    }
}

/// Formats an event without the product's code, so that the two can be compared. The event must
/// have each parameter that its template uses, and no other.
fn expected_text(templates: &BTreeMap<u64, String>, event: &Value) -> String {
    let unquoted = |value: &Value| match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let code = unquoted(&event["code"]).parse().unwrap();
    let params = match event["params"].as_array() {
        Some(params) => params.iter().map(unquoted).collect(),
        None => Vec::new(),
    };
    match templates.get(&code) {
        Some(template) => fill_template(template, &params),
        None => {
            let text = format!("Unknown message code {code:04}: {}", params.join(", "));
            text.trim_end_matches(": ").into()
        }
    }
}

/// Replaces `$` with the next parameter, `${n}` with the n-th, and `$$` with a dollar sign.
fn fill_template(template: &str, params: &[String]) -> String {
    let mut unused = params.iter();
    let mut text = String::new();
    let mut rest = template;
    while let Some((before, after)) = rest.split_once('$') {
        text += before;
        if let Some(after) = after.strip_prefix('$') {
            text.push('$');
            rest = after;
        } else if let Some(braced) = after.strip_prefix('{')
            && let Some((number, after)) = braced.split_once('}')
        {
            text += &params[number.parse::<usize>().unwrap() - 1];
            rest = after;
        } else {
            text += unused.next().unwrap();
            rest = after;
        }
    }
    text + rest
}

/// Reads a table file whose first two columns are a message code and its template.
fn read_templates(file: &Path) -> BTreeMap<u64, String> {
    let table = TableFile::read(file, &ReadOptions::default()).unwrap();
    let mut templates = BTreeMap::new();
    for row in table.rows().rows() {
        let [code, template] = std::array::from_fn(|position| row.trimmed(position));
        templates.insert(code.parse().unwrap(), template.into());
    }
    templates
}

/// A summary of many texts that does not depend on their order.
#[derive(Debug, Default, PartialEq)]
struct Checksum {
    texts: usize,
    sum_of_hashes: u64,
}

impl Checksum {
    fn add(&mut self, text: &str) {
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(text.trim_end());
        self.texts += 1;
        self.sum_of_hashes = self.sum_of_hashes.wrapping_add(hash);
    }
}

impl Workload {
    /// Generates 100,000 events like those in the log of a busy integration, the same each time.
    pub(crate) fn seeded(template_count: u64) -> Self {
        let mut rng = Rng::with_seed(1);
        let mut templates = BTreeMap::new();
        for code in FIRST_CODE..FIRST_CODE + template_count {
            templates.insert(code, random_template(&mut rng));
        }
        let events = (0..100_000)
            .map(|_| random_event(&mut rng, &templates))
            .collect();
        Self { templates, events }
    }

    /// Reads events as JSON Lines. Their templates are in `catalogue`, or else in a `catalogue.csv`
    /// beside them, if there is one.
    pub(crate) fn read(events_file: &Path, catalogue: Option<&Path>) -> Self {
        let default_catalogue = events_file.with_file_name("catalogue.csv");
        let templates = match catalogue {
            Some(file) => read_templates(file),
            None if default_catalogue.exists() => read_templates(&default_catalogue),
            None => BTreeMap::new(),
        };
        let mut events = Vec::new();
        for line in std::fs::read_to_string(events_file).unwrap().lines() {
            events.push(WorkloadEvent {
                json: line.to_owned(),
                text: expected_text(&templates, &serde_json::from_str(line).unwrap()),
            });
        }
        Self { templates, events }
    }

    fn events(&self, count: usize) -> impl Iterator<Item = &WorkloadEvent> {
        self.events.iter().cycle().take(count)
    }

    pub(crate) fn texts(&self, count: usize) -> impl Iterator<Item = &str> {
        self.events(count).map(|event| event.text.as_str())
    }

    /// Replaces the site's templates with those of this workload.
    pub(crate) fn add_templates(&self, site: &Site) {
        let mut sql = String::from("BEGIN; DELETE FROM mh_msgcode_table;");
        for (code, template) in &self.templates {
            let template = template.replace('\'', "''");
            sql += &format!("INSERT INTO mh_msgcode_table VALUES ({code}, '{template}');");
        }
        sql += " COMMIT;";
        site.sql(&sql);
    }

    /// Writes one line for each event. The file is synced, so that its write-back does not disturb
    /// a measurement.
    pub(crate) fn write_file(
        &self,
        count: usize,
        line: impl Fn(&WorkloadEvent) -> String,
    ) -> NamedTempFile {
        let file = NamedTempFile::new().unwrap();
        let mut out = BufWriter::new(file.as_file());
        for event in self.events(count) {
            writeln!(out, "{}", line(event)).unwrap();
        }
        out.into_inner().unwrap().sync_all().unwrap();
        file
    }

    pub(crate) fn json_lines(&self, count: usize) -> NamedTempFile {
        self.write_file(count, |event| event.json.clone())
    }

    /// Asserts that the files together have each text exactly as often as it was sent. A text
    /// follows the first `: ` of its line.
    pub(crate) fn verify(&self, count: usize, files: &[PathBuf]) {
        let mut arrived = Checksum::default();
        for file in files {
            for line in BufReader::new(File::open(file).unwrap()).lines() {
                let line = line.unwrap();
                let (_prefix, text) = line.split_once(": ").unwrap();
                arrived.add(text);
            }
        }
        let mut sent = Checksum::default();
        for text in self.texts(count) {
            sent.add(text);
        }
        assert_eq!(arrived, sent, "what arrived is not what was sent");
    }
}
