//! What an operator may do to a database that is in use, or put in front of it.

use crate::{connected_to, datasource, look_up, migrated, wait_for_a_blocked_statement};
use csf_core::describe;
use csf_core::internal::tables;
use csf_core::internal::tables::TableSpec;
use csf_data_access::Datasource;
use csf_data_access::internal::{InsertAbsent, StartingRows, TableReader, TextRows, TextTable};
use csf_testkit::{Database, PgBouncer, Postgres, scratch};

const WATCHED_TABLES: &[&TableSpec] = &[&tables::SEVERITIES, &tables::LEVELS];
const STRICT_LEVELS: [&str; 2] = ["repeatable read", "serializable"];

fn as_role(database: &Database, role: &str) -> Datasource {
    connected_to(&format!("url = '{}'\nuser = '{role}'", database.url()))
}

/// Returns the statement that an error tells the operator to run.
fn suggested_sql(error: &str) -> &str {
    let (_, sql) = error.split_once("run: ").unwrap();
    sql
}

fn ids(range: std::ops::Range<u32>) -> TextTable {
    let mut rows = TextTable::new(["event_id"]);
    for id in range {
        rows.push([Some(id.to_string())]).unwrap();
    }
    rows
}

/// Runs `read` while an operator's transaction makes `change`. The operator goes on with `then` and
/// commits once the read is waiting for a lock.
async fn read_during_change<T>(
    operator: &Datasource,
    change: &str,
    then: &str,
    read: impl Future<Output = T>,
) -> T {
    let mut transaction = operator.begin().await.unwrap();
    transaction.run_script(change).await.unwrap();
    let finish = async {
        let mut watcher = operator.connect().await.unwrap();
        wait_for_a_blocked_statement(&mut watcher).await;
        transaction.run_script(then).await.unwrap();
        transaction.commit().await.unwrap();
    };
    let (result, ()) = tokio::join!(read, finish);
    result
}

/// Returns the ways in which an operator may rewrite a table. The first one truncates and refills
/// it.
fn reload_scripts(table: &str) -> [String; 4] {
    let keep = format!("CREATE TEMP TABLE kept ON COMMIT DROP AS TABLE {table}");
    [
        format!("{keep}; TRUNCATE {table}; INSERT INTO {table} TABLE kept"),
        format!("ALTER TABLE {table} ADD COLUMN rewritten float DEFAULT random()"),
        format!("{keep}; DROP TABLE {table}; CREATE TABLE {table} AS TABLE kept"),
        format!(
            "CREATE TABLE new AS TABLE {table};
            ALTER TABLE {table} RENAME TO old;
            ALTER TABLE new RENAME TO {table}"
        ),
    ]
}

