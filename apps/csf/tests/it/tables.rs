//! `csf table`, `csf decode` and `csf params`.

use crate::{assert_contains, assert_lacks, embedded, field_texts, on_servers};
use csf_testkit::{Site, suite};
use serde_json::json;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    a_code_table_goes_in_is_decoded_and_comes_out,
    every_framework_table_imports_back_unchanged,
    passwords_never_leave_in_clear,
}

fn a_code_table_goes_in_is_decoded_and_comes_out(site: Site) {
    site.write(
        "codes.csv",
        b"Our codes\r\n\r\nCode;Region;Name\r\n008;EU;Z\xfcrich\r\nNA;AF;=1+1\r\n-1;EU;\r\n",
    );
    let imported = site.csf(&["table", "import", "codes", "codes.csv", "--key", "code"]);
    assert_contains(&imported.exits(0).err, "took line 3 for the header");
    assert_eq!(
        site.csf_json(&["decode", "CODES", "code", "008"]),
        json!({"Code": "008", "Region": "EU", "Name": "Zürich"})
    );
    assert_eq!(
        site.csf_json(&["decode", "codes", "code", "-1", "--and", "region", "EU"])["Name"],
        ""
    );
    let matches = site.csf_json(&["decode", "codes", "region", "EU", "--all"]);
    assert_eq!(
        field_texts(matches.as_array().unwrap(), "Code"),
        ["008", "-1"]
    );
    site.csf(&["decode", "codes", "region", "EU"])
        .fails_with(&["not unique", "\"EU\""]);
    site.csf(&["decode", "codes", "code", "8"])
        .fails_with(&["no row whose code is 8"]);
    assert_eq!(
        site.csf(&["table", "export", "codes"]).out,
        "\u{feff}Code,Region,Name\n008,EU,Zürich\nNA,AF,\"'=1+1\"\n-1,EU,\n"
    );
    let dry = site
        .csf_with(
            &["table", "import", "codes", "-", "--dry-run", "--replace"],
            "code,name\nNA,Namibia\n008,Zürich\n",
        )
        .exits(0)
        .out;
    assert_contains(&dry, "update  \"NA\"  Name: \"=1+1\" -> \"Namibia\"");
    assert_contains(&dry, "0 added, 1 updated, 1 removed, 1 unchanged");
    assert!(
        site.csf_json(&["table", "list"])
            .as_array()
            .unwrap()
            .contains(&json!({"name": "codes", "rows": 3}))
    );
}

fn every_framework_table_imports_back_unchanged(site: Site) {
    site.mail_group("TEAM", &["a"]);
    site.csf_json(&[
        "params",
        "set",
        "publish",
        "P",
        "hostname=h",
        "password=secret",
    ]);
    site.csf_json(&["params", "set", "value", "v", "value= +1 "]);
    site.raise(1, "x");
    site.drain();
    for table in site.csf_json(&["table", "list"]).as_array().unwrap() {
        let name = table["name"].as_str().unwrap();
        let exported = site.csf(&["table", "export", name]).exits(0).out;
        let import = ["--json", "table", "import", name, "-", "--replace"];
        let report = site.csf_with(&import, exported).exits(0).json();
        assert_eq!(report["unchanged"], table["rows"], "{name}");
        assert_eq!(report["differences"], json!([]), "{name}");
    }
}

fn passwords_never_leave_in_clear(site: Site) {
    let password =
        |key| site.csf_json(&["params", "get", "subscribe", key, "--reveal"])["password"].clone();
    site.csf_with(
        &[
            "params",
            "set",
            "subscribe",
            "A",
            "hostname=h",
            "--password-stdin",
        ],
        "hunter2 a\r\n",
    )
    .exits(0);
    site.sql(
        "INSERT INTO param_subscribe_table (\"key\", hostname, password) VALUES \
         ('OLD', 'h', 'hunter2 old');",
    );
    let import = |flags: &[&str], file: &str| {
        site.csf_with(
            &[&["table", "import", "param_subscribe_table", "-"], flags].concat(),
            file,
        )
    };
    let file = "KEY,hostname,password\nNEW,h,hunter2 new\nOLD,h2,********\n";
    let shown = [
        import(&["--dry-run"], file),
        import(&[], file),
        import(&[], "key,hostname,port,password\nBAD,h,x,hunter2\n")
            .fails_with(&["line 2", "column port"]),
        site.csf(&["table", "export", "param_subscribe_table"]),
        site.csf(&["--json", "table", "export", "PARAM_SUBSCRIBE_TABLE"]),
        site.csf(&["decode", "param_subscribe_table", "key", "OLD"])
            .fails_with(&["holds passwords"]),
        site.csf(&["--json", "params", "list", "subscribe"]),
        site.csf(&["params", "get", "subscribe", "OLD"]),
        site.csf(&["check"]),
    ];
    assert!(!format!("{shown:?}").contains("hunter2"), "{shown:#?}");
    assert_eq!(site.csf_json(&["params", "seal"]), json!({"sealed": 1}));
    assert_eq!(site.csf_json(&["params", "rekey"]), json!({"sealed": 3}));
    assert_lacks(
        &site
            .sql("SELECT password FROM param_subscribe_table;")
            .concat(),
        "hunter2",
    );
    assert_eq!(
        ["A", "NEW", "OLD"].map(password),
        ["hunter2 a", "hunter2 new", "hunter2 old"]
    );
    site.csf_json(&["params", "delete", "subscribe", "A"]);
    site.csf(&["params", "get", "subscribe", "A"])
        .fails_with(&["there is no subscribe profile A"]);
}
