use csf_testkit::conformance::{Fixture, SECRET};
use csf_testkit::{Database, free_port};

pub(super) fn fixture() -> Fixture {
    let database = Database::sqlite();
    database.sql("CREATE TABLE log (event_id TEXT, message TEXT);");
    let port = free_port();
    Fixture {
        settings: format!("datasources.log.url = '{}'", database.url()),
        settings_when_down: format!(
            "datasources.log.url = 'postgres://a:{SECRET}@127.0.0.1:{port}'"
        ),
        sql: "INSERT INTO notif_databases VALUES ('LOG', 'log', 'log', 'message');".into(),
        destination: "LOG".into(),
        destination_when_down: "LOG".into(),
        unknown_destination: "NOWHERE".into(),
        received: Box::new(move || database.sql("SELECT json_quote(message) FROM log;")),
    }
}
