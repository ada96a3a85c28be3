use crate::{assert_contains, look_up, migrated};
use csf_core::describe;
use csf_data_access::Datasource;
use csf_data_access::internal::{ImportFile, ImportOptions, ReadOptions, StartingRows, TableFile};
use csf_testkit::{Database, suite};

suite! {
    async [sqlite = Database::sqlite(), postgres = Database::postgres()]
    a_code_table_is_made_updated_and_replaced,
    a_table_with_no_key_is_compared_whole,
    a_key_that_is_not_unique_changes_nothing,
    framework_tables_take_what_spreadsheets_save,
    an_error_changes_nothing_and_names_its_place,
}

/// Returns the numbers of rows that were added, updated, removed and unchanged, in that order. Each
/// of `flags` is `replace`, `dry` or the name of a key column.
async fn import(
    datasource: &Datasource,
    table: &str,
    text: &str,
    flags: &[&str],
) -> Result<[usize; 4], String> {
    let mut options = ImportOptions::default();
    options.replace = flags.contains(&"replace");
    options.dry_run = flags.contains(&"dry");
    options.key = flags
        .iter()
        .filter(|flag| !["replace", "dry"].contains(flag))
        .map(ToString::to_string)
        .collect();
    let file = TableFile::parse("f.csv", text.as_bytes(), &ReadOptions::default()).unwrap();
    let report = datasource
        .import(table, &file, &options, |_, _| {})
        .await
        .map_err(|error| describe(&error))?;
    Ok([
        report.added,
        report.updated,
        report.removed,
        report.unchanged,
    ])
}

