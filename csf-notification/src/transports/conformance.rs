//! What every built-in transport must do. The suite runs against each entry of [`BUILT_IN`].

use super::registry::BuiltIn;
use super::{BUILT_IN, Dependencies, TransportKind, Transports};
use crate::directory::DirectorySource;
use crate::failure::Failure;
use crate::transport::Attempt;
use csf_core::Settings;
use csf_data_access::Datasources;
use csf_data_access::internal::{Watched, report_to_log};
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Lane, Notice};
use csf_testkit::{Database, scratch, wait_for};
use std::time::Duration;

/// A fixture's settings use this as their password, token or key. No failure may show it.
pub(super) const SECRET: &str = "hunter2-hunter2";

/// A real receiver for one transport.
pub(super) struct Fixture {
    /// The lines of `arch.toml` that lead to the receiver.
    pub(super) settings: String,
    /// The lines of `arch.toml` for a receiver that is down.
    pub(super) settings_when_down: String,
    /// The rows that the destination needs in the steering tables.
    pub(super) sql: String,
    /// A `notif_destination` with one recipient.
    pub(super) destination: String,
    /// A `notif_destination` that cannot be reached with `settings_when_down`.
    pub(super) destination_when_down: String,
    /// A `notif_destination` that leads nowhere.
    pub(super) unknown_destination: String,
    /// Returns each message that the receiver has got so far.
    pub(super) received: Box<dyn Fn() -> Vec<String>>,
}

/// One of the transports that a folder registers, under one code.
struct Subject {
    lane: Lane,
    transport: TransportKind,
}

impl Subject {
    async fn deliver(&self, destination: &str, text: &str) -> Result<String, Failure> {
        let recipients = self.transport.resolve(destination)?;
        assert_eq!(recipients.len(), 1, "{}", self.lane);
        let attempt = Attempt::new(
            Notice::for_test_delivery(text),
            &self.lane,
            destination,
            &recipients[0],
        );
        self.transport.deliver_one(&attempt).await
    }
}

/// An installation with the transports of one folder.
struct Installation {
    subjects: Vec<Subject>,
    _database: Database,
    _folder: tempfile::TempDir,
}

impl Installation {
    async fn new(built_in: &BuiltIn, settings: &str, sql: &str) -> Self {
        let database = Database::sqlite();
        let folder = scratch();
        let settings =
            Settings::from_toml(&(database.setting() + settings), folder.path()).unwrap();
        let datasources = Datasources::new(&settings);
        let datasource = datasources.get("archdb").unwrap();
        datasource.migrate().await.unwrap();
        database.sql(sql);
        let source = DirectorySource::new(datasource, |reader| reader.waiting_for_each_read());
        let directory = Watched::start(source, Duration::from_secs(3600), report_to_log()).await;
        let dependencies = Dependencies::new(&settings, &datasources, &directory).unwrap();
        let mut transports = Transports::new(super::file::for_default_log(&dependencies));
        (built_in.register)(&dependencies, &mut transports).unwrap();
        let subject = |code: &String| {
            let lane = Lane::new(code, "TEST");
            Subject {
                transport: transports.for_lane(&lane),
                lane,
            }
        };
        let subjects: Vec<_> = transports.codes().map(subject).collect();
        assert!(!subjects.is_empty(), "a folder has registered no transport");
        Self {
            subjects,
            _database: database,
            _folder: folder,
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_probe_sends_nothing_and_each_event_arrives_as_one_message() {
    let hostile = "hostile'); --\"\r\n.\r\nBcc: other@example.com\n\u{1b}[2J";
    for built_in in BUILT_IN {
        let fixture = (built_in.fixture)();
        let installation = Installation::new(built_in, &fixture.settings, &fixture.sql).await;
        let mut count = 0;
        for subject in &installation.subjects {
            subject.transport.probe(&fixture.destination).await.unwrap();
            for (text, word) in [("plain text", "plain text"), (hostile, "hostile")] {
                subject.deliver(&fixture.destination, text).await.unwrap();
                count += 1;
                wait_for("the message", || (fixture.received)().len() >= count);
                let received = (fixture.received)();
                assert_eq!(received.len(), count, "{}: {received:?}", subject.lane);
                assert!(
                    received[count - 1].contains(word),
                    "{}: {received:?}",
                    subject.lane
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_destination_is_a_permanent_failure() {
    for built_in in BUILT_IN {
        let fixture = (built_in.fixture)();
        let installation = Installation::new(built_in, &fixture.settings, &fixture.sql).await;
        for subject in &installation.subjects {
            let failure = subject
                .deliver(&fixture.unknown_destination, "x")
                .await
                .unwrap_err();
            assert!(failure.is_permanent(), "{}: {failure}", subject.lane);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_that_is_down_is_no_permanent_failure_and_shows_no_secret() {
    for built_in in BUILT_IN {
        let fixture = (built_in.fixture)();
        let installation =
            Installation::new(built_in, &fixture.settings_when_down, &fixture.sql).await;
        for subject in &installation.subjects {
            let failure = subject
                .deliver(&fixture.destination_when_down, "x")
                .await
                .unwrap_err();
            assert!(!failure.is_permanent(), "{}: {failure}", subject.lane);
            assert!(
                !format!("{failure:?}").contains(SECRET),
                "{}: {failure}",
                subject.lane
            );
        }
    }
}
