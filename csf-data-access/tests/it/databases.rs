use crate::{
    assert_contains, connected_to, datasource, look_up, migrated, wait_for_a_blocked_statement,
};
use csf_core::internal::tables;
use csf_core::{ErrorKind, Fault, Settings, Timestamp, describe};
use csf_data_access::internal::{InsertAbsent, StartingRows, TextRows, TextTable};
use csf_data_access::{Datasources, Value};
use csf_testkit::{Database, Proxy, free_port, scratch, suite};

suite! {
    async [sqlite = Database::sqlite(), postgres = Database::postgres()]
    rows_go_in_and_come_out_with_their_types,
    names_and_values_stay_text,
    a_transaction_counts_only_once_committed,
    bulk_text_survives,
    absent_rows_are_added_once_without_a_unique_index,
    migrations_can_race_and_repeat,
    migrations_by_hand_agree_with_ours,
    a_sites_own_tables_are_left_alone,
    a_newer_schema_is_refused,
}

async fn rows_go_in_and_come_out_with_their_types(database: Database) {
    let mut db = migrated(&database).await.connect().await.unwrap();
    database.sql(
        "CREATE TABLE Orders (id BIGINT PRIMARY KEY, name VARCHAR(9), price NUMERIC(6,2),
            weight DOUBLE PRECISION, data BYTEA, due DATE, at TIMESTAMPTZ);",
    );
    let orders = db.table("ORDERS").await.unwrap();
    let at: Timestamp = "2026-01-02T03:04:05.678Z".parse().unwrap();
    let row = [
        ("ID", 1.into()),
        ("name", "008".into()),
        ("price", "12.25".into()),
        ("weight", 0.5.into()),
        ("data", vec![0, 255].into()),
        ("due", "2026-03-01".into()),
        ("at", at.into()),
    ];
    db.insert(&orders, &row).await.unwrap();
    db.insert(&orders, &[("id", 2.into()), ("name", Value::Null)])
        .await
        .unwrap();
    let found = db.select(&orders, &[("id", 1.into())]).await.unwrap();
    let texts: Vec<_> = found[0]
        .values()
        .iter()
        .map(|value| value.to_text().unwrap())
        .collect();
    assert_eq!(
        texts,
        [
            "1",
            "008",
            "12.25",
            "0.5",
            "\\x00ff",
            "2026-03-01",
            "2026-01-02T03:04:05.678Z"
        ]
    );
    assert_eq!(found[0].get("Id"), Some(&Value::Int(1)));
    assert_eq!(found[0].get("data"), Some(&Value::Bytes(vec![0, 255])));
    let unnamed = [("name", Value::Null)];
    let updated = db
        .update(&orders, &[("name", "two".into())], &unnamed)
        .await;
    assert_eq!(updated.unwrap(), 1);
    let deleted = db.delete(&orders, &[("name", "008".into())]).await;
    assert_eq!(deleted.unwrap(), 1);
    let sql = "UPDATE orders SET weight = $1 WHERE id = $2";
    assert_eq!(db.execute(sql, &[Value::Null, 2.into()]).await.unwrap(), 1);
    assert_eq!(database.sql("SELECT id, name FROM orders;"), ["2|two"]);
    let twice = db.insert(&orders, &[("id", 2.into())]).await.unwrap_err();
    assert_eq!(twice.kind(), ErrorKind::Refused);
    assert!(!twice.is_retryable());
    assert_eq!(twice.message_code(), 8);
    let error = db.select(&orders, &[("nam", 1.into())]).await.unwrap_err();
    assert_contains(&error.to_string(), "has no column nam; it has id, name");
}

