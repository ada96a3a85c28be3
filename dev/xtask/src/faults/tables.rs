//! Faults that change the database tables while events flow.

use super::events::MAILED_CODE;
use super::sleep::sleep_random;
use super::world::World;
use fastrand::Rng;

const ROUTING_TABLES: [&str; 4] = [
    "mh_logging_level",
    "mh_dist_trans_code_table",
    "mh_msgcode_table",
    "notif_distr_matrix",
];

/// Switches the template of code 1, and adds a redundant route.
pub(super) fn change(world: &World) {
    world.site.sql(
        "UPDATE mh_msgcode_table \
        SET mh_msg = CASE mh_msg WHEN 'Starting $' THEN 'Begun $' ELSE 'Starting $' END
        WHERE mh_msgcode_msgcode = 1;",
    );
    // This file already gets the event by another route, and must not get it twice.
    world.site.route(Some(MAILED_CODE), "FF", "logs/mh.log");
}

/// Empties the routing tables and fills them with the same rows, in one transaction that outlasts
/// a refresh.
pub(super) fn reload(world: &World, rng: &mut Rng) {
    let mut tables = ROUTING_TABLES;
    rng.shuffle(&mut tables);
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
    sleep_random(rng, 300..700);
}

/// Slows down inserts into the event table, so that a whole batch exceeds `statement_timeout`.
pub(super) fn slow_down(world: &mut World, rng: &mut Rng) {
    world.site.sql(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql \
        AS $$BEGIN PERFORM pg_sleep(0.001); RETURN NEW; END$$;
        CREATE TRIGGER slow BEFORE INSERT ON arch_data FOR EACH ROW EXECUTE FUNCTION slow();
        ALTER ROLE csf SET statement_timeout = '300ms';",
    );
    // The time-out applies only to new sessions.
    world.postgres_proxy().cut();
    world.producer.burst(4000);
    sleep_random(rng, 2000..4000);
    world.site.sql(
        "SET statement_timeout = 0; \
         ALTER ROLE csf RESET statement_timeout; \
         DROP FUNCTION slow CASCADE;",
    );
    world.postgres_proxy().cut();
}
