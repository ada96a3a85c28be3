//! Tables on Postgres that are slow, or that refuse rows for reasons of their own.

use crate::{assert_contains, binaries, field_texts};
use csf_testkit::{Database, Site, event, wait_for};

/// Returns a site whose event table runs `statement` for each row.
fn with_trigger(statement: &str) -> Site {
    let mut site = Site::on(binaries(), Database::postgres(), None);
    site.set("notification.retry.first = '50ms'\nnotification.retry.longest = '400ms'");
    site.csf(&["init"]).exits(0);
    site.sql(&format!(
        "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN {statement}; \
         RETURN NEW; END$$;
        CREATE TRIGGER t BEFORE INSERT ON arch_data FOR EACH ROW EXECUTE FUNCTION f();"
    ));
    site
}

/// Returns a site whose event table refuses each row that contains `bad`, with this SQLSTATE code.
fn refusing_bad_rows(code: &str) -> Site {
    with_trigger(&format!(
        "IF NEW.message LIKE '%bad%' THEN RAISE EXCEPTION 'not this row' \
         USING ERRCODE = '{code}'; END IF"
    ))
}

fn rows(site: &Site) -> usize {
    site.sql("SELECT count(*) FROM arch_data;")[0]
        .parse()
        .unwrap()
}

#[test]
fn a_slow_table_gets_smaller_batches() {
    for is_limit_on_server in [true, false] {
        let mut site = with_trigger("PERFORM pg_sleep(0.002)");
        if is_limit_on_server {
            site.sql("ALTER ROLE csf SET statement_timeout = '1s';");
        } else {
            site.set("datasources.archdb.timeout = '1s'");
        }
        site.raise_all((0..1500).map(|number| event(1, number)));
        site.drain();
        assert_eq!(rows(&site), 1500);
        assert_eq!(site.dead_letters().len(), 0);
    }
}

#[test]
fn rows_that_are_refused_with_an_unlisted_code_become_dead_letters_wherever_they_stand() {
    let site = refusing_bad_rows("45000");
    // Each `g` stands for a good row, and each `b` for a bad one.
    let patterns = [
        "gbg",
        "bg",
        "gb",
        "bbbbbbbbbbbbbbbbbbbbg",
        "gbbbbbbbbbbbbbbbbbbbbg",
    ];
    let mut good = 0;
    let mut bad = 0;
    for pattern in patterns {
        site.raise_all(
            pattern
                .chars()
                .map(|kind| event(1, if kind == 'g' { "good" } else { "bad" })),
        );
        good += pattern.matches('g').count();
        bad += pattern.matches('b').count();
        // A running notifier could take the last row alone, and a lone bad row must wait.
        site.drain();
        assert_eq!(site.dead_letters().len(), bad);
        assert_eq!(rows(&site), good);
    }
    assert!(
        field_texts(&site.dead_letters(), "error")
            .iter()
            .all(|error| error.contains("not this row"))
    );
}

#[test]
fn a_lone_refused_row_waits_until_another_row_goes_in() {
    let site = refusing_bad_rows("XX000");
    let _notifier = site.notifier(&[]);
    site.raise(1, "bad");
    wait_for("some retries", || site.lines("logs/errors.log").len() >= 3);
    assert_eq!(site.dead_letters().len(), 0);
    site.raise(1, "good");
    wait_for("the dead letter", || site.dead_letters().len() == 1);
    assert_eq!(rows(&site), 1);
}

#[test]
fn a_table_that_refuses_every_row_with_an_unlisted_code_is_down() {
    let site = with_trigger("RAISE EXCEPTION 'closed' USING ERRCODE = '55000'");
    site.raise_all((0..500).map(|number| event(1, number)));
    let _notifier = site.notifier(&[]);
    wait_for("some retries", || site.lines("logs/errors.log").len() >= 3);
    site.raise_all((500..600).map(|number| event(1, number)));
    wait_for("more retries", || site.lines("logs/errors.log").len() >= 6);
    site.sql("DROP TRIGGER t ON arch_data;");
    wait_for("the rows", || rows(&site) == 600);
    assert_eq!(site.dead_letters().len(), 0);
}

#[test]
fn check_names_the_privilege_that_a_role_lacks() {
    let mut site = with_trigger("NULL");
    site.sql("CREATE ROLE writer LOGIN; UPDATE notif_databases SET db_name = 'log';");
    site.set(&format!(
        "datasources.log = {{ url = '{}', user = 'writer' }}",
        site.database.url()
    ));
    let findings = site.csf(&["check", "--connect"]).exits(1).out;
    assert_contains(&findings, "GRANT INSERT ON arch_data TO writer");
    site.sql("GRANT INSERT ON arch_data TO writer;");
    site.route(None, "DB", "ARCH_NOTIF_DB");
    site.raise_all((0..20).map(|number| event(1, number)));
    site.drain();
    assert_eq!(rows(&site), 20);
}