async fn a_code_table_is_made_updated_and_replaced(database: Database) {
    let datasource = &migrated(&database).await;
    let first = "Code 1,Name\n008,a\nNA,b\nX,c\n";
    let rows = || database.sql(r#"SELECT "Code 1", "Name" FROM codes ORDER BY 1;"#);
    assert_eq!(
        import(datasource, "Codes", first, &["code 1", "dry"]).await,
        Ok([3, 0, 0, 0])
    );
    assert!(look_up(datasource, "codes").await.is_err());
    assert_eq!(
        import(datasource, "Codes", first, &["code 1"]).await,
        Ok([3, 0, 0, 0])
    );
    let second = "NAME;CODE 1\nB;NA\na;008\nd;8\n";
    assert_eq!(
        import(datasource, "codes", second, &["replace", "dry"]).await,
        Ok([1, 1, 1, 1])
    );
    assert_eq!(rows(), ["008|a", "NA|b", "X|c"]);
    assert_eq!(
        import(datasource, "codes", second, &[]).await,
        Ok([1, 1, 0, 1])
    );
    assert_eq!(rows(), ["008|a", "8|d", "NA|B", "X|c"]);
    assert_eq!(
        import(datasource, "codes", second, &["replace"]).await,
        Ok([0, 0, 1, 3])
    );
    assert_eq!(rows(), ["008|a", "8|d", "NA|B"]);
}

async fn a_table_with_no_key_is_compared_whole(database: Database) {
    let datasource = &migrated(&database).await;
    assert_eq!(
        import(datasource, "t", "a,b\n1,x\n1,x\n", &[]).await,
        Ok([2, 0, 0, 0])
    );
    assert_eq!(
        import(datasource, "t", "a,b\n1,x\n1,x\n2,y\n", &[]).await,
        Ok([1, 0, 0, 2])
    );
    assert_eq!(
        import(datasource, "t", "a,b\n1,x\n", &["replace"]).await,
        Ok([0, 0, 2, 1])
    );
    assert_eq!(database.sql("SELECT * FROM t;"), ["1|x"]);
}

async fn framework_tables_take_what_spreadsheets_save(database: Database) {
    database.sql(
        "CREATE TABLE mh_msgcode_table (mh_msgcode_msgcode VARCHAR(4), mh_msg TEXT);
        INSERT INTO mh_msgcode_table VALUES ('0004', 'old');",
    );
    let datasource = &migrated(&database).await;
    datasource.add_starting_rows().await.unwrap();
    let levels = "MSG_SEVERITY,Cls_Type,log_level_flag\n4.0,1,TRUE\n3,2.0,yes\n";
    assert_eq!(
        import(datasource, "mh_logging_level", levels, &[]).await,
        Ok([0, 1, 0, 1])
    );
    assert_eq!(
        database.sql(
            "SELECT log_level_flag FROM mh_logging_level WHERE msg_severity = 3 AND cls_type = 2;"
        ),
        ["Y"]
    );
    let templates = "mh_msgcode_msgcode,mh_msg\n4,new\n0005,five\n";
    assert_eq!(
        import(datasource, "mh_msgcode_table", templates, &[]).await,
        Ok([1, 1, 0, 0])
    );
    assert_eq!(
        database.sql("SELECT * FROM mh_msgcode_table ORDER BY 1;"),
        ["0004|new", "0005|five"]
    );
    let routes = "msg_code,msg_severity,dist_code,trans_code\n,,3,2\n7,,1,1\n";
    assert_eq!(
        import(datasource, "mh_dist_trans_code_table", routes, &["replace"]).await,
        Ok([1, 0, 1, 1])
    );
    assert_eq!(
        database.sql("SELECT count(*) FROM mh_dist_trans_code_table WHERE msg_severity IS NULL;"),
        ["2"]
    );
}

async fn an_error_changes_nothing_and_names_its_place(database: Database) {
    let datasource = &migrated(&database).await;
    database.sql(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, size INTEGER CHECK (size < 10));
        INSERT INTO t VALUES (1, 1), (2, 2);",
    );
    for (text, message) in [
        (
            "id,size\n1,5\n3,3\n1,6\n3.0,4\n",
            "the key (id) repeats: \"1\" on lines 2 and 4; \"3\" on lines 3 and 5",
        ),
        (
            "id,size\n1,5\n\n3,big\n",
            "f.csv, line 4, column size: \"big\" is not a whole number",
        ),
        (
            "id,size\n1,5\n,3\n",
            "line 3, column id: it must not be empty",
        ),
        ("id,size\n1,5\n3,3\n4,44\n5,5\n", "f.csv, line 4: "),
        ("id,size\n1,5\n2,22\n", "f.csv, line 3: "),
        (
            "id,colour\n1,red\n",
            "line 1: table t has no column colour; it has id, size",
        ),
        ("size\n1\n", "the header has no column id"),
    ] {
        let error = import(datasource, "t", text, &["replace"])
            .await
            .unwrap_err();
        assert!(error.contains(message), "{error}");
        assert_eq!(database.sql("SELECT * FROM t ORDER BY 1;"), ["1|1", "2|2"]);
    }
}

async fn a_key_that_is_not_unique_changes_nothing(database: Database) {
    let datasource = &migrated(&database).await;
    database.sql(
        "CREATE TABLE t (team TEXT, size TEXT, note TEXT);
        INSERT INTO t VALUES ('g', 'a', 'kept'), ('g', 'b', 'too');",
    );
    for (table, text, flags, message) in [
        (
            "t",
            "team,size\ng,z\n",
            &["team"][..],
            "line 2: several rows of the table have the key \"g\"",
        ),
        (
            "t",
            "team,size\ng,z\n",
            &["team", "replace"],
            "all its columns",
        ),
        ("t", "team\ng\n", &["replace"], "all its columns"),
        (
            "param_publish_table",
            "hostname,password\nh,clear\n",
            &["hostname"],
            "no key but their own",
        ),
    ] {
        let error = import(datasource, table, text, flags).await.unwrap_err();
        assert_contains(&error, message);
    }
    assert_eq!(
        database.sql("SELECT * FROM t ORDER BY 2;"),
        ["g|a|kept", "g|b|too"]
    );
}
