//! A code table of a million rows and five columns.

use crate::Queue;
use crate::measure::{Samples, finish, seconds, shown};
use csf_codedecode::CodeDecode;
use csf_message_handling::Settings;
use csf_testkit::{Database, Site};
use std::collections::HashMap;
use std::hint::black_box;

const ROWS: usize = 1_000_000;
const LOOKUPS: usize = 2_000_000;

fn key(row: usize) -> String {
    format!("C{row:07}")
}

fn csv(rows: usize) -> String {
    let mut dice = fastrand::Rng::with_seed(1);
    let row = |row| {
        format!(
            "{},Item {:x},{:03},R{},{}.{:02}\n",
            key(row),
            dice.u32(..),
            dice.u16(..999),
            dice.u8(..),
            dice.u16(..),
            dice.u8(..99)
        )
    };
    "code,name,group,region,price\n".to_owned() + &(0..rows).map(row).collect::<String>()
}

pub(crate) fn import_and_decode(rounds: usize) {
    let (large, small) = (csv(ROWS), csv(250));
    for database in [Database::postgres(), Database::sqlite()] {
        let (name, site) = (
            if database.is_postgres() {
                "Postgres"
            } else {
                "SQLite"
            },
            Queue::Embedded.site(database),
        );
        let (csf, mut times) = (
            |line: &str| finish(site.start(site.command(&[], "csf").args(line.split(' ')))),
            Samples::default(),
        );
        site.write("large.csv", &large);
        for _ in 0..rounds.min(3) {
            site.sql("DROP TABLE IF EXISTS large;");
            times.push(seconds(|| {
                _ = csf("table import large large.csv --key code")
            }));
            assert_eq!(site.sql("SELECT count(*) FROM large;"), [ROWS.to_string()]);
        }
        times.print(&format!("{name}: import"), "s", &[]);
        let (peak, csv_mib) = (
            csf("decode large code C0999999"),
            large.len() as f64 / f64::from(1 << 20),
        );
        println!(
            "  a whole process that caches it peaks at {} MiB, {}x its CSV of {} MiB",
            shown(peak),
            shown(peak / csv_mib),
            shown(csv_mib)
        );
        if !site.database.is_postgres() {
            site.csf_with(&["table", "import", "small", "-"], &small)
                .exits(0);
            lookups(&site, "small", &small, rounds);
            lookups(&site, "large", &large, rounds);
        }
    }
}

fn lookups(site: &Site, table: &str, csv: &str, rounds: usize) {
    let plain: HashMap<String, Vec<&str>> = csv
        .lines()
        .skip(1)
        .map(|line| (line[..8].into(), line.split(',').collect()))
        .collect();
    let (runtime, mut dice) = (
        tokio::runtime::Runtime::new().unwrap(),
        fastrand::Rng::with_seed(2),
    );
    let codes = CodeDecode::new(&Settings::load_from(site.path("arch.toml")).unwrap()).unwrap();
    let index = runtime.block_on(codes.index(table, &["code"])).unwrap();
    let keys: Vec<_> = (0..LOOKUPS)
        .map(|_| key(dice.usize(..plain.len())))
        .collect();
    assert!(
        keys.iter()
            .take(1000)
            .all(|key| index.record(key).unwrap().unwrap().get("name") == Some(plain[key][1]))
    );
    let nanoseconds = |is_found: &dyn Fn(&str) -> bool| {
        seconds(|| assert!(keys.iter().all(|key| is_found(key)))) * 1e9 / LOOKUPS as f64
    };
    let (decode, [mut theirs, mut ours]) = (
        |key: &str| black_box(index.record(key).unwrap()).is_some(),
        <[Samples; 2]>::default(),
    );
    for _ in 0..rounds {
        theirs.push(nanoseconds(&|key| black_box(plain.get(key)).is_some()));
        ours.push(nanoseconds(&decode));
    }
    theirs.print(
        &format!("HashMap<String, _> of {} rows", plain.len()),
        "ns",
        &[],
    );
    ours.print("  a decode in the same", "ns", &[("its time", &theirs)]);
    println!(
        "  allocations in 1,000 decodes: {}",
        allocation_counter::measure(|| assert!(keys[..1000].iter().all(|key| decode(key))))
            .count_total
    );
}
