//! What an operator does to the tables while events flow.

use super::ledger::MAILED_CODE;
use super::pause;
use super::world::World;
use fastrand::Rng;

const STEERING_TABLES: [&str; 4] = [
    "mh_logging_level",
    "mh_dist_trans_code_table",
    "mh_msgcode_table",
    "notif_distr_matrix",
];

pub(super) fn change(world: &World) {
    world.site.sql(
        "UPDATE mh_msgcode_table SET mh_msg = CASE mh_msg WHEN 'Starting $' THEN 'Begun $' ELSE 'Starting $' END
        WHERE mh_msgcode_msgcode = 1;",
    );
    // A second way to a file that has the event already.
    world.site.route(Some(MAILED_CODE), "FF", "logs/mh.log");
}

/// Empties the steering tables and fills them with the same rows, in one transaction that outlasts
/// a refresh.
pub(super) fn reload(world: &World, dice: &mut Rng) {
    let mut tables = STEERING_TABLES;
    dice.shuffle(&mut tables);
    let is_postgres = world.site.database.is_postgres();
    let begin = if is_postgres {
        "BEGIN"
    } else {
        "BEGIN IMMEDIATE"
    };
    let empty = if is_postgres {
        "TRUNCATE"
    } else {
        "DELETE FROM"
    };
    let wait = if is_postgres {
        "SELECT pg_sleep(0.4);"
    } else {
        ".shell sleep 0.4"
    };
    let reload = |table| {
        format!(
            "CREATE TEMP TABLE kept AS SELECT * FROM {table}; {empty} {table};\n{wait}
            INSERT INTO {table} SELECT * FROM kept; DROP TABLE kept;"
        )
    };
    world
        .site
        .sql(&format!("{begin}; {} COMMIT;", tables.map(reload).concat()));
    pause(dice, 300..700);
}

/// The event table takes too long over a whole batch.
pub(super) fn slow_down(world: &mut World, dice: &mut Rng) {
    world.site.sql(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN PERFORM pg_sleep(0.001); RETURN NEW; END$$;
        CREATE TRIGGER slow BEFORE INSERT ON arch_data FOR EACH ROW EXECUTE FUNCTION slow();
        ALTER ROLE csf SET statement_timeout = '300ms';",
    );
    // Only new sessions take the limit.
    world.proxies[0].cut();
    let _ = world.producer.take_over().raise(4000, None, |_| {});
    pause(dice, 2000..4000);
    world.site.sql("SET statement_timeout = 0; ALTER ROLE csf RESET statement_timeout; DROP FUNCTION slow CASCADE;");
    world.proxies[0].cut();
}
