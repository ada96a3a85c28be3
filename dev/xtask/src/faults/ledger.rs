//! What was accepted, and whether it arrived. An event's number decides its id, its routes and its
//! text.

use super::world::World;
use serde_json::{Value, json};
use std::collections::HashSet;
use std::io::BufRead;
use std::ops::Range;

pub(super) const MAILED_CODE: u32 = 2;
pub(super) const MEMBERS: [&str; 2] = ["first", "second"];

/// By event number: whether `csf raise` said that it was accepted.
#[derive(Default)]
pub(super) struct Ledger {
    is_accepted: Vec<bool>,
    accepted: u64,
}

fn is_mailed(number: u64) -> bool {
    number.is_multiple_of(100)
}

fn is_critical(number: u64) -> bool {
    number.is_multiple_of(4)
}

fn param(number: u64) -> String {
    format!("order {number} {} end", "x".repeat(number as usize % 23))
}

fn number_of(id: &str) -> Option<u64> {
    u64::from_str_radix(id.strip_prefix("00000000-0000-7000-8000-")?, 16).ok()
}

/// The template of code 1 changes during a run.
fn is_whole(number: u64, text: &str) -> bool {
    let openings: &[&str] = if is_mailed(number) {
        &["Ending "]
    } else {
        &["Starting ", "Begun "]
    };
    text.strip_suffix(&param(number))
        .is_some_and(|opening| openings.contains(&opening))
}

#[derive(Default)]
pub(super) struct Verdict {
    accepted: u64,
    obligations: u64,
    dead: u64,
    repeated_mails: u64,
    pub(super) lost: u64,
    repeated: u64,
    torn: u64,
    pub(super) examples: Vec<String>,
}

impl Verdict {
    pub(super) fn holds(&self) -> bool {
        self.accepted > 0 && self.lost + self.repeated + self.torn == 0
    }

    fn note(&mut self, example: impl FnOnce() -> String) {
        self.examples
            .extend((self.examples.len() < 8).then(example));
    }
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            accepted,
            obligations,
            dead,
            repeated_mails,
            lost,
            repeated,
            torn,
            ..
        } = self;
        write!(
            f,
            "{accepted} events accepted, {obligations} deliveries owed, {lost} lost, {repeated} repeated, {torn} torn; "
        )?;
        write!(f, "{dead} dead letters, {repeated_mails} mails sent again")
    }
}

/// What one destination has, each with the id and the text if it could be read.
struct Destination<'a> {
    name: &'a str,
    is_owed: fn(u64) -> bool,
    may_repeat: bool,
    found: Box<dyn Iterator<Item = Option<(String, String)>> + 'a>,
}

impl Ledger {
    pub(super) fn offer(&mut self, count: u64) -> Range<u64> {
        let first = self.is_accepted.len() as u64;
        self.is_accepted.resize((first + count) as usize, false);
        first..first + count
    }

    pub(super) fn accept(&mut self, numbers: Range<u64>) {
        self.accepted += numbers.end - numbers.start;
        self.is_accepted[numbers.start as usize..numbers.end as usize].fill(true);
    }

    pub(super) fn accepted(&self) -> u64 {
        self.accepted
    }

    pub(super) fn event(number: u64) -> String {
        let (code, severity) = (
            if is_mailed(number) { MAILED_CODE } else { 1 },
            if is_critical(number) { 4 } else { 2 },
        );
        let id = format!("00000000-0000-7000-8000-{number:012x}");
        json!({"id": id, "code": code, "severity": severity, "class": 3, "source": "faults", "params": [param(number)]})
            .to_string()
    }

