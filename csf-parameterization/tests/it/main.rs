//! Profiles, values and sealing on both databases.

#![allow(clippy::unwrap_used, reason = "tests")]

use csf_core::{ErrorKind, Fault, Settings};
use csf_data_access::Datasources;
use csf_parameterization::ParameterKind::{Publish, Subscribe};
use csf_parameterization::{
    FileMode, FtpType, ListingStyle, ParameterKind, ParameterStore, Parameters, PostAction,
};
use csf_testkit::{Database, scratch, suite, wait_for};
use std::any::Any;
use std::time::Duration;

suite! {
    async [
        sqlite = Fixture::new(Database::sqlite()).await,
        postgres = Fixture::new(Database::postgres()).await
    ]
    profiles_are_typed_and_follow_the_table,
    a_bad_row_names_key_column_and_allowed_values,
    values_are_read_as_their_type,
    a_sealed_password_is_bound_to_its_row_and_key,
    clear_passwords_are_read_reported_sealed_and_rekeyed,
}

const PASSWORD: &str = "p@ss=w;rd $1 ü";

struct Fixture {
    database: Database,
    settings: Settings,
    store: ParameterStore,
    _folder: Box<dyn Any + Send + Sync>,
}

impl Fixture {
    async fn new(database: Database) -> Self {
        let folder = scratch();
        let toml = database.setting() + "message_handling.refresh = '50ms'";
        let settings = Settings::from_toml(&toml, folder.path()).unwrap();
        let datasource = Datasources::new(&settings).get("archdb").unwrap();
        datasource.migrate().await.unwrap();
        let store = ParameterStore::new(&settings).unwrap();
        assert!(store.create_key().unwrap());
        assert!(!store.create_key().unwrap(), "an existing key file is kept");
        let columns = [
            ("hostname", "h"),
            ("ftp_type", "sftp"),
            ("password", PASSWORD),
        ];
        store.set(Publish, "ORDERS", &columns).await.unwrap();
        Self {
            database,
            settings,
            store,
            _folder: Box::new(folder),
        }
    }

    async fn parameters(&self) -> Parameters {
        Parameters::connect(&self.settings).await.unwrap()
    }

    async fn findings(&self) -> String {
        let findings = self.store.check().await;
        findings.iter().map(ToString::to_string).collect()
    }
}

async fn profiles_are_typed_and_follow_the_table(site: Fixture) {
    let parameters = site.parameters().await;
    let orders = parameters.publish_profile("orders").unwrap();
    assert!(!format!("{orders:?} {parameters:?}").contains("p@ss"));
    let orders = orders.connection;
    assert_eq!(orders.port, 22);
    assert_eq!(orders.ftp_type, FtpType::Sftp);
    assert_eq!(orders.file_mode, FileMode::Binary);
    assert_eq!(orders.password.unwrap().expose(), PASSWORD);
    let error = parameters.subscribe_profile("ORDERS").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);

    site.database.sql(
        "INSERT INTO param_subscribe_table VALUES (
            'OLD  ', 'h', '', 'u', NULL, 'ftp ', 'Ebcdic', 'mvs sequential',
            '/eai', 'RENAME', 'done', NULL, 'in', 'f.txt', 'out'
        );",
    );
    wait_for("the new row", || {
        parameters.subscribe_profile("OLD").is_ok()
    });
    let old = parameters.subscribe_profile("OLD").unwrap();
    assert_eq!(old.target_directory_name.unwrap(), "in");
    assert_eq!(old.target_file_name.unwrap(), "f.txt");
    assert_eq!(old.eai_directory_name.unwrap(), "out");
    let old = old.connection;
    assert_eq!(old.port, 21);
    assert_eq!(
        old.directory_listing_style,
        Some(ListingStyle::MvsSequential)
    );
    assert_eq!(old.post_action_type, PostAction::Rename);
    let inbound = old.inbound_directory().unwrap();
    assert_eq!(inbound.to_str(), Some("/eai/Inbound"));

    site.store.delete(Subscribe, "OLD").await.unwrap();
    wait_for("the deletion", || {
        parameters.subscribe_profile("OLD").is_err()
    });
}