async fn levels_read_by(datasource: Datasource) -> usize {
    let mut reader = TableReader::new(datasource, WATCHED_TABLES).waiting_for_each_read();
    reader.read().await;
    assert_eq!(reader.copies().findings(), []);
    reader.copies().rows(&tables::LEVELS).count()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_reloaded_is_never_seen_empty() {
    let database = Database::postgres();
    let operator = migrated(&database).await;
    operator.add_starting_rows().await.unwrap();
    for change in reload_scripts("mh_logging_level") {
        // The reader wants this table first, so it would deadlock with the operator if it held it
        // while waiting.
        let then = "SELECT pg_sleep(1.2); LOCK mh_severity_code_table";
        assert_eq!(
            read_during_change(&operator, &change, then, levels_read_by(operator.clone())).await,
            16,
            "{change}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_is_safe_behind_a_view_and_with_privileges_on_columns() {
    let database = Database::postgres();
    let operator = migrated(&database).await;
    operator.add_starting_rows().await.unwrap();
    let columns = tables::LEVELS.columns().join(", ");
    database.sql(&format!(
        "ALTER TABLE mh_logging_level RENAME TO levels;
        CREATE VIEW mh_logging_level AS TABLE levels;
        CREATE ROLE narrow LOGIN;
        ALTER ROLE narrow SET default_transaction_isolation = 'repeatable read';
        GRANT SELECT ON mh_severity_code_table TO narrow;
        GRANT SELECT ({columns}) ON mh_logging_level TO narrow;"
    ));
    for role in ["csf", "narrow"] {
        let read = levels_read_by(as_role(&database, role));
        assert_eq!(
            read_during_change(&operator, &reload_scripts("levels")[0], "", read).await,
            16,
            "{role}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_single_table_is_never_seen_empty_at_a_strict_isolation_level() {
    let database = Database::postgres();
    database.sql("CREATE TABLE codes AS SELECT generate_series(1, 5) AS code;");
    for level in STRICT_LEVELS {
        database.sql(&format!(
            "ALTER DATABASE postgres SET default_transaction_isolation = '{level}';"
        ));
        let datasource = datasource(&database, "");
        let mut connection = datasource.connect().await.unwrap();
        let table = connection.table("codes").await.unwrap();
        let rows = read_during_change(
            &datasource,
            &reload_scripts("codes")[0],
            "",
            connection.read_all_text(&table),
        )
        .await;
        assert_eq!(rows.unwrap().len(), 5, "{level}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_that_race_agree_at_a_strict_isolation_level() {
    for level in STRICT_LEVELS {
        let database = Database::postgres();
        database.sql(&format!(
            "CREATE TABLE log (event_id TEXT);
            ALTER DATABASE postgres SET default_transaction_isolation = '{level}';"
        ));
        let datasource = datasource(&database, "");
        let init = || async {
            datasource
                .migrate()
                .await
                .and(datasource.add_starting_rows().await)
        };
        tokio::try_join!(init(), init(), init()).unwrap();
        assert_eq!(
            database.sql("SELECT count(*) FROM mh_dist_trans_code_table;"),
            ["2"],
            "{level}"
        );
        let table = look_up(&datasource, "log").await.unwrap();
        for id in 0..20 {
            let rows = ids(id..id + 1);
            tokio::try_join!(
                datasource.insert_absent(&table, &rows),
                datasource.insert_absent(&table, &rows)
            )
            .unwrap();
        }
        assert_eq!(database.sql("SELECT count(*) FROM log;"), ["20"], "{level}");
        let mut transaction = datasource.begin().await.unwrap();
        let sql = "SHOW transaction_isolation";
        let shown = transaction.query(sql, &[]).await.unwrap();
        assert_eq!(
            shown[0].text(0).unwrap(),
            level,
            "an application's own transactions keep the site's level"
        );
    }
}

#[tokio::test]
async fn a_role_that_may_only_insert_works_or_is_told_what_it_lacks() {
    let database = Database::postgres();
    database.sql(
        "CREATE TABLE keyed (event_id TEXT UNIQUE);
        CREATE TABLE plain (event_id TEXT);
        CREATE TABLE no_grant (event_id TEXT);
        CREATE TABLE two_keys
            (event_id TEXT UNIQUE, other UUID PRIMARY KEY DEFAULT gen_random_uuid());
        CREATE ROLE \"log writer\" LOGIN;
        GRANT INSERT ON keyed, plain, two_keys TO \"log writer\";",
    );
    let writer = as_role(&database, "log writer");
    let add_twice = async |name: &str| {
        let table = writer.connect().await?.table(name).await?;
        writer.insert_absent(&table, &ids(0..3)).await?;
        writer.insert_absent(&table, &ids(1..5)).await
    };
    for (name, grants) in [("keyed", 0), ("plain", 1), ("two_keys", 1), ("no_grant", 2)] {
        for _ in 0..grants {
            let error = describe(&add_twice(name).await.unwrap_err());
            database.sql(suggested_sql(&error));
        }
        add_twice(name).await.unwrap();
        assert_eq!(
            database.sql(&format!("SELECT count(*) FROM {name};")),
            ["5"],
            "{name}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn pgbouncer_works_in_session_mode_and_is_named_in_the_others() {
    let server = Postgres::start();
    let pooler = PgBouncer::in_front_of(&server, "session");
    for _ in 0..2 {
        let datasource = connected_to(&format!("url = '{}'", pooler.url()));
        datasource.migrate().await.unwrap();
        datasource.add_starting_rows().await.unwrap();
        assert_eq!(levels_read_by(datasource.clone()).await, 16);
        datasource.close().await;
    }
    for mode in ["transaction", "statement"] {
        let pooler = PgBouncer::in_front_of(&server, mode);
        let datasource = connected_to(&format!("url = '{}'", pooler.url()));
        let _first = datasource.connect().await.unwrap();
        let error = describe(&datasource.connect().await.unwrap_err());
        assert!(error.contains("pool_mode = session"), "{mode}: {error}");
    }
}

#[tokio::test]
async fn a_changed_password_file_needs_no_restart() {
    let database = Database::postgres();
    let folder = scratch();
    let file = folder.path().join("password");
    let set_password = |password: &str| {
        database.sql(&format!("ALTER ROLE app PASSWORD '{password}';"));
        std::fs::write(&file, password).unwrap();
    };
    database.sql(
        "CREATE ROLE app LOGIN;
        DO $$BEGIN EXECUTE format('COPY (VALUES (%L), (%L)) TO %L',
            'host all app 127.0.0.1/32 scram-sha-256',
            'host all csf 127.0.0.1/32 trust',
            current_setting('hba_file')); END$$;
        SELECT pg_reload_conf();",
    );
    set_password("first");
    let datasource = connected_to(&format!(
        "url = '{}'\nuser = 'app'\npassword_file = '{}'",
        database.url(),
        file.display()
    ));
    let _held = datasource.connect().await.unwrap();
    database.sql("ALTER ROLE app PASSWORD 'second';");
    assert!(
        describe(&datasource.connect().await.unwrap_err())
            .contains("password authentication failed")
    );
    set_password("second");
    datasource.connect().await.unwrap();
}

#[tokio::test]
async fn rows_go_to_the_sqlite_file_that_has_replaced_the_old_one() {
    let database = Database::sqlite();
    let replacement = Database::sqlite();
    let path = |database: &Database| database.url().replace("sqlite://", "");
    let datasource = migrated(&database).await;
    let insert = async |id: u32| {
        let sql = format!("CREATE TABLE IF NOT EXISTS log (id); INSERT INTO log VALUES ({id})");
        datasource.connect().await?.run_script(&sql).await
    };
    insert(1).await.unwrap();
    replacement
        .sql("PRAGMA journal_mode = WAL; CREATE TABLE log (id); INSERT INTO log VALUES (7);");
    std::fs::rename(path(&replacement), path(&database)).unwrap();
    insert(2).await.unwrap();
    assert_eq!(
        database.sql("SELECT id FROM log; PRAGMA integrity_check;"),
        ["7", "2", "ok"]
    );
    std::fs::remove_file(path(&database)).unwrap();
    assert!(describe(&insert(3).await.unwrap_err()).contains("has no file"));
}

#[tokio::test]
async fn a_sqlite_file_whose_log_is_deleted_takes_no_more_rows() {
    let database = Database::sqlite();
    let datasource = migrated(&database).await;
    std::fs::remove_file(database.url().replace("sqlite://", "") + "-wal").unwrap();
    // The last connection returns to the pool in the background.
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    assert!(
        describe(&datasource.connect().await.unwrap_err())
            .contains("-wal or -shm file was deleted")
    );
}

#[tokio::test]
async fn row_level_security_with_no_policy_is_not_taken_for_an_empty_table() {
    let database = Database::postgres();
    database.sql(
        "CREATE TABLE codes AS SELECT 1 AS code; ALTER TABLE codes ENABLE ROW LEVEL SECURITY;
        CREATE ROLE reader LOGIN; GRANT SELECT ON codes TO reader;",
    );
    let read = async || {
        let mut connection = as_role(&database, "reader").connect().await?;
        let table = connection.table("codes").await?;
        connection.read_all_text(&table).await
    };
    let error = describe(&read().await.unwrap_err());
    database.sql(suggested_sql(&error));
    assert_eq!(read().await.unwrap().len(), 1);
}