    pub(super) fn verify(&self, world: &World) -> Verdict {
        let pair = |id: Option<&str>, text: Option<&str>| {
            id.zip(text)
                .map(|(id, text)| (id.to_owned(), text.to_owned()))
        };
        let text_line = |line: String| {
            pair(
                line.split(' ').nth(4),
                line.strip_suffix('\n')?
                    .split_once(": ")
                    .map(|(_, text)| text),
            )
        };
        let json_line = |line: String| {
            let event: Value = serde_json::from_str(line.strip_suffix('\n')?).ok()?;
            pair(event["id"].as_str(), event["text"].as_str())
        };
        let row = |row: String| {
            row.split_once('|')
                .map(|(id, text)| (id.into(), text.into()))
        };
        let (rows, mails) = (
            world.site.sql("SELECT event_id, message FROM arch_data;"),
            world.sink.mails(),
        );
        let addresses = MEMBERS.map(|member| format!("{member}@example.com"));
        let once = |name, is_owed, found| Destination {
            name,
            is_owed,
            may_repeat: false,
            found,
        };
        let mut destinations = vec![
            once(
                "logs/mh.log",
                |_| true,
                Box::new(lines(world, "mh.log").map(text_line)),
            ),
            once(
                "logs/mh-audit.log",
                |_| true,
                Box::new(lines(world, "mh-audit.log").map(text_line)),
            ),
            once(
                "logs/all.jsonl",
                |_| true,
                Box::new(lines(world, "all.jsonl").map(json_line)),
            ),
            once(
                "ARCH_NOTIF_DB",
                is_critical,
                Box::new(rows.into_iter().map(row)),
            ),
        ];
        for address in &addresses {
            let theirs = mails
                .iter()
                .filter(move |mail| mail.recipients == [address.as_str()]);
            let found = theirs.map(|mail| {
                pair(
                    mail.header("X-CSF-Event-Id"),
                    mail.data.split_once("\r\n\r\n")?.1.lines().next(),
                )
            });
            destinations.push(Destination {
                name: address,
                is_owed: is_mailed,
                may_repeat: true,
                found: Box::new(found),
            });
        }
        let (letters, mut verdict) = (
            world.site.dead_letters(),
            Verdict {
                accepted: self.accepted,
                ..Verdict::default()
            },
        );
        destinations
            .into_iter()
            .for_each(|destination| self.check(destination, &letters, &mut verdict));
        verdict
    }

    fn check(
        &self,
        Destination {
            name,
            is_owed,
            may_repeat,
            found,
        }: Destination<'_>,
        letters: &[Value],
        verdict: &mut Verdict,
    ) {
        let mut has = vec![false; self.is_accepted.len()];
        for entry in found {
            let number = entry
                .as_ref()
                .and_then(|(id, text)| number_of(id).filter(|number| is_whole(*number, text)));
            match number
                .and_then(|number| has.get_mut(number as usize))
                .map(|has| std::mem::replace(has, true))
            {
                Some(false) => continue,
                Some(true) if may_repeat => {
                    verdict.repeated_mails += 1;
                    continue;
                }
                Some(true) => verdict.repeated += 1,
                None => verdict.torn += 1,
            }
            verdict.note(|| format!("{name} has {entry:?} twice or torn"));
        }
        let whole = |letter: &Value| {
            number_of(letter["event_id"].as_str()?).filter(|number| {
                is_whole(
                    *number,
                    letter["event"]["text"].as_str().unwrap_or_default(),
                )
            })
        };
        let dead: HashSet<u64> = letters
            .iter()
            .filter(|letter| letter["recipient"] == name || letter["destination"] == name)
            .filter_map(whole)
            .collect();
        for number in (0..has.len() as u64)
            .filter(|number| self.is_accepted[*number as usize] && is_owed(*number))
        {
            verdict.obligations += 1;
            match (has[number as usize], dead.contains(&number)) {
                (true, _) => {}
                (false, true) => verdict.dead += 1,
                (false, false) => {
                    verdict.lost += 1;
                    verdict.note(|| format!("{name} lacks event {number}"));
                }
            }
        }
    }
}

/// The lines of a log and of its rotated copies, each with its line break.
fn lines<'a>(world: &World, name: &'a str) -> impl Iterator<Item = String> + use<'a> {
    let files = std::fs::read_dir(world.site.path("logs"))
        .unwrap()
        .flatten();
    files
        .filter(move |file| file.file_name().to_string_lossy().starts_with(name))
        .flat_map(|file| {
            let mut reader = std::io::BufReader::new(std::fs::File::open(file.path()).unwrap());
            std::iter::from_fn(move || {
                let mut line = Vec::new();
                (reader.read_until(b'\n', &mut line).unwrap() > 0)
                    .then(|| String::from_utf8_lossy(&line).into())
            })
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sort_of_breach_is_counted() {
        let mut ledger = Ledger::default();
        ledger.offer(6);
        ledger.accept(1..5);
        let entry = |number: u64, text: String| {
            Some((format!("00000000-0000-7000-8000-{number:012x}"), text))
        };
        let whole = |number| entry(number, format!("Starting {}", param(number)));
        let found = [
            whole(1),
            whole(1),
            entry(2, "Starting order".into()),
            None,
            whole(5),
        ];
        let letter = json!({"event_id": whole(3).unwrap().0, "destination": "file", "event": {"text": whole(3).unwrap().1}});
        let (file, mut verdict) = (
            Destination {
                name: "file",
                is_owed: |_| true,
                may_repeat: false,
                found: Box::new(found.into_iter()),
            },
            Verdict::default(),
        );
        ledger.check(file, &[letter], &mut verdict);
        assert_eq!(
            (
                verdict.obligations,
                verdict.lost,
                verdict.repeated,
                verdict.torn,
                verdict.dead
            ),
            (4, 2, 1, 2, 1)
        );
    }
}
