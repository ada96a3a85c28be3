//! Random sites survive `export` and `apply`, also after an operator has edited them with SQL.

#![allow(clippy::unwrap_used, reason = "tests")]

use csf_core::{FindingLevel, Settings, Timestamp};
use csf_data_access::Datasources;
use csf_data_access::internal::StartingRows;
use csf_message_handling::Event;
use csf_notification::{Inspector, Notifier};
use csf_site::internal::{Applied, ApplyOptions, Site, SiteError};
use fastrand::Rng;

const SITES: u64 = 50;
const CLASSES: [&str; 4] = ["PAYMENTS", "Interfaces", "zürich ops", "a.b"];
const TEAMS: [&str; 5] = ["ops", "CS", "Night Shift", "büro", "arch"];
const TEXTS: [&str; 5] = [
    "plain",
    "it's \"$\"",
    " two\nlines $ ",
    "\\ \u{7f} é # [x]",
    "${2}",
];

/// Edits that an operator could make by hand. Some of them break the site.
const EDITS: [&str; 22] = [
    "DELETE FROM mh_dist_trans_code_table",
    "INSERT INTO mh_dist_trans_code_table SELECT 7, 3, max(int_distr_code), 3 FROM notif_distr_code",
    "INSERT INTO mh_dist_trans_code_table SELECT * FROM mh_dist_trans_code_table",
    "DELETE FROM mh_clstype_code_table WHERE cls_type_code = 4",
    "UPDATE mh_clstype_code_table SET cls_type = 'RENAMED' WHERE cls_type_code = 1",
    "INSERT OR IGNORE INTO mh_clstype_code_table VALUES (77, 'payments ')",
    "DELETE FROM mh_logging_level WHERE msg_severity = 1",
    "UPDATE mh_logging_level SET log_level_flag = 'true' WHERE msg_severity = 2",
    "INSERT OR IGNORE INTO mh_severity_code_table VALUES (5, 'Fatal')",
    "DELETE FROM mh_msgcode_table WHERE mh_msgcode_msgcode < 6",
    "INSERT OR IGNORE INTO mh_msgcode_table VALUES ('x', 'no number'), (99, ' ')",
    "UPDATE notif_distr_code SET int_distr_code = 50 WHERE int_distr_code = 2",
    "UPDATE notif_distr_code SET char_distr_code = 'old.name' WHERE char_distr_code = 'INTERFACE'",
    "UPDATE notif_distr_matrix SET notif_destination = (SELECT min(group_name) FROM notif_email_groups) WHERE char_trans_code IN ('EM', 'PG')",
    "UPDATE notif_distr_matrix SET notif_destination = '/etc/passwd' WHERE char_distr_code = 'CS'",
    "UPDATE notif_email_groups SET to_address = 'X <' || to_address || '>', to_name = NULL",
    "INSERT OR IGNORE INTO notif_email_groups VALUES ('UNUSED', 'not an address', NULL)",
    "INSERT OR IGNORE INTO notif_policy VALUES ('FF', 'cs', 60, NULL, NULL, NULL), ('SMS', 'ops', NULL, 5, 'em', 'ops')",
    "DELETE FROM notif_trans_code WHERE int_trans_code > 5",
    "UPDATE OR IGNORE mh_named_routes SET value = upper(value), name = ' ' || upper(name) WHERE setting = 'to'",
    "INSERT OR IGNORE INTO mh_named_routes VALUES ('r0', 'colour', 'red'), ('r1', 'zone', 'UTC'), ('r1', 'zone', 'Asia/Tokyo')",
    "INSERT OR IGNORE INTO notif_distr_matrix VALUES ('HTTP', 'INTERFACE', 'https://chat.example.com/SECRET')",
];

struct Installation {
    site: Site,
    inspector: Inspector,
    datasources: Datasources,
    folder: tempfile::TempDir,
}

impl Installation {
    async fn new() -> Self {
        let folder = csf_testkit::scratch();
        let toml = "[webhooks.chat]\nurl = 'http://127.0.0.1:9/SECRET'";
        let settings = Settings::from_toml(toml, folder.path()).unwrap();
        let datasources = Datasources::new(&settings);
        let datasource = datasources.get("archdb").unwrap();
        datasource.migrate().await.unwrap();
        datasource.add_starting_rows().await.unwrap();
        let inspector = Notifier::new(&settings).inspector();
        let site = Site::new(&settings, inspector.clone());
        Self {
            site,
            inspector,
            datasources,
            folder,
        }
    }

    async fn apply(&self, file: &str) -> Result<Applied, SiteError> {
        let options = ApplyOptions {
            user: "test",
            dry_run: false,
            expected: None,
        };
        self.site.apply_file(file.as_bytes(), true, options).await
    }

    async fn has_errors(&self) -> bool {
        let findings = self.inspector.check().await.unwrap();
        findings
            .iter()
            .any(|finding| finding.level() == FindingLevel::Error)
    }

    /// Returns what becomes of an event, without what differs between two folders.
    async fn fate(&self, event: &Event) -> String {
        let Ok(explanation) = self.inspector.explain(event).await else {
            return "refused".into();
        };
        let mut routes = Vec::new();
        for mut route in explanation.routes {
            route.recipients.sort();
            routes.push(format!(
                "{}/{} {:?} {:?} {:?}",
                route.transport, route.distribution, route.recipients, route.digest, route.fallback
            ));
        }
        routes.sort();
        let fate = format!("{} {} {routes:?}", explanation.logged, explanation.text);
        fate.replace(self.folder.path().to_str().unwrap(), "")
    }
}

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

