use csf_data_access::Datasources;
use csf_data_access::internal::StartingRows;
use csf_message_handling::internal::event_record_json;
use csf_message_handling::{Class, Event, MessageHandler, Settings, Severity};
use csf_queue::internal::Frame;
use csf_queue::{Broker, Limits, Queue};
use csf_testkit::{Database, scratch};
use serde_json::Value;

/// A new installation on SQLite, with the starting rows.
pub(crate) struct Fixture {
    pub(crate) database: Database,
    pub(crate) settings: Settings,
    _folder: tempfile::TempDir,
}

impl Fixture {
    pub(crate) async fn new(more_settings: &str) -> Self {
        let database = Database::sqlite();
        let folder = scratch();
        let toml = format!(
            "{}message_handling.refresh = '50ms'\n{more_settings}",
            database.setting()
        );
        let settings = Settings::from_toml(&toml, folder.path()).unwrap();
        let datasource = Datasources::new(&settings).get("archdb").unwrap();
        datasource.migrate().await.unwrap();
        datasource.add_starting_rows().await.unwrap();
        Self {
            database,
            settings,
            _folder: folder,
        }
    }

    pub(crate) async fn handler(&self) -> MessageHandler {
        MessageHandler::connect(&self.settings).await.unwrap()
    }

    pub(crate) fn queue(&self) -> Queue {
        Broker::new(&self.settings.queue).queue("MH_Queue").unwrap()
    }

    /// Returns the events of each queued frame, as JSON.
    pub(crate) async fn frames(&self) -> Vec<Vec<Value>> {
        let limits = Limits::up_to(10_000).bytes(1 << 30);
        let messages = self.queue().browse(0, limits).await.unwrap();
        let to_json =
            |record: &[u8]| serde_json::from_str(&event_record_json(record).unwrap()).unwrap();
        let mut frames = Vec::new();
        for queued in &messages {
            let frame = Frame::decode(queued.message().body()).unwrap();
            frames.push(frame.records().map(to_json).collect());
        }
        frames
    }

    /// Returns the first parameter of each queued event.
    pub(crate) async fn first_params(&self) -> Vec<String> {
        let events = self.frames().await.concat();
        let first_param = |event: &Value| event["params"][0].as_str().unwrap().to_owned();
        events.iter().map(first_param).collect()
    }
}

/// Returns an event that passes the gate of a new installation.
pub(crate) fn logged_event(param: impl std::fmt::Display) -> Event {
    Event::new(1, Severity::CRITICAL, Class::COMMONSERVICES).param(param)
}
