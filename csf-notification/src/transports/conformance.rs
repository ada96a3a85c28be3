//! Runs the conformance suite against each entry of [`BUILT_IN`].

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
use csf_testkit::conformance::{self, Refusal, Subject};
use csf_testkit::{Database, scratch};
use std::time::Duration;

/// One of the transports that a folder registers, under one code.
struct Registered {
    lane: Lane,
    transport: TransportKind,
}

fn refusal(failure: Failure) -> Refusal {
    Refusal {
        is_permanent: failure.is_permanent(),
        text: format!("{failure:?}"),
    }
}

impl Subject for Registered {
    fn name(&self) -> String {
        self.lane.to_string()
    }

    async fn probe(&self, destination: &str) -> Result<(), Refusal> {
        self.transport.probe(destination).await.map_err(refusal)
    }

    async fn deliver(&self, destination: &str, text: &str) -> Result<(), Refusal> {
        let recipients = self.transport.resolve(destination).map_err(refusal)?;
        assert_eq!(recipients.len(), 1, "{}", self.lane);
        let notice = Notice::for_test_delivery(text);
        let attempt = Attempt::new(notice, &self.lane, destination, &recipients[0]);
        let reply = self.transport.deliver_one(&attempt).await;
        reply.map(drop).map_err(refusal)
    }
}

async fn register(built_in: &BuiltIn, settings: &Settings) -> Vec<Registered> {
    let datasources = Datasources::new(settings);
    let datasource = datasources.get("archdb").unwrap();
    let source = DirectorySource::new(datasource, |reader| reader.waiting_for_each_read());
    let directory = Watched::start(source, Duration::from_secs(3600), report_to_log()).await;
    let dependencies = Dependencies::new(settings, &datasources, &directory).unwrap();
    let mut transports = Transports::new(super::file::for_default_log(&dependencies));
    (built_in.register)(&dependencies, &mut transports).unwrap();
    let registered = |code: &String| {
        let lane = Lane::new(code, "TEST");
        let transport = transports.for_lane(&lane);
        Registered { lane, transport }
    };
    transports.codes().map(registered).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_built_in_transport_conforms() {
    for built_in in BUILT_IN {
        let fixture = (built_in.fixture)();
        let database = Database::sqlite();
        let folder = scratch();
        let settings = |lines: &str| {
            Settings::from_toml(&(database.setting() + lines), folder.path()).unwrap()
        };
        let datasource = Datasources::new(&settings("")).get("archdb").unwrap();
        datasource.migrate().await.unwrap();
        database.sql(&fixture.sql);
        let install = async |lines: &str| register(built_in, &settings(lines)).await;
        conformance::check(&fixture, install).await;
    }
}
