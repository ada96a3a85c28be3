//! Code tables on both databases and in files.

#![allow(clippy::unwrap_used, reason = "tests")]

use csf_codedecode::CodeDecode;
use csf_core::{ErrorKind, Fault, Settings};
use csf_testkit::{Database, scratch, suite, wait_for};
use serde::Deserialize;

suite! {
    async [sqlite = Database::sqlite(), postgres = Database::postgres()]
    any_column_is_a_key,
    rows_fit_the_callers_type,
    a_table_refreshes_whole_and_survives_a_failure,
    passwords_cannot_be_decoded,
}

const COUNTRIES: &str = "
    CREATE TABLE Countries (
        Code CHAR(4), num VARCHAR(3), currency TEXT, area NUMERIC(9,2), member BOOLEAN, joined DATE
    );
    INSERT INTO countries VALUES
        ('NA  ', '516', 'NAD', 825615, FALSE, NULL),
        ('AL', '008', NULL, 28748.25, FALSE, NULL),
        ('DE', '276', 'EUR', 357022, TRUE, '1958-01-01'),
        ('FR', '250', 'EUR', 643801, TRUE, '1958-01-01'),
        ('US', '840', 'USD', 1, FALSE, NULL),
        ('EC', '218', 'USD', 1, FALSE, NULL);
    CREATE VIEW members AS SELECT code, joined FROM countries WHERE member;";

/// Creates the table of countries, and returns an empty cache for that database.
fn codes(database: &Database, more_settings: &str) -> CodeDecode {
    database.sql(COUNTRIES);
    let settings = Settings::from_toml(&(database.setting() + more_settings), "/").unwrap();
    CodeDecode::new(&settings).unwrap()
}

async fn any_column_is_a_key(database: Database) {
    let codes = codes(&database, "");
    assert!(!codes.is_loaded("countries"));
    let namibia = codes.record("COUNTRIES", "code", "NA").await.unwrap();
    assert_eq!(namibia.unwrap().get("NUM"), Some("516"));
    assert!(codes.is_loaded("Countries"));

    let country = async |column, key| codes.record("countries", column, key).await;
    let albania = country("num", "008").await.unwrap().unwrap();
    assert_eq!(albania.get("code"), Some("AL"));
    assert_eq!(albania.get("currency"), None);
    for (column, key) in [("num", "8"), ("code", "na"), ("currency", "")] {
        assert!(country(column, key).await.unwrap().is_none(), "{key}");
    }

    let error = country("currency", "EUR").await.unwrap_err().to_string();
    let expected = "2 rows have \"EUR\" (also repeated: \"USD\")";
    assert!(error.contains(expected), "{error}");
    let euro = codes.records("countries", "currency", "EUR").await.unwrap();
    let euro_codes: Vec<_> = euro.iter().map(|record| record.get("code")).collect();
    assert_eq!(euro_codes, [Some("DE"), Some("FR")]);

    let key_columns = ["currency", "num"];
    let pairs = codes.index("countries", &key_columns).await.unwrap();
    let france = pairs.record_by(&["EUR", "250"]).unwrap().unwrap();
    assert_eq!(france.get("code"), Some("FR"));
    let error = pairs.record("EUR").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);

    let members = codes.index("members", &["code"]).await.unwrap();
    let joined = |key| members.value_or(key, "joined", "never").unwrap();
    assert_eq!(joined("DE"), "1958-01-01");
    assert_eq!(joined("US"), "never");

    let error = country("cod", "x").await.unwrap_err().to_string();
    assert!(error.contains("has no column cod; it has"), "{error}");
    let error = codes.preload("nothing").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
}

async fn rows_fit_the_callers_type(database: Database) {
    #[derive(Debug, PartialEq, Deserialize)]
    enum Currency {
        Eur,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    struct Country<'a> {
        code: &'a str,
        currency: Option<Currency>,
        area: u32,
        member: bool,
    }
    let index = codes(&database, "")
        .index("countries", &["code"])
        .await
        .unwrap();
    let germany = index.record("DE").unwrap().unwrap();
    assert_eq!(
        germany.deserialize::<Country>().unwrap(),
        Country {
            code: "DE",
            currency: Some(Currency::Eur),
            area: 357_022,
            member: true
        }
    );
    let albania = index.record("AL").unwrap().unwrap();
    let error = albania.deserialize::<Country>().unwrap_err().to_string();
    assert!(error.contains("column area has \"28748.25\""), "{error}");
}

async fn a_table_refreshes_whole_and_survives_a_failure(database: Database) {
    let codes = codes(&database, "codedecode.refresh = '50ms'");
    let index = codes.index("countries", &["code"]).await.unwrap();
    let before = index.record("DE").unwrap().unwrap();
    let currency = || index.value_or("DE", "currency", "").unwrap();
    database.sql("UPDATE countries SET currency = 'DEM';");
    wait_for("the refresh", || currency() == "DEM");
    assert_eq!(before.get("currency"), Some("EUR"));
    for breakage in [
        "DROP VIEW members; ALTER TABLE countries RENAME COLUMN code TO gone;",
        "DROP TABLE countries;",
    ] {
        database.sql(breakage);
        let error = codes.reload("countries").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFound);
        assert_eq!(currency(), "DEM");
    }
}

async fn passwords_cannot_be_decoded(database: Database) {
    let codes = codes(&database, "tables.param_subscribe_table.name = 'ours'");
    database.sql(
        "CREATE TABLE param_publish_table (password TEXT); CREATE TABLE ours (password TEXT);",
    );
    let qualified = if database.is_postgres() {
        "public.PARAM_publish_table"
    } else {
        " PARAM_publish_table"
    };
    for table in ["param_publish_table", "OURS", qualified] {
        assert_eq!(
            codes.preload(table).await.unwrap_err().kind(),
            ErrorKind::Refused,
            "{table}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn callers_that_race_load_a_table_once() {
    let database = Database::postgres();
    let codes = codes(&database, "");
    database.sql(
        "CREATE SEQUENCE loads;
        CREATE VIEW counted AS SELECT 'k' AS key, nextval('loads') AS load, pg_sleep(0.1)::text;",
    );
    let mut callers = tokio::task::JoinSet::new();
    for codes in vec![codes; 20] {
        callers.spawn(async move {
            let record = codes.record("counted", "key", "k").await.unwrap().unwrap();
            record.get("load").map(String::from)
        });
    }
    assert_eq!(callers.join_all().await, vec![Some("1".into()); 20]);
    assert_eq!(database.sql("SELECT last_value FROM loads;"), ["1"]);
}

#[tokio::test]
async fn a_flat_file_is_a_table_too() {
    let folder = scratch();
    let csv = b"Code;Name\r\n008;Z\xfcrich\r\n";
    std::fs::write(folder.path().join("c.csv"), csv).unwrap();
    let toml = "codedecode.files = { Cities = 'c.csv', lost = 'lost.csv' }";
    let settings = Settings::from_toml(toml, folder.path()).unwrap();
    let codes = CodeDecode::new(&settings).unwrap();
    let city = codes.record("cities", "code", "008").await.unwrap();
    assert_eq!(city.unwrap().get("name"), Some("Zürich"));

    let findings = codes.check().await;
    assert_eq!(findings.len(), 1, "{findings:?}");
    let message = findings[0].message();
    assert!(message.contains("codedecode.files.lost"), "{message}");
}
