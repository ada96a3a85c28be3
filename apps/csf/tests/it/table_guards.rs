//! `csf table import` is checked and recorded, and `csf table drop` takes only code tables.

use crate::{assert_contains, assert_lacks, embedded, on_servers};
use csf_testkit::{Site, suite};

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    an_import_reports_new_findings_and_fails_for_them_only_when_asked_to,
    a_mistyped_table_is_pointed_out_and_can_be_dropped,
}

fn an_import_reports_new_findings_and_fails_for_them_only_when_asked_to(site: Site) {
    let route = "msg_code,msg_severity,dist_code,trans_code\n4,,2,3\n";
    let import = ["table", "import", "mh_dist_trans_code_table", "-"];
    let finding = "has no row for EM/INTERFACE";
    site.csf_with(&[&import[..], &["--check"]].concat(), route)
        .fails_with(&[finding, "nothing has changed"]);
    assert_eq!(
        site.sql("SELECT count(*) FROM mh_dist_trans_code_table"),
        ["2"]
    );
    assert_eq!(site.sql("SELECT count(*) FROM csf_audit"), ["0"]);

    assert_contains(&site.csf_with(&import, route).exits(0).err, finding);
    assert_eq!(
        site.sql("SELECT count(*) FROM mh_dist_trans_code_table"),
        ["3"]
    );
    assert_contains(
        &site.sql("SELECT subject, detail FROM csf_audit").concat(),
        "1 added",
    );
    assert_lacks(&site.csf_with(&import, route).exits(0).err, finding);

    site.sql("DROP TABLE csf_audit");
    let imported = site.csf_with(&import, route.replace("4,,", "5,,")).exits(0);
    assert_contains(&imported.err, "the audit trail lacks this change");
}

fn a_mistyped_table_is_pointed_out_and_can_be_dropped(site: Site) {
    let import = |name| {
        site.csf_with(&["table", "import", name, "-", "--key", "a"], "a,b\n1,2\n")
            .exits(0)
            .err
    };
    assert_eq!(import("countries"), "");
    assert_contains(&import("contries"), "was countries meant?");
    assert_contains(
        &import("notif_email_group"),
        "was notif_email_groups meant?",
    );

    assert_eq!(site.csf_json(&["table", "drop", "Contries"])["rows"], 1);
    assert_lacks(&site.csf(&["table", "list"]).out, "contries");
    assert_contains(
        &site.sql("SELECT detail FROM csf_audit").concat(),
        "dropped the table",
    );
    site.sql("INSERT INTO notif_databases VALUES ('APP', 'archdb', 'countries', 'a')");
    for name in ["NOTIF_EMAIL_GROUPS", "csf_migrations", "countries"] {
        site.csf(&["table", "drop", name])
            .fails_with(&["only a code table"]);
    }
    site.csf(&["table", "drop", "public.csf_users"])
        .fails_with(&["without its schema"]);
}
