//! Turns a crontab into sections of the site file, and into lines that `csf run` wraps.

use csf_core::internal::calendar::{Cron, Zone};
use csf_core::internal::text::decode_unicode;
use serde::Serialize;
use std::collections::HashSet;
use std::fmt::Write;

const MAX_NAME_CHARS: usize = 60;
const BLANKS: [char; 2] = [' ', '\t'];
/// These start the program that matters, so they make a poor name for a job.
const LAUNCHERS: [&str; 20] = [
    "bash", "chronic", "command", "env", "exec", "flock", "ionice", "java", "nice", "node",
    "nohup", "perl", "php", "python", "python3", "ruby", "sh", "sudo", "time", "timeout",
];
/// These only prepare for a later command of the line.
const PREPARATIONS: [&str; 8] = [".", "[", "cd", "export", "sleep", "source", "test", "umask"];

/// The result of an import.
#[derive(Debug, Default, Serialize)]
pub struct Imported {
    /// The `[jobs.NAME]` sections.
    pub site: String,
    /// The whole crontab, with each job wrapped.
    pub crontab: String,
    /// What is wrong with each line that was left as it is.
    pub problems: Vec<String>,
}

/// What the lines so far have set.
struct Importer<'a> {
    /// The words that start `csf`.
    csf: &'a [String],
    has_users: bool,
    shell: String,
    zone: Option<String>,
    names: HashSet<String>,
    site: String,
}

/// Splits off the first word.
fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(BLANKS).unwrap_or((text, ""));
    (word, rest.trim_start_matches(BLANKS))
}

/// Returns the name and the value of a line that sets a variable.
fn variable(line: &str) -> Option<(&str, &str)> {
    let (name, value) = line.split_once('=')?;
    let name = name.trim();
    let is_name = !name.is_empty() && !name.contains(BLANKS);
    is_name.then(|| (name, value.trim().trim_matches(['"', '\''])))
}

/// Returns the schedule of a job's line, and what follows it.
fn split_schedule(line: &str) -> (String, &str) {
    // A leading dash only turns cron's log off.
    let mut rest = line.trim_start_matches('-');
    let mut fields = Vec::new();
    for _ in 0..if rest.starts_with('@') { 1 } else { 5 } {
        let field;
        (field, rest) = first_word(rest);
        fields.push(field);
    }
    (fields.join(" "), rest)
}

fn is_job(line: &str) -> bool {
    !line.is_empty() && !line.starts_with('#') && variable(line).is_none()
}

/// Splits a command before its first `%` with no backslash, where its standard input begins.
fn split_input(command: &str) -> (&str, &str) {
    let mut letters = command.char_indices();
    while let Some((position, letter)) = letters.next() {
        match letter {
            '\\' => drop(letters.next()),
            '%' => return command.split_at(position),
            _ => {}
        }
    }
    (command, "")
}

fn is_plain(letter: char) -> bool {
    letter.is_alphanumeric() || "/._-:,+@".contains(letter)
}

/// Quotes a word for the shell. It adds no backslash, since cron reads those first.
fn quote(word: &str) -> String {
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r#"'"'"'"#))
}

fn base_name(word: &str) -> &str {
    word.trim_matches(['"', '\''])
        .rsplit('/')
        .next()
        .unwrap_or_default()
}

/// Makes a name from the program that does a command's work.
fn name_for(command: &str) -> String {
    let steps = command
        .split(['&', '|', ';', '(', ')', '{', '}'])
        .map(str::trim);
    let steps = steps.filter(|step| !PREPARATIONS.contains(&first_word(step).0));
    let is_program = |word: &&str| {
        !word.contains(['=', '>', '<'])
            && !word.starts_with(|letter: char| letter == '-' || letter.is_ascii_digit())
            && !word.ends_with(".lock")
            && !LAUNCHERS.contains(&base_name(word))
    };
    let program = base_name(
        steps
            .flat_map(str::split_whitespace)
            .find(is_program)
            .unwrap_or_default(),
    );
    let stem = program.split('.').next().unwrap_or_default().to_lowercase();
    let name = String::from_iter(
        stem.chars()
            .filter(|letter| letter.is_ascii_alphanumeric() || "-_".contains(*letter))
            .take(MAX_NAME_CHARS),
    );
    match name.trim_matches('-') {
        "" => "job".into(),
        name => name.into(),
    }
}

impl Importer<'_> {
    fn convert(&mut self, whole_line: &str) -> Result<String, String> {
        let line = whole_line.trim_start_matches(BLANKS);
        if !is_job(line) {
            match variable(line) {
                Some(("SHELL", shell)) => self.shell = shell.into(),
                Some(("CRON_TZ", zone)) => {
                    self.zone = Some(zone.into()).filter(|zone: &String| !zone.is_empty())
                }
                _ => {}
            }
            return Ok(whole_line.into());
        }
        let (schedule, mut command) = split_schedule(line);
        let mut settings = String::new();
        if !schedule.eq_ignore_ascii_case("@reboot") {
            Cron::parse(&schedule)?;
            let zone = match &self.zone {
                Some(name) => Zone::named(name)?,
                None => {
                    Zone::of_this_machine().ok_or("this machine's zone has no name, so set TZ")?
                }
            };
            settings = format!("schedule = \"{schedule}\"\nzone = \"{}\"\n", zone.name());
        }
        if self.has_users {
            (_, command) = first_word(command);
        }
        let start = &line[..line.len() - command.len()];
        let (command, input) = split_input(command);
        if command.trim().is_empty() {
            return Err("it has no command".into());
        }
        let words = Vec::from_iter(command.split_whitespace());
        if matches!(words[..], [program, "run", ..] if base_name(program) == "csf") {
            return Ok(whole_line.into());
        }

        let name = self.unused_name(&name_for(command));
        let _ = writeln!(self.site, "[jobs.{name}]\n{settings}");
        let needs_shell = !words.concat().chars().all(is_plain)
            || PREPARATIONS.contains(&words[0])
            || ["command", "exec", "time"].contains(&words[0]);
        let job = if needs_shell {
            format!("{} -c {}", quote(&self.shell), quote(command))
        } else {
            command.into()
        };
        let mut csf = self.csf.iter().map(|word| quote(word).replace('%', "\\%"));
        let program = csf.next().unwrap_or_default();
        let options = String::from_iter(csf.map(|option| option + " "));
        Ok(format!(
            "{start}{program} run {name} {options}-- {job}{input}"
        ))
    }

    fn unused_name(&mut self, base: &str) -> String {
        let mut name = base.to_owned();
        let mut number = 1;
        while !self.names.insert(name.clone()) {
            number += 1;
            name = format!("{base}-{number}");
        }
        name
    }
}