async fn a_bad_row_names_key_column_and_allowed_values(site: Fixture) {
    for (column, text, message) in [
        (
            "ftp_type",
            "SCP",
            "publish profile ORDERS, column ftp_type: \"SCP\" is not allowed; \
             use one of FTP, SFTP",
        ),
        ("port", "70000", "use 1 to 65535"),
        (
            "post_action_type",
            "rename",
            "RENAME needs post_directory_name or post_file_name",
        ),
        ("hostname", "", "column hostname: it must not be empty"),
        ("host_name", "x", "the nearest is hostname"),
        ("host", "x", "the nearest is hostname"),
    ] {
        let changes = [("username", "new"), (column, text)];
        let result = site.store.set(Publish, "ORDERS", &changes).await;
        let error = result.unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    let orders = site.store.get(Publish, "ORDERS").await.unwrap();
    assert_eq!(orders.get("username"), None);

    site.database.sql(
        "INSERT INTO param_publish_table (\"key\", hostname, file_mode)
            VALUES ('BAD', 'h', 'TEXT');",
    );
    let parameters = site.parameters().await;
    let error = parameters.publish_profile("BAD").unwrap_err().to_string();
    assert!(error.contains("one of ASCII, BINARY, EBCDIC"), "{error}");
    assert!(parameters.publish_profile("ORDERS").is_ok());
    let findings = site.findings().await;
    let expected = "error: publish profile BAD, column file_mode";
    assert!(findings.contains(expected), "{findings}");
}

async fn values_are_read_as_their_type(site: Fixture) {
    for (key, value) in [
        ("n", " 42 "),
        ("x", "-1.5"),
        ("on", "Yes"),
        ("wait", "1h 30m"),
    ] {
        let changes = [("value", value)];
        let is_new = site.store.set(ParameterKind::Value, key, &changes).await;
        assert!(is_new.unwrap());
    }
    let parameters = site.parameters().await;
    let value = |key| parameters.value(key).unwrap();
    assert_eq!(value("n").text(), " 42 ");
    assert_eq!(value("n").number::<u8>().unwrap(), 42);
    assert_eq!(value("x").number::<f64>().unwrap(), -1.5);
    assert!(value("on").boolean().unwrap());
    assert_eq!(value("wait").duration().unwrap(), Duration::from_secs(5400));

    let error = value("x").number::<u8>().unwrap_err().to_string();
    let expected = "value x, column value: \"-1.5\" is not allowed";
    assert!(error.contains(expected), "{error}");
    assert!(value("n").duration().is_err());
    assert!(value("n").boolean().is_err());
}

async fn a_sealed_password_is_bound_to_its_row_and_key(site: Fixture) {
    let select = "SELECT password FROM param_publish_table;";
    let stored = site.database.sql(select).concat();
    assert!(stored.starts_with("csf1:"), "{stored}");
    assert!(!stored.contains("p@ss"), "{stored}");
    site.database.sql(&format!(
        "INSERT INTO param_publish_table (\"key\", hostname, password)
            VALUES ('COPY', 'h', '{stored}'), ('NEW', 'h', 'csf2:12345678:x');
        INSERT INTO param_subscribe_table (\"key\", hostname, password)
            VALUES ('ORDERS', 'h', '{stored}');"
    ));
    let assert_reveal_fails = async |kind, key, expected: &str| {
        let error = site.store.reveal(kind, key).await.unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    };
    assert_reveal_fails(Publish, "COPY", "does not open").await;
    assert_reveal_fails(Subscribe, "ORDERS", "does not open").await;
    assert_reveal_fails(Publish, "NEW", "newer version").await;

    std::fs::remove_file(&site.settings.parameterization.key_file).unwrap();
    assert_reveal_fails(Publish, "ORDERS", "secret.key: it does not exist").await;
    let orders = site.store.get(Publish, "ORDERS").await.unwrap();
    assert_eq!(orders.get("password"), Some("********"));

    site.store.create_key().unwrap();
    let key_id = &stored[5..13];
    assert_reveal_fails(Publish, "ORDERS", &format!("sealed with key {key_id}")).await;
    assert!(
        site.store.rekey().await.is_err(),
        "a password that does not open must stop a rekey"
    );
}

async fn clear_passwords_are_read_reported_sealed_and_rekeyed(site: Fixture) {
    use std::os::unix::fs::PermissionsExt;
    site.database.sql(
        "INSERT INTO param_subscribe_table (\"key\", hostname, password)
            VALUES ('OLD', 'h', 'in clear');",
    );
    let password = |parameters: &Parameters| {
        let profile = parameters.subscribe_profile("OLD").unwrap();
        profile.connection.password.unwrap().expose().to_owned()
    };
    let parameters = site.parameters().await;
    assert_eq!(password(&parameters), "in clear");
    assert_eq!(
        site.findings().await,
        "warning: subscribe profile OLD, column password: it is stored in clear; \
         run `csf params seal`"
    );
    assert_eq!(site.store.seal().await.unwrap(), 1);
    assert_eq!(site.store.seal().await.unwrap(), 0);
    assert_eq!(site.store.rekey().await.unwrap(), 2);

    let key_file = &site.settings.parameterization.key_file;
    let keys = std::fs::read_to_string(key_file).unwrap();
    assert_eq!(keys.lines().count(), 2);
    let mode = key_file.metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);

    // After a rekey, the new key alone opens every password.
    std::fs::write(key_file, keys.lines().next().unwrap()).unwrap();
    assert_eq!(password(&site.parameters().await), "in clear");
    assert_eq!(site.findings().await, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_error_for_a_narrow_column_has_the_statement_that_widens_it() {
    let site = Fixture::new(Database::postgres()).await;
    site.database.sql(
        "ALTER TABLE param_subscribe_table ALTER COLUMN password TYPE varchar(30);
        INSERT INTO param_subscribe_table (key, hostname, password) VALUES ('OLD', 'h', 'clear');",
    );
    let error = site.store.seal().await.unwrap_err().to_string();
    let (_, statement) = error.split_once("widen it first: ").unwrap();
    site.database.sql(statement);
    assert_eq!(site.store.seal().await.unwrap(), 1);
}
