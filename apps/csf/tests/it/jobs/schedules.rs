//! Schedules, compared with Python's `cronsim`, in the site file and in crontabs.

use crate::{apply, assert_contains, embedded, field_texts};
use csf_core::Timestamp;
use csf_core::internal::calendar::{Cron, Zone};
use csf_testkit::Site;
use csf_testkit::programs::{command, python_client};
use serde_json::json;

/// Each zone, with a day on which its clocks change in an odd way or at an odd hour.
const CHANGES: [(&str, &str); 12] = [
    ("Europe/Zurich", "2024-03-31"),
    ("Europe/Zurich", "2024-10-27"),
    ("America/New_York", "2024-11-03"),
    ("Australia/Lord_Howe", "2024-04-06"),
    ("Australia/Lord_Howe", "2024-10-05"),
    ("America/Santiago", "2024-04-07"),
    ("America/Santiago", "2024-09-08"),
    ("America/Havana", "2024-11-03"),
    ("Antarctica/Troll", "2024-10-27"),
    ("Pacific/Chatham", "2024-09-28"),
    ("Africa/Casablanca", "2024-04-14"),
    ("Asia/Kathmandu", "2024-02-29"),
];
const TIMES_PER_CASE: usize = 12;

fn random_field(rng: &mut fastrand::Rng, low: u32, high: u32, names: &[&str]) -> String {
    let first = rng.u32(low..=high);
    let last = rng.u32(first..=high);
    match rng.u32(0..8) {
        0 | 1 => "*".into(),
        2 => format!("*/{}", rng.u32(1..=high / 2)),
        3 => format!("{first}-{last}"),
        4 => format!("{first}-{last}/{}", rng.u32(1..4)),
        5 => format!("{last},{first}"),
        6 if !names.is_empty() => names[rng.usize(..names.len())].into(),
        _ => format!("{first:02}"),
    }
}

fn random_schedule(rng: &mut fastrand::Rng) -> String {
    let last_hour = if rng.bool() { 4 } else { 23 };
    let time = format!(
        "{} {}",
        random_field(rng, 0, 59, &[]),
        random_field(rng, 0, last_hour, &[])
    );
    if rng.bool() {
        return time + " * * *";
    }
    let day = random_field(rng, 1, 28, &[]);
    let month = random_field(rng, 1, 12, &["feb", "OCT", "mar-nov"]);
    format!(
        "{time} {day} {month} {}",
        random_field(rng, 0, 7, &["sun", "Mon-Fri", "sat,SUN"])
    )
}

#[test]
fn schedules_are_due_when_cronsim_says_so() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut cases = Vec::new();
    let mut ours = Vec::new();
    for (zone_name, day) in CHANGES.into_iter().cycle().take(2400) {
        let schedule = random_schedule(&mut rng);
        let midnight: Timestamp = format!("{day}T00:00:00Z").parse().unwrap();
        let start = midnight.as_micros() / 1_000_000 + rng.i64(-86_400..86_400);
        let cron = Cron::parse(&schedule).unwrap();
        let zone = Zone::named(zone_name).unwrap();
        let times =
            std::iter::successors(Some(Timestamp::from_micros(start * 1_000_000)), |time| {
                cron.next_after(*time, &zone)
            });
        ours.push(json!(Vec::from_iter(
            times
                .skip(1)
                .take(TIMES_PER_CASE)
                .map(|time| time.as_micros() / 1_000_000)
        )));
        cases.push(json!({"schedule": schedule, "zone": zone_name, "start": start, "count": TIMES_PER_CASE}));
    }
    let theirs = Site::run(python_client().arg("cron"), json!(cases).to_string())
        .exits(0)
        .json();
    let differences = Vec::from_iter(
        (0..cases.len())
            .filter(|index| ours[*index] != theirs[index])
            .map(|index| format!("{}\n{}\n{}", cases[index], ours[index], theirs[index])),
    );
    assert!(
        differences.is_empty(),
        "{} differ:\n{}",
        differences.len(),
        differences[..differences.len().min(6)].join("\n")
    );
}

