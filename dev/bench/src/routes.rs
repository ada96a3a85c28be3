//! What named routes cost: for each event, and for `csf apply`.

use crate::files::{EVENTS, run_through_notifier, site_with_templates};
use crate::measure::{Samples, seconds};
use crate::queue::Queue;
use crate::workload::{FIRST_CODE, Workload, WorkloadEvent};
use csf_testkit::Database;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

const ROUTES: usize = 1000;

/// Returns routes of five kinds. Those by host together take every event to the default log file,
/// so the file is complete only if the routes work.
fn site_file(routes: usize) -> String {
    let mut file = String::from("[tables.mh_dist_trans_code_table]\nrows = []\n");
    for number in 0..routes / 5 {
        let code = FIRST_CODE as usize + number;
        let kinds = [
            format!("labels = {{ host = 'host-{number}' }}"),
            format!("source = 'order/job-{number}*'\nmin_severity = 'warning'"),
            format!("code = '{code}-{}'\nlabels = {{ env = 'prod' }}", code + 2),
            format!(
                "source = '*/job-{number}'\nclass = 3\nlabels = {{ region = ['eu-*', 'us-1'] }}"
            ),
            format!("code = {code}\noutside = 'Mon-Fri 08:00-18:00'\nzone = 'Europe/Zurich'"),
        ];
        for (kind, conditions) in kinds.iter().enumerate() {
            file += &format!("[routes.r{number}-{kind}]\n{conditions}\nto = 'cs.file'\n");
        }
    }
    file
}

fn with_labels(event: &WorkloadEvent) -> String {
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(&event.json) as usize;
    let host = hash % (ROUTES / 5);
    let env = ["prod", "test"][(hash >> 16) % 2];
    let region = ["eu-1", "eu-2", "us-1", "us-2"][(hash >> 32) % 4];
    let fields = event.json.trim_end().strip_suffix('}').unwrap();
    format!(r#"{fields},"labels":{{"host":"host-{host}","env":"{env}","region":"{region}"}}}}"#)
}

pub(crate) fn compare_with_no_routes(workload: &Workload, rounds: usize) {
    let plain = workload.json_lines(EVENTS);
    let labelled = workload.write_file(EVENTS, with_labels);
    for queue in Queue::DEFAULTS {
        let mut without = Samples::default();
        let mut with = Samples::default();
        for _ in 0..rounds {
            let site = site_with_templates(queue, workload);
            without.push(run_through_notifier(&site, workload, plain.path(), 1).events_per_second);
            let site = site_with_templates(queue, workload);
            site.csf_with(&["apply", "-"], site_file(ROUTES)).exits(0);
            with.push(run_through_notifier(&site, workload, labelled.path(), 1).events_per_second);
        }
        without.print(
            &format!("{}, no routes or labels", queue.name()),
            "events/s",
            &[],
        );
        with.print(
            "  1,000 routes and three labels",
            "events/s",
            &[("none", &without)],
        );
    }
    apply_times("SQLite", Database::sqlite, rounds);
    apply_times("Postgres", Database::postgres, rounds);
}

fn apply_times(name: &str, database: fn() -> Database, rounds: usize) {
    let [few, many] = [ROUTES, 10 * ROUTES].map(|routes| {
        let mut times = Samples::default();
        for _ in 0..rounds {
            let site = Queue::DEFAULTS[0].site(database());
            let file = site_file(routes);
            times.push(1000.0 * seconds(|| drop(site.csf_with(&["apply", "-"], &file).exits(0))));
            assert_eq!(
                site.sql("SELECT count(DISTINCT name) FROM mh_named_routes"),
                [routes.to_string()]
            );
        }
        times
    });
    few.print(&format!("apply of 1,000 routes, {name}"), "ms", &[]);
    many.print("  of 10,000 routes", "ms", &[("1,000", &few)]);
}
