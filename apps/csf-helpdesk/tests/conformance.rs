//! Runs the conformance suite of the transports against `CASE`.

#![allow(clippy::unwrap_used, reason = "a test")]

use csf_core::Settings;
use csf_data_access::Datasources;
use csf_helpdesk::{CaseTransport, Helpdesk};
use csf_message_handling::Event;
use csf_notification::{Attempt, Failure, Lane, SampleNotice, Transport};
use csf_testkit::conformance::{self, Fixture, Refusal, SECRET, Subject};
use csf_testkit::{Database, free_port, scratch};

struct Cases(CaseTransport);

fn refusal(failure: Failure) -> Refusal {
    Refusal {
        is_permanent: failure.is_permanent(),
        text: format!("{failure:?}"),
    }
}

impl Subject for Cases {
    fn name(&self) -> String {
        "CASE".into()
    }

    async fn probe(&self, destination: &str) -> Result<(), Refusal> {
        self.0.probe(destination).await.map_err(refusal)
    }

    async fn deliver(&self, destination: &str, text: &str) -> Result<(), Refusal> {
        // Events with the same code and source would share a case.
        let event = Event::new(1, 4, 3).source(text.len().to_string());
        let sample = SampleNotice::new(&event, text);
        let lane = Lane::new("CASE", "TEST");
        let attempt = Attempt::new(sample.notice(), &lane, destination, destination);
        self.0.deliver(&attempt).await.map(drop).map_err(refusal)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_case_transport_conforms() {
    let database = Database::sqlite();
    let folder = scratch();
    let settings = |lines: &str| Settings::from_toml(lines, folder.path()).unwrap();
    let datasources = Datasources::new(&settings(&database.setting()));
    datasources.get("archdb").unwrap().migrate().await.unwrap();
    database.sql("INSERT INTO help_locations (name) VALUES ('Basel');");
    let port = free_port();
    let fixture = Fixture {
        settings: database.setting(),
        settings_when_down: format!(
            "datasources.archdb.url = 'postgres://a:{SECRET}@127.0.0.1:{port}'"
        ),
        sql: String::new(),
        destination: "Basel".into(),
        destination_when_down: "Basel".into(),
        unknown_destination: "Nowhere".into(),
        received: Box::new(move || {
            database.sql("SELECT json_quote(description) FROM help_requests ORDER BY rowid;")
        }),
    };
    let install = async |lines: &str| {
        let helpdesk = Helpdesk::new(&settings(lines)).unwrap();
        vec![Cases(helpdesk.transport())]
    };
    conformance::check(&fixture, install).await;
}
