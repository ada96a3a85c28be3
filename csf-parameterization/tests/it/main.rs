//! Profiles, values and sealing on both databases.

#![allow(clippy::unwrap_used, reason = "tests")]

use csf_core::{ErrorKind, Fault, Settings};
use csf_data_access::Datasources;
use csf_parameterization::{
    FileMode, FtpType, ListingStyle, ParameterKind, ParameterStore, Parameters, PostAction,
};
use csf_testkit::{Database, scratch, suite, wait_for};
use std::any::Any;
use std::time::Duration;

suite! {
    async [sqlite = Fixture::new(Database::sqlite()).await, postgres = Fixture::new(Database::postgres()).await]
    profiles_are_typed_and_follow_the_table, a_bad_row_names_key_column_and_allowed_values, values_are_read_as_their_type,
    a_sealed_password_is_bound_to_its_row_and_key, clear_passwords_are_read_reported_sealed_and_rekeyed,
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
        let settings = Settings::from_toml(
            &(database.setting() + "message_handling.refresh = '50ms'"),
            folder.path(),
        )
        .unwrap();
        Datasources::new(&settings)
            .get("archdb")
            .unwrap()
            .migrate()
            .await
            .unwrap();
        let store = ParameterStore::new(&settings).unwrap();
        assert!(store.create_key().unwrap() && !store.create_key().unwrap());
        store
            .set(
                ParameterKind::Publish,
                "ORDERS",
                &[
                    ("hostname", "h"),
                    ("ftp_type", "sftp"),
                    ("password", PASSWORD),
                ],
            )
            .await
            .unwrap();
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
        self.store
            .check()
            .await
            .iter()
            .map(ToString::to_string)
            .collect()
    }
}

async fn profiles_are_typed_and_follow_the_table(site: Fixture) {
    let parameters = site.parameters().await;
    let orders = parameters.publish_profile("orders").unwrap();
    assert!(!format!("{orders:?} {parameters:?}").contains("p@ss"));
    let orders = orders.connection;
    assert_eq!(
        (
            orders.port,
            orders.ftp_type,
            orders.file_mode,
            orders.password.unwrap().expose()
        ),
        (22, FtpType::Sftp, FileMode::Binary, PASSWORD)
    );
    assert_eq!(
        parameters.subscribe_profile("ORDERS").unwrap_err().kind(),
        ErrorKind::NotFound
    );
    site.database.sql(
        "INSERT INTO param_subscribe_table VALUES
            ('OLD  ', 'h', '', 'u', NULL, 'ftp ', 'Ebcdic', 'mvs sequential', '/eai', 'RENAME', 'done', NULL, 'in', 'f.txt', 'out');",
    );
    wait_for("the new row", || {
        parameters.subscribe_profile("OLD").is_ok()
    });
    let old = parameters.subscribe_profile("OLD").unwrap();
    assert_eq!(
        [
            old.target_directory_name,
            old.target_file_name,
            old.eai_directory_name
        ]
        .map(Option::unwrap),
        ["in", "f.txt", "out"]
    );
    let old = old.connection;
    assert_eq!(
        (old.port, old.directory_listing_style, old.post_action_type),
        (21, Some(ListingStyle::MvsSequential), PostAction::Rename)
    );
    assert_eq!(
        old.inbound_directory().unwrap().to_str(),
        Some("/eai/Inbound")
    );
    site.store
        .delete(ParameterKind::Subscribe, "OLD")
        .await
        .unwrap();
    wait_for("the deletion", || {
        parameters.subscribe_profile("OLD").is_err()
    });
}

