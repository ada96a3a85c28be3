//! Code tables on both databases and in files.

#![allow(clippy::unwrap_used, reason = "tests")]

use csf_codedecode::CodeDecode;
use csf_core::{ErrorKind, Fault, Settings};
use csf_testkit::{Database, scratch, suite, wait_for};
use serde::Deserialize;

suite! {
    async [sqlite = Database::sqlite(), postgres = Database::postgres()]
    any_column_is_a_key, rows_fit_the_callers_type, a_table_refreshes_whole_and_survives_a_failure, passwords_cannot_be_decoded,
}

fn codes(database: &Database, more_settings: &str) -> CodeDecode {
    database.sql(
        "CREATE TABLE Countries (Code CHAR(4), num VARCHAR(3), currency TEXT, area NUMERIC(9,2), member BOOLEAN, joined DATE);
        INSERT INTO countries VALUES ('NA  ', '516', 'NAD', 825615, FALSE, NULL), ('AL', '008', NULL, 28748.25, FALSE, NULL),
            ('DE', '276', 'EUR', 357022, TRUE, '1958-01-01'), ('FR', '250', 'EUR', 643801, TRUE, '1958-01-01'),
            ('US', '840', 'USD', 1, FALSE, NULL), ('EC', '218', 'USD', 1, FALSE, NULL);
        CREATE VIEW members AS SELECT code, joined FROM countries WHERE member;",
    );
    CodeDecode::new(&Settings::from_toml(&(database.setting() + more_settings), "/").unwrap())
        .unwrap()
}

async fn any_column_is_a_key(database: Database) {
    let codes = codes(&database, "");
    assert!(!codes.is_loaded("countries"));
    assert_eq!(
        codes
            .record("COUNTRIES", "code", "NA")
            .await
            .unwrap()
            .unwrap()
            .get("NUM"),
        Some("516")
    );
    assert!(codes.is_loaded("Countries"));
    let albania = codes
        .record("countries", "num", "008")
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        (albania.get("code"), albania.get("currency")),
        (Some("AL"), None)
    );
    for (column, key) in [("num", "8"), ("code", "na"), ("currency", "")] {
        assert!(
            codes
                .record("countries", column, key)
                .await
                .unwrap()
                .is_none(),
            "{key}"
        );
    }
    let error = codes
        .record("countries", "currency", "EUR")
        .await
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("2 rows have \"EUR\" (also repeated: \"USD\")"),
        "{error}"
    );
    let euro = codes.records("countries", "currency", "EUR").await.unwrap();
    assert_eq!(
        euro.iter()
            .map(|record| record.get("code").unwrap())
            .collect::<Vec<_>>(),
        ["DE", "FR"]
    );
    let pairs = codes
        .index("countries", &["currency", "num"])
        .await
        .unwrap();
    assert_eq!(
        pairs
            .record_by(&["EUR", "250"])
            .unwrap()
            .unwrap()
            .get("code"),
        Some("FR")
    );
    assert_eq!(
        pairs.record("EUR").unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    let members = codes.index("members", &["code"]).await.unwrap();
    assert_eq!(
        ["DE", "US"].map(|key| members.value_or(key, "joined", "never").unwrap()),
        ["1958-01-01", "never"]
    );
    assert!(
        codes
            .record("countries", "cod", "x")
            .await
            .unwrap_err()
            .to_string()
            .contains("has no column cod; it has")
    );
    assert_eq!(
        codes.preload("nothing").await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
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
    let [germany, albania] = ["DE", "AL"].map(|key| index.record(key).unwrap().unwrap());
    assert_eq!(
        germany.deserialize::<Country>().unwrap(),
        Country {
            code: "DE",
            currency: Some(Currency::Eur),
            area: 357_022,
            member: true
        }
    );
    assert!(
        albania
            .deserialize::<Country>()
            .unwrap_err()
            .to_string()
            .contains("column area has \"28748.25\"")
    );
}

async fn a_table_refreshes_whole_and_survives_a_failure(database: Database) {
    let codes = codes(&database, "codedecode.refresh = '50ms'");
    let index = codes.index("countries", &["code"]).await.unwrap();
    let (before, currency) = (index.record("DE").unwrap().unwrap(), || {
        index.value_or("DE", "currency", "").unwrap()
    });
    database.sql("UPDATE countries SET currency = 'DEM';");
    wait_for("the refresh", || currency() == "DEM");
    assert_eq!(before.get("currency"), Some("EUR"));
    for breakage in [
        "DROP VIEW members; ALTER TABLE countries RENAME COLUMN code TO gone;",
        "DROP TABLE countries;",
    ] {
        database.sql(breakage);
        assert_eq!(
            (
                codes.reload("countries").await.unwrap_err().kind(),
                currency()
            ),
            (ErrorKind::NotFound, "DEM".into())
        );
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
    let (codes, mut callers) = (codes(&database, ""), tokio::task::JoinSet::new());
    database.sql("CREATE SEQUENCE loads; CREATE VIEW counted AS SELECT 'k' AS key, nextval('loads') AS load, pg_sleep(0.1)::text;");
    for codes in vec![codes; 20] {
        callers.spawn(async move {
            codes
                .record("counted", "key", "k")
                .await
                .unwrap()
                .unwrap()
                .get("load")
                .map(String::from)
        });
    }
    assert_eq!(callers.join_all().await, vec![Some("1".into()); 20]);
    assert_eq!(database.sql("SELECT last_value FROM loads;"), ["1"]);
}

#[tokio::test]
async fn a_flat_file_is_a_table_too() {
    let folder = scratch();
    std::fs::write(
        folder.path().join("c.csv"),
        b"Code;Name\r\n008;Z\xfcrich\r\n",
    )
    .unwrap();
    let settings = Settings::from_toml(
        "codedecode.files = { Cities = 'c.csv', lost = 'lost.csv' }",
        folder.path(),
    )
    .unwrap();
    let codes = CodeDecode::new(&settings).unwrap();
    assert_eq!(
        codes
            .record("cities", "code", "008")
            .await
            .unwrap()
            .unwrap()
            .get("name"),
        Some("Zürich")
    );
    let findings = codes.check().await;
    assert!(
        findings.len() == 1 && findings[0].message().contains("codedecode.files.lost"),
        "{findings:?}"
    );
}