#[test]
fn apply_refuses_a_bad_job_with_its_line_and_check_finds_one_in_the_table() {
    let site = embedded();
    for (setting, problem) in [
        ("schedule = '0 25 * * *'", "is not a schedule"),
        ("zone = 'Europe/Zurik'", "Europe/Zurich"),
        ("grace = '10'", "grace must be a duration"),
        ("severity = 'Critcal'", "Critical"),
        ("failures_before_alert = 0", "at least 1"),
        ("max_runtim = '1h'", "max_runtime"),
    ] {
        site.csf_with(&["apply", "-"], format!("[jobs.a]\n\n{setting}\n"))
            .fails_with(&["line 3", problem]);
    }
    site.csf_with(
        &["apply", "-"],
        "[jobs.a]\nschedule = '@daily'\nevery = '1h'",
    )
    .fails_with(&["not both"]);
    site.sql("INSERT INTO csf_jobs VALUES ('a', 'schedule', 'nightly')");
    assert_contains(
        &site.csf(&["check"]).exits(1).out,
        "job a: \"nightly\" is not a schedule",
    );
}

#[test]
fn jobs_are_exported_and_pruned() {
    let site = embedded();
    apply(
        &site,
        "[jobs.a]\n[jobs.b]\nschedule = '0 2 * * *'\nzone = 'Asia/Tokyo'\nfailures_before_alert = 2\nlabels = { env = 'prod' }\n",
    );
    site.drain();
    let exported = site.csf(&["export"]).out;
    assert_contains(&exported, "[jobs.b]\nschedule = \"0 2 * * *\"");
    assert_eq!(
        site.csf_with(&["--json", "apply", "-", "--prune"], exported)
            .json()["changes"],
        json!([])
    );
    site.csf_with(&["apply", "-", "--prune"], "[jobs.b]\nevery = '1h'")
        .exits(0);
    site.drain();
    assert_eq!(
        field_texts(
            site.csf_json(&["job", "list"]).as_array().unwrap(),
            "schedule"
        ),
        ["every 1h"]
    );
}

#[test]
fn the_schedule_of_the_wrapper_is_in_the_zone_of_its_machine() {
    let site = embedded();
    let mut csf = site.command(&[], "csf");
    Site::run(
        csf.env("TZ", "Asia/Kolkata")
            .args(["run", "a", "--schedule", "0 2 * * *", "--", "true"]),
        "",
    )
    .exits(0);
    site.drain();
    assert_contains(
        &site.csf_json(&["job", "list"])[0]["next_due"].to_string(),
        "T20:30:00",
    );
}

#[test]
fn an_imported_crontab_can_be_applied_and_its_lines_still_work() {
    let site = embedded();
    site.write(
        "crontab",
        "MAILTO=\"\"\nCRON_TZ=Europe/Zurich\n# greet\n@daily echo 'a  b' \"$HOME\" | tr a A\n",
    );
    let printed = site.csf(&["job", "import-crontab", "crontab"]).exits(0).out;
    assert_eq!(site.csf_json(&["job", "list"]), json!([]));
    apply(&site, &printed);
    let crontab = site
        .csf(&["job", "import-crontab", "crontab", "--only", "crontab"])
        .out;
    let (_, line) = crontab.split_once("# greet\n@daily ").unwrap();
    let mut cron = command("sh");
    cron.env_clear()
        .env("HOME", "/x")
        .env("PATH", "/usr/bin:/bin")
        .current_dir("/")
        .args(["-c", line]);
    assert_eq!(Site::run(&mut cron, "").exits(0).out, "A  b /x\n");
    site.drain();
    let job = site.csf_json(&["job", "show", "echo"]);
    assert_eq!(job["state"], "ok");
    assert_eq!(job["schedule"], "@daily (Europe/Zurich)");
}
