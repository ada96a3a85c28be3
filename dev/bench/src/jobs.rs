//! What `csf run` costs a job, and what watching many jobs costs a notifier.

use crate::measure::{Samples, seconds};
use crate::processes::finish;
use crate::queue::Queue;
use crate::service::print_idle_costs;
use csf_testkit::{Database, Site, run};

const RUNS_PER_ROUND: usize = 50;
const JOBS: usize = 10_000;
const WRITE_ONE_GIB: &str = "dd if=/dev/zero bs=64K count=16384 status=none";

fn sites() -> [Site; 2] {
    [
        Queue::Embedded.site(Database::sqlite()),
        Queue::Nats.site(Database::postgres()),
    ]
}

/// Times a line of the shell, in which `$0` is `csf`, and checks what it prints.
fn time_shell(site: &Site, line: &str, expected: &str) -> f64 {
    seconds(|| {
        assert_eq!(
            run(&mut site.command(&["sh", "-c", line], "csf"), "").trim(),
            expected
        )
    })
}

pub(crate) fn wrapper_and_watcher(rounds: usize) {
    for (site, queue) in sites().iter().zip(Queue::DEFAULTS) {
        site.drain();
        let mut added = Samples::default();
        for _ in 0..rounds * RUNS_PER_ROUND {
            let wrapped = time_shell(site, "$0 run short -- true", "");
            added.push(1e3 * (wrapped - time_shell(site, "env true", "")));
        }
        assert_eq!(site.depth("JobReports") as usize, rounds * RUNS_PER_ROUND);
        added.print(&format!("{}, added to true", queue.name()), "ms", &[]);
    }

    let site = Queue::Embedded.site(Database::sqlite());
    let rate = |line: String| 1024.0 / time_shell(&site, &line, "1073741824");
    let mut cat = Samples::default();
    let mut wrapped = Samples::default();
    let mut memory = Samples::default();
    for _ in 0..rounds {
        cat.push(rate(format!("{WRITE_ONE_GIB} | cat | wc -c")));
        wrapped.push(rate(format!("$0 run long -- {WRITE_ONE_GIB} | wc -c")));
        let line = format!("exec $0 run long -- {WRITE_ONE_GIB} >/dev/null");
        memory.push(finish(
            site.start(&mut site.command(&["sh", "-c", &line], "csf")),
        ));
    }
    cat.print("1 GiB through cat", "MiB/s", &[]);
    wrapped.print("1 GiB through csf run", "MiB/s", &[("cat", &cat)]);
    memory.print("  peak memory of the wrapper", "MiB", &[]);

    println!("A notifier that watches {JOBS} jobs:");
    let section = |number| {
        format!(
            "[jobs.job-{number}]\nschedule = '{} 2 29 2 *'\nzone = 'Europe/Zurich'\n",
            number % 60
        )
    };
    let file = String::from_iter((0..JOBS).map(section));
    let sites = sites();
    for site in &sites {
        site.csf_with(&["apply", "-"], &file).exits(0);
    }
    print_idle_costs(&sites);
    for site in &sites {
        assert_eq!(
            site.sql("SELECT count(wake_at) FROM csf_job_states"),
            [JOBS.to_string()]
        );
    }
}