/// Returns true if a job has `root` after its schedule, or each has a user of this machine there.
fn names_users(text: &str) -> bool {
    let accounts = std::fs::read_to_string("/etc/passwd").unwrap_or_default();
    let is_account = |word| {
        accounts
            .lines()
            .any(|account| account.split(':').next() == Some(word))
    };
    let jobs = text.lines().map(str::trim).filter(|line| is_job(line));
    let mut starts = jobs.map(|line| first_word(split_schedule(line).1));
    starts.clone().any(|(user, _)| user == "root")
        || starts.all(|(user, command)| {
            is_account(user) && !command.is_empty() && !command.starts_with('-')
        })
}

/// Returns the names that `csf run` has in a crontab already.
fn wrapped_names(text: &str) -> HashSet<String> {
    let words = Vec::from_iter(text.split_whitespace());
    let wrapped = words
        .windows(3)
        .filter(|words| base_name(words[0]) == "csf" && words[1] == "run");
    wrapped.map(|words| words[2].to_lowercase()).collect()
}

/// Converts a crontab. `csf` is the path of that program, followed by its options.
///
/// `is_system` says whether each job names its user, as in `/etc/crontab`. If it is `None`, the
/// content decides.
pub fn import_crontab(bytes: &[u8], is_system: Option<bool>, csf: &[String]) -> Imported {
    let text = decode_unicode(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes));
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let mut importer = Importer {
        csf,
        has_users: is_system.unwrap_or_else(|| names_users(&text)),
        shell: "/bin/sh".into(),
        zone: None,
        names: wrapped_names(&text),
        site: String::new(),
    };
    let mut imported = Imported::default();
    for (number, line) in (1..).zip(text.lines()) {
        let is_garbled =
            line.contains(char::REPLACEMENT_CHARACTER) && !line.trim_start().starts_with('#');
        let converted = if is_garbled {
            Err("it is not UTF-8, so copy it from the old crontab".into())
        } else {
            importer.convert(line)
        };
        let converted = converted.unwrap_or_else(|problem| {
            imported.problems.push(format!("line {number}: {problem}"));
            line.into()
        });
        let _ = writeln!(imported.crontab, "{converted}");
    }
    Imported {
        site: importer.site,
        ..imported
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn import(text: &str) -> Imported {
        import_crontab(text.as_bytes(), None, &["csf".into()])
    }

    #[test]
    fn each_kind_of_line_is_wrapped_or_kept() {
        for (line, expected) in [
            (
                "0 2 * * *\t/opt/load.sh -v",
                "0 2 * * *\tcsf run load -- /opt/load.sh -v",
            ),
            (
                "@daily root nice -n 5 python3 /a/sum.py",
                "@daily root csf run sum -- nice -n 5 python3 /a/sum.py",
            ),
            (
                "@reboot cd /a && A=1 ./up >log",
                "@reboot csf run up -- /bin/sh -c 'cd /a && A=1 ./up >log'",
            ),
            (
                r"0 2 * * * date '+\%F'%one%two",
                r#"0 2 * * * csf run date -- /bin/sh -c 'date '"'"'+\%F'"'"''%one%two"#,
            ),
            (
                "SHELL = \"/bin/bash\"\n@hourly a | b",
                "SHELL = \"/bin/bash\"\n@hourly csf run a -- /bin/bash -c 'a | b'",
            ),
            ("@daily /bin/csf run a -- b", "@daily /bin/csf run a -- b"),
            (
                "@daily a\n@daily csf run a -- b",
                "@daily csf run a-2 -- a\n@daily csf run a -- b",
            ),
            (
                "@daily root a\n@daily no-such-user b",
                "@daily root csf run a -- a\n@daily no-such-user csf run b -- b",
            ),
            ("  # 0 2 * * * a", "  # 0 2 * * * a"),
        ] {
            assert_eq!(import(line).crontab, format!("{expected}\n"));
        }
    }

    #[test]
    fn sections_follow_the_zone_and_a_bad_line_is_named() {
        let imported = import(
            "\u{feff}CRON_TZ=Asia/Tokyo\r\n@daily a\r\n61 * * * * b\r\n0 2 * * MON a\r\n* * * * *\r\n",
        );
        let section = |name, schedule| {
            format!("[jobs.{name}]\nschedule = \"{schedule}\"\nzone = \"Asia/Tokyo\"\n\n")
        };
        assert_eq!(
            imported.site,
            section("a", "@daily") + &section("a-2", "0 2 * * MON")
        );
        assert!(imported.problems[0].starts_with("line 3: "));
        assert_eq!(imported.problems[1], "line 5: it has no command");
        assert!(imported.crontab.contains("\n61 * * * * b\n"));
    }
}