async fn a_bad_row_names_key_column_and_allowed_values(site: Fixture) {
    for (column, text, message) in [
        (
            "ftp_type",
            "SCP",
            "publish profile ORDERS, column ftp_type: \"SCP\" is not allowed; use one of FTP, SFTP",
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
        let error = site
            .store
            .set(
                ParameterKind::Publish,
                "ORDERS",
                &[("username", "new"), (column, text)],
            )
            .await
            .unwrap_err();
        assert!(error.to_string().contains(message), "{error}");
    }
    assert_eq!(
        site.store
            .get(ParameterKind::Publish, "ORDERS")
            .await
            .unwrap()
            .get("username"),
        None
    );
    site.database.sql("INSERT INTO param_publish_table (\"key\", hostname, file_mode) VALUES ('BAD', 'h', 'TEXT');");
    let parameters = site.parameters().await;
    assert!(
        parameters
            .publish_profile("BAD")
            .unwrap_err()
            .to_string()
            .contains("one of ASCII, BINARY, EBCDIC")
            && parameters.publish_profile("ORDERS").is_ok()
    );
    assert!(
        site.findings()
            .await
            .contains("error: publish profile BAD, column file_mode")
    );
}

async fn values_are_read_as_their_type(site: Fixture) {
    for (key, value) in [
        ("n", " 42 "),
        ("x", "-1.5"),
        ("on", "Yes"),
        ("wait", "1h 30m"),
    ] {
        assert!(
            site.store
                .set(ParameterKind::Value, key, &[("value", value)])
                .await
                .unwrap()
        );
    }
    let parameters = site.parameters().await;
    let value = |key| parameters.value(key).unwrap();
    assert_eq!(
        (
            value("n").text(),
            value("n").number::<u8>().unwrap(),
            value("x").number::<f64>().unwrap()
        ),
        (" 42 ", 42, -1.5)
    );
    assert_eq!(
        (
            value("on").boolean().unwrap(),
            value("wait").duration().unwrap()
        ),
        (true, Duration::from_secs(5400))
    );
    assert!(
        value("x")
            .number::<u8>()
            .unwrap_err()
            .to_string()
            .contains("value x, column value: \"-1.5\" is not allowed")
    );
    assert!(value("n").duration().is_err() && value("n").boolean().is_err());
}

async fn a_sealed_password_is_bound_to_its_row_and_key(site: Fixture) {
    let stored = site
        .database
        .sql("SELECT password FROM param_publish_table;")
        .concat();
    assert!(stored.starts_with("csf1:") && !stored.contains("p@ss"));
    site.database.sql(&format!(
        "INSERT INTO param_publish_table (\"key\", hostname, password) VALUES ('COPY', 'h', '{stored}'), ('NEW', 'h', 'csf2:12345678:x');
        INSERT INTO param_subscribe_table (\"key\", hostname, password) VALUES ('ORDERS', 'h', '{stored}');"
    ));
    let error = async |kind, key| site.store.reveal(kind, key).await.unwrap_err().to_string();
    assert!(
        error(ParameterKind::Publish, "COPY")
            .await
            .contains("does not open")
            && error(ParameterKind::Subscribe, "ORDERS")
                .await
                .contains("does not open")
    );
    assert!(
        error(ParameterKind::Publish, "NEW")
            .await
            .contains("newer version")
    );
    std::fs::remove_file(&site.settings.parameterization.key_file).unwrap();
    assert!(
        error(ParameterKind::Publish, "ORDERS")
            .await
            .contains("secret.key: it does not exist")
    );
    assert_eq!(
        site.store
            .get(ParameterKind::Publish, "ORDERS")
            .await
            .unwrap()
            .get("password"),
        Some("********")
    );
    site.store.create_key().unwrap();
    assert!(
        error(ParameterKind::Publish, "ORDERS")
            .await
            .contains(&format!("sealed with key {}", &stored[5..13]))
    );
    assert!(
        site.store.rekey().await.is_err(),
        "a password that does not open must stop a rekey"
    );
}

async fn clear_passwords_are_read_reported_sealed_and_rekeyed(site: Fixture) {
    use std::os::unix::fs::PermissionsExt;
    site.database
        .sql("INSERT INTO param_subscribe_table (\"key\", hostname, password) VALUES ('OLD', 'h', 'in clear');");
    let (parameters, key_file) = (
        site.parameters().await,
        &site.settings.parameterization.key_file,
    );
    let password = |parameters: &Parameters| {
        parameters
            .subscribe_profile("OLD")
            .unwrap()
            .connection
            .password
            .unwrap()
            .expose()
            .to_owned()
    };
    assert_eq!(password(&parameters), "in clear");
    assert_eq!(
        site.findings().await,
        "warning: subscribe profile OLD, column password: it is stored in clear; run `csf params seal`"
    );
    assert_eq!(
        (
            site.store.seal().await.unwrap(),
            site.store.seal().await.unwrap(),
            site.store.rekey().await.unwrap()
        ),
        (1, 0, 2)
    );
    let keys = std::fs::read_to_string(key_file).unwrap();
    assert_eq!(
        (
            keys.lines().count(),
            key_file.metadata().unwrap().permissions().mode() & 0o777
        ),
        (2, 0o600)
    );
    std::fs::write(key_file, keys.lines().next().unwrap()).unwrap();
    assert_eq!(
        (password(&site.parameters().await), site.findings().await),
        ("in clear".into(), String::new())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_narrow_column_is_named_with_its_alter() {
    let site = Fixture::new(Database::postgres()).await;
    site.database.sql(
        "ALTER TABLE param_subscribe_table ALTER COLUMN password TYPE varchar(30);
        INSERT INTO param_subscribe_table (key, hostname, password) VALUES ('OLD', 'h', 'clear');",
    );
    let error = site.store.seal().await.unwrap_err().to_string();
    site.database
        .sql(error.split_once("widen it first: ").unwrap().1);
    assert_eq!(site.store.seal().await.unwrap(), 1);
}