async fn names_and_values_stay_text(database: Database) {
    let mut db = migrated(&database).await.connect().await.unwrap();
    database.sql(r#"CREATE TABLE "a""; b" ("c""$1 ?" TEXT);"#);
    let table = db.table("a\"; b").await.unwrap();
    let row = [("c\"$1 ?", "'); DROP TABLE arch_data; --".into())];
    db.insert(&table, &row).await.unwrap();
    assert_eq!(db.select(&table, &row).await.unwrap().len(), 1);
    let lookup = db.table("arch_data; DROP TABLE arch_data").await;
    assert_eq!(lookup.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(database.sql("SELECT count(*) FROM arch_data;"), ["0"]);
}

async fn a_transaction_counts_only_once_committed(database: Database) {
    let datasource = migrated(&database).await;
    for outcome in ["drop", "rollback", "commit", "failure"] {
        let mut transaction = datasource.begin().await.unwrap();
        let values = transaction.table("param_values").await.unwrap();
        let row = [("key", outcome.into()), ("value", "".into())];
        transaction.insert(&values, &row).await.unwrap();
        match outcome {
            "rollback" => transaction.rollback().await.unwrap(),
            "commit" => transaction.commit().await.unwrap(),
            "failure" if database.is_postgres() => {
                transaction.insert(&values, &row).await.unwrap_err();
                assert!(
                    transaction.commit().await.is_err(),
                    "a commit that rolls back must say so"
                );
            }
            _ => drop(transaction),
        }
    }
    assert_eq!(
        database.sql("SELECT \"key\" FROM param_values;"),
        ["commit"]
    );
}

async fn bulk_text_survives(database: Database) {
    let mut db = migrated(&database).await.connect().await.unwrap();
    database.sql("CREATE TABLE t (n INTEGER, text TEXT);");
    let table = db.table("t").await.unwrap();
    let mut rows = TextTable::new(["n", "text"]);
    let texts = [
        Some("tab\there\r\n\\N \\."),
        Some(""),
        None,
        Some("\\N"),
        Some("ü😀"),
    ];
    for n in 0..5003 {
        rows.push([Some(n.to_string().as_str()), texts[n % 5]])
            .unwrap();
    }
    db.insert_text(&table, &rows).await.unwrap();
    assert!(db.read_all_text(&table).await.unwrap() == rows);
    db.insert(&table, &[("n", (-1).into()), ("text", "a\0b".into())])
        .await
        .unwrap();
    let stored = db.select(&table, &[("n", (-1).into())]).await.unwrap();
    let expected = if database.is_postgres() {
        "a\\u{0}b"
    } else {
        "a\0b"
    };
    assert_eq!(stored[0].get("text").unwrap().to_text().unwrap(), expected);
}

async fn absent_rows_are_added_once_without_a_unique_index(database: Database) {
    let datasource = migrated(&database).await;
    database.sql("CREATE TABLE plain (event_id TEXT); CREATE TABLE keyed (event_id TEXT UNIQUE);");
    let mut rows = TextTable::new(["event_id"]);
    for n in 0..300 {
        rows.push([Some((n % 200).to_string())]).unwrap();
    }
    for name in ["plain", "keyed"] {
        let table = look_up(&datasource, name).await.unwrap();
        let add = || datasource.insert_absent(&table, &rows);
        tokio::try_join!(add(), add(), add()).unwrap();
        assert_eq!(
            database.sql(&format!("SELECT count(*) FROM {name};")),
            ["200"]
        );
    }
}

async fn migrations_can_race_and_repeat(database: Database) {
    let init = || async {
        let datasource = datasource(&database, "");
        datasource
            .migrate()
            .await
            .and(datasource.add_starting_rows().await)
    };
    tokio::try_join!(init(), init(), init(), init()).unwrap();
    let datasource = datasource(&database, "");
    assert_eq!(datasource.migrate().await.unwrap(), [0; 0]);
    assert_eq!(datasource.add_starting_rows().await.unwrap(), [""; 0]);
    assert_eq!(
        database.sql("SELECT count(*) FROM mh_dist_trans_code_table;"),
        ["2"]
    );
    assert_eq!(
        database.sql("SELECT count(*) FROM mh_logging_level;"),
        ["16"]
    );
    let mut db = datasource.connect().await.unwrap();
    for spec in tables::ALL {
        let table = db.table(spec.name()).await.unwrap();
        let names: Vec<_> = table.columns().iter().map(|column| column.name()).collect();
        assert_eq!(names, spec.columns());
    }
}

async fn migrations_by_hand_agree_with_ours(database: Database) {
    let dump = || {
        tables::ALL
            .iter()
            .map(|spec| database.sql(&format!("SELECT * FROM {};", spec.name())))
            .collect::<Vec<_>>()
    };
    let scripts = if database.is_postgres() {
        csf_migrations::internal::POSTGRES
    } else {
        csf_migrations::internal::SQLITE
    };
    for _ in 0..2 {
        database.sql(&(scripts.concat() + csf_migrations::internal::STARTING_ROWS));
    }
    let datasource = datasource(&database, "");
    let by_hand = dump();
    assert_eq!(datasource.migrate().await.unwrap(), [0; 0]);
    for spec in tables::ALL {
        database.sql(&format!("DELETE FROM {};", spec.name()));
    }
    assert_eq!(datasource.add_starting_rows().await.unwrap().len(), 10);
    assert_eq!(dump(), by_hand);
}

async fn a_sites_own_tables_are_left_alone(database: Database) {
    database.sql(
        r#"CREATE TABLE "MH_MSGCODE_TABLE" ("MH_MSGCODE_MSGCODE" CHAR(4), "MH_MSG" TEXT);
        INSERT INTO "MH_MSGCODE_TABLE" VALUES ('0001', 'Ours');
        CREATE TABLE levels (sev INTEGER, cls_type INTEGER, log_level_flag CHAR(5));"#,
    );
    let datasource = datasource(
        &database,
        "tables.mh_logging_level = { name = 'levels', columns = { msg_severity = 'sev' } }",
    );
    datasource.migrate().await.unwrap();
    datasource.add_starting_rows().await.unwrap();
    let mut db = datasource.connect().await.unwrap();
    let templates = db.table("mh_msgcode_table").await.unwrap();
    let rows = db.select(&templates, &[]).await.unwrap();
    assert_eq!(rows.len(), 1);
    assert_eq!(rows[0].get("mh_msg"), Some(&"Ours".into()));
    let levels = db.table("mh_logging_level").await.unwrap();
    let rows = db.select(&levels, &[("msg_severity", 4.into())]).await;
    assert_eq!(rows.unwrap().len(), 4);
}

async fn a_newer_schema_is_refused(database: Database) {
    let datasource = migrated(&database).await;
    database.sql("INSERT INTO csf_migrations (version) VALUES (99);");
    let error = datasource.migrate().await.unwrap_err();
    assert_contains(&error.to_string(), "format version 99");
}

#[tokio::test]
async fn an_unreachable_database_is_named_and_logged_without_its_password() {
    let folder = scratch();
    let port = free_port();
    let toml = format!(
        "data_access.log = 'errors.log'
        datasources.far.url = 'postgres://u:hunter2@127.0.0.1:{port}/d'"
    );
    let datasources = Datasources::new(&Settings::from_toml(&toml, folder.path()).unwrap());
    let error = datasources.get("far").unwrap().connect().await.unwrap_err();
    assert!(error.is_retryable());
    assert_eq!(error.message_code(), 7);
    for text in [
        describe(&error),
        std::fs::read_to_string(folder.path().join("errors.log")).unwrap(),
    ] {
        assert_contains(&text, "datasource far");
        assert_contains(&text, "Connection refused");
        assert!(!text.contains("hunter2"), "{text}");
    }
    let no_file = datasources.get("archdb").unwrap().connect().await;
    assert_contains(&no_file.unwrap_err().to_string(), "run `csf init`");
    let unknown = datasources.get("near").unwrap_err();
    assert_contains(&unknown.to_string(), "add [datasources.near]");
}

#[tokio::test]
async fn a_stalled_server_times_out_and_the_pool_recovers() {
    let server = csf_testkit::Postgres::start();
    let proxy = Proxy::to(server.port);
    let toml = format!(
        "datasources.archdb = {{ url = 'postgres://csf@127.0.0.1:{}/postgres', timeout = '2s' }}",
        proxy.port
    );
    let datasource = Datasources::new(&Settings::from_toml(&toml, "/").unwrap())
        .get("archdb")
        .unwrap();
    let mut db = datasource.connect().await.unwrap();
    proxy.stall(true);
    assert!(
        describe(&db.query("SELECT 1", &[]).await.unwrap_err()).contains("no answer within 2s")
    );
    drop(db);
    assert!(datasource.connect().await.unwrap_err().is_retryable());
    proxy.stall(false);
    let mut db = datasource.connect().await.unwrap();
    let sql = "SELECT 2, 'infinity'::timestamptz";
    let rows = db.query(sql, &[]).await.unwrap();
    assert_eq!(rows[0].values(), [Value::Int(2), "infinity".into()]);
}

#[tokio::test]
async fn postgres_commits_durably_and_leaves_nobody_waiting_for_a_lock() {
    let database = Database::postgres();
    database
        .sql("ALTER DATABASE postgres SET synchronous_commit = off; CREATE TABLE held (id int);");
    let mut holder = datasource(&database, "").begin().await.unwrap();
    let shown = holder.query("SHOW synchronous_commit", &[]).await.unwrap();
    assert_eq!(shown[0].get("synchronous_commit"), Some(&"on".into()));
    let keepalive =
        "SELECT setting FROM pg_settings WHERE name LIKE 'tcp_keepalives%' ORDER BY name";
    let rows = holder.query(keepalive, &[]).await.unwrap();
    assert_eq!(
        Vec::from_iter(rows.iter().filter_map(|row| row.text(0))),
        ["4", "10", "5"]
    );
    holder.run_script("LOCK held").await.unwrap();
    let mut waiter = datasource(&database, "datasources.archdb.timeout = '2s'")
        .connect()
        .await
        .unwrap();
    let blocked = waiter.execute("INSERT INTO held VALUES (1)", &[]).await;
    assert!(blocked.unwrap_err().is_retryable());
    csf_testkit::wait_for("the waiter to go", || {
        database.sql("SELECT count(*) FROM pg_locks WHERE NOT granted;") == ["0"]
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_freezes_loses_its_lock() {
    let server = csf_testkit::Postgres::start();
    let proxy = Proxy::to(server.port);
    let on_port = |port: u16| {
        let url = format!("postgres://csf@127.0.0.1:{port}/postgres");
        connected_to(&format!("url = '{url}'\ntimeout = '5m'"))
    };
    let frozen = on_port(proxy.port);
    let other = on_port(server.port);
    let mut watcher = other.connect().await.unwrap();
    watcher
        .run_script("CREATE TABLE log (event_id TEXT)")
        .await
        .unwrap();
    let table = watcher.table("log").await.unwrap();
    let mut rows = TextTable::new(["event_id"]);
    rows.push([Some("a")]).unwrap();
    // The table's own lock stops the writer at a known place, after it has taken the writers' lock.
    let mut blocker = other.begin().await.unwrap();
    blocker.run_script("LOCK log").await.unwrap();
    let freeze_and_follow = async {
        wait_for_a_blocked_statement(&mut watcher).await;
        proxy.stall(true);
        blocker.commit().await.unwrap();
        other.insert_absent(&table, &rows).await.unwrap();
    };
    tokio::select! {
        outcome = frozen.insert_absent(&table, &rows) => {
            panic!("the writer did not freeze: {outcome:?}")
        }
        () = freeze_and_follow => assert_eq!(watcher.count(&table).await.unwrap(), 1),
    }
}

#[tokio::test]
async fn text_finds_a_number_in_a_column_with_no_type() {
    let database = Database::sqlite();
    database.sql(
        "CREATE TABLE t (code PRIMARY KEY); INSERT INTO t VALUES (0), (1), ('01'), (2.5), ('x');",
    );
    let mut connection = datasource(&database, "").connect().await.unwrap();
    let table = connection.table("t").await.unwrap();
    for (text, stored) in [
        ("1", Value::Int(1)),
        ("01", "01".into()),
        ("2.5", 2.5.into()),
        ("x", "x".into()),
    ] {
        let found = connection
            .select(&table, &[("code", text.into())])
            .await
            .unwrap();
        assert_eq!(
            Vec::from_iter(found.iter().map(|row| row.values())),
            [[stored]]
        );
    }
}

#[tokio::test]
async fn a_column_that_has_gone_is_not_read_as_its_name() {
    let database = Database::sqlite();
    database.sql("CREATE TABLE t (code TEXT); INSERT INTO t VALUES ('CH');");
    let mut connection = datasource(&database, "").connect().await.unwrap();
    let table = connection.table("t").await.unwrap();
    database.sql("ALTER TABLE t RENAME COLUMN code TO gone;");
    assert!(
        describe(&connection.read_all_text(&table).await.unwrap_err()).contains("no such column")
    );
}
