//! Importing and decoding a code table of a million rows and five columns.

use crate::measure::{Samples, format_figure, seconds};
use crate::processes::finish;
use crate::queue::Queue;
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

fn generate_csv(rows: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut csv = String::from("code,name,group,region,price\n");
    for row in 0..rows {
        csv += &format!(
            "{},Item {:x},{:03},R{},{}.{:02}\n",
            key(row),
            rng.u32(..),
            rng.u16(..999),
            rng.u8(..),
            rng.u16(..),
            rng.u8(..99)
        );
    }
    csv
}

/// Runs `csf` with the arguments in `line`, and returns its peak memory in MiB.
fn run_csf(site: &Site, line: &str) -> f64 {
    finish(site.start(site.command(&[], "csf").args(line.split(' '))))
}

pub(crate) fn import_and_decode(rounds: usize) {
    let large = generate_csv(ROWS);
    let small = generate_csv(250);
    for database in [Database::postgres(), Database::sqlite()] {
        let name = if database.is_postgres() {
            "Postgres"
        } else {
            "SQLite"
        };
        let site = Queue::Embedded.site(database);
        site.write("large.csv", &large);
        let mut times = Samples::default();
        for _ in 0..rounds.min(3) {
            site.sql("DROP TABLE IF EXISTS large;");
            let time = seconds(|| run_csf(&site, "table import large large.csv --key code"));
            times.push(time);
            assert_eq!(site.sql("SELECT count(*) FROM large;"), [ROWS.to_string()]);
        }
        times.print(&format!("{name}: import"), "s", &[]);

        let peak_mib = run_csf(&site, "decode large code C0999999");
        let csv_mib = large.len() as f64 / f64::from(1 << 20);
        println!(
            "  a whole process that caches it peaks at {} MiB, {}x its CSV of {} MiB",
            format_figure(peak_mib),
            format_figure(peak_mib / csv_mib),
            format_figure(csv_mib)
        );
        if !site.database.is_postgres() {
            site.csf_with(&["table", "import", "small", "-"], &small)
                .exits(0);
            compare_with_hash_map(&site, "small", &small, rounds);
            compare_with_hash_map(&site, "large", &large, rounds);
        }
    }
}

fn compare_with_hash_map(site: &Site, table: &str, csv: &str, rounds: usize) {
    let mut hash_map = HashMap::<String, Vec<&str>>::new();
    for line in csv.lines().skip(1) {
        let (code, _) = line.split_once(',').unwrap();
        hash_map.insert(code.into(), line.split(',').collect());
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let settings = Settings::load_from(site.path("arch.toml")).unwrap();
    let codes = CodeDecode::new(&settings).unwrap();
    let index = runtime.block_on(codes.index(table, &["code"])).unwrap();

    let mut rng = fastrand::Rng::with_seed(2);
    let keys: Vec<_> = (0..LOOKUPS)
        .map(|_| key(rng.usize(..hash_map.len())))
        .collect();
    for key in &keys[..1000] {
        let record = index.record(key).unwrap().unwrap();
        assert_eq!(record.get("name"), Some(hash_map[key][1]));
    }

    let nanoseconds_per_lookup = |look_up: &dyn Fn(&str) -> bool| {
        let time = seconds(|| assert!(keys.iter().all(|key| look_up(key))));
        time * 1e9 / LOOKUPS as f64
    };
    let get_from_hash_map = |key: &str| black_box(hash_map.get(key)).is_some();
    let decode = |key: &str| black_box(index.record(key).unwrap()).is_some();
    let mut hash_map_times = Samples::default();
    let mut decode_times = Samples::default();
    for _ in 0..rounds {
        hash_map_times.push(nanoseconds_per_lookup(&get_from_hash_map));
        decode_times.push(nanoseconds_per_lookup(&decode));
    }
    let name = format!("HashMap<String, _> of {} rows", hash_map.len());
    hash_map_times.print(&name, "ns", &[]);
    decode_times.print(
        "  a decode in the same",
        "ns",
        &[("its time", &hash_map_times)],
    );
    let allocations =
        allocation_counter::measure(|| assert!(keys[..1000].iter().all(|key| decode(key))));
    println!(
        "  allocations in 1,000 decodes: {}",
        allocations.count_total
    );
}