/// Returns each line with a chance of one in three.
fn some_of(rng: &mut Rng, lines: &[String]) -> String {
    lines
        .iter()
        .filter(|_| rng.u8(..3) == 0)
        .map(|line| format!("{line}\n"))
        .collect()
}

fn random_file(rng: &mut Rng) -> String {
    let mut file = String::new();
    let classes = &CLASSES[..rng.usize(1..=CLASSES.len())];
    for class in classes {
        let levels = pick(
            rng,
            &["", "log = []", "log = ['trace', 4]", "log_from = 'warn'"],
        );
        file += &format!("[classes.{}]\n{levels}\n", quoted(class));
    }
    file += "[messages]\n";
    for code in ["1", "0007", "1001"] {
        file += &format!("{code} = {}\n", quoted(pick(rng, &TEXTS)));
    }
    let teams = &TEAMS[..rng.usize(1..=TEAMS.len())];
    for (number, team) in teams.iter().enumerate() {
        // The starting routes need these two channels.
        let required = match *team {
            "CS" => "file = 'logs/cs.jsonl'",
            "arch" => pick(rng, &["database = true", "database = 'ARCH_NOTIF_DB'"]),
            _ => pick(
                rng,
                &["", "file = 'logs/x.log'", "database = 'archdb:arch_data'"],
            ),
        };
        let fallback = format!(
            "fallback = {}",
            quoted(&format!("{}.mail", pick(rng, teams)))
        );
        let digest = pick(rng, &["digest = '90s'", "digest = { mail = '2h' }"]);
        let optional = [
            "pager = 'pager@example.com'",
            "webhook = 'Chat'",
            "snmp = '127.0.0.1:162'",
            "from = '\"Doe, Jo\" <jo@example.com>'",
            "subject = 'Zürich'",
            "give_up = '1d'",
            digest,
            &fallback,
        ];
        file += &format!(
            "[teams.{}]\nmail = ['Ada <a{number}@example.com>', 'b@example.com']\n{required}\n",
            quoted(team)
        );
        file += &some_of(rng, &optional.map(String::from));
    }
    for number in 0..rng.usize(..6) {
        let target = format!("{}{}", pick(rng, teams), pick(rng, &["", ".mail"]));
        let class = format!("class = [{}, 3]", quoted(pick(rng, classes)));
        let conditions = [
            &class,
            "min_severity = 'warning'",
            "code = ['1000-1999', 7]",
            "except_code = 1500",
            "source = ['a/*', '']",
            "except_source = '*/test'",
            "labels = { env = 'p*', 'service.name' = ['x', 1] }",
            "outside = 'Mon-Fri 08:00-18:00'\nzone = 'Europe/Zurich'",
        ];
        file += &format!("[routes.r{number}]\nto = {}\n", quoted(&target));
        file += &some_of(rng, &conditions.map(String::from));
    }
    file
}

fn random_event(rng: &mut Rng) -> Event {
    Event::new(
        [1, 4, 7, 1001, 1500][rng.usize(..5)],
        rng.u32(1..=5),
        rng.u32(1..=7),
    )
    .params(["a", "b"])
    .source(pick(rng, &["", "a/run", "a/test"]))
    .labels([("env", pick(rng, &["prod", "test"])), ("service.name", "x")])
    .time(Timestamp::from_micros(rng.i64(0..7 * 86_400) * 1_000_000))
}

#[tokio::test]
async fn an_export_changes_nothing_where_it_came_from_and_routes_alike_in_a_new_installation() {
    let mut copied = 0;
    for seed in 0..SITES {
        let mut rng = Rng::with_seed(seed);
        let old = Installation::new().await;
        let file = random_file(&mut rng);
        assert_eq!(
            old.apply(&file).await.err().map(|error| error.to_string()),
            None,
            "{file}"
        );
        assert_eq!(old.apply(&file).await.unwrap().changes, [], "{file}");
        let mut connection = old
            .datasources
            .get("archdb")
            .unwrap()
            .connect()
            .await
            .unwrap();
        for _ in 0..rng.usize(..4) {
            connection
                .execute(pick(&mut rng, &EDITS), &[])
                .await
                .unwrap();
        }

        let export = old.site.export().await.unwrap();
        assert!(!export.contains("SECRET"), "{export}");
        assert!(
            export.contains("[messages]"),
            "the export fell back to rows:\n{export}"
        );
        let changes = old.apply(&export).await.map(|applied| applied.changes);
        assert_eq!(
            changes.map_err(|error| error.to_string()),
            Ok(Vec::new()),
            "{export}"
        );
        if old.has_errors().await {
            continue;
        }
        let new = Installation::new().await;
        assert_eq!(
            new.apply(&export)
                .await
                .err()
                .map(|error| error.to_string()),
            None,
            "{export}"
        );
        for _ in 0..10 {
            let event = random_event(&mut rng);
            assert_eq!(
                new.fate(&event).await,
                old.fate(&event).await,
                "{event:?}\n{export}"
            );
        }
        copied += 1;
    }
    assert!(copied > SITES / 3, "only {copied} sites had no errors");
}
