//! Delivering events into `arch_data` on Postgres.

use crate::measure::{Samples, seconds};
use crate::processes::{finish, start_raising};
use crate::queue::Queue;
use crate::workload::Workload;
use csf_testkit::Database;

const EVENTS: usize = 500_000;

/// CSF's time is a whole run of `csf-notifier --drain` over events that are already raised. It
/// includes starting, formatting and delivering.
pub(crate) fn compare_with_copy(workload: &Workload, rounds: usize) {
    let site = Queue::Nats.site(Database::postgres());
    let input = workload.json_lines(EVENTS);
    workload.add_templates(&site);
    site.sql("UPDATE mh_dist_trans_code_table SET dist_code = 1, trans_code = 1;");
    let rows_file = site.path("rows").display().to_string();
    let messages_file = site.path("messages").display().to_string();
    let mut csf_rates = Samples::default();
    let mut copy_rates = Samples::default();
    for _ in 0..rounds {
        site.sql("TRUNCATE arch_data; CHECKPOINT;");
        finish(start_raising(&site, input.path()));
        let time = seconds(|| finish(site.notifier(&["--drain"])));
        csf_rates.push(EVENTS as f64 / time);

        site.sql(&format!(
            "\\copy arch_data TO '{rows_file}'\n\
             \\o {messages_file}\n\
             SELECT ': ' || message FROM arch_data;"
        ));
        workload.verify(EVENTS, &[messages_file.clone().into()]);

        site.sql("TRUNCATE arch_data; CHECKPOINT;");
        let time = seconds(|| site.sql(&format!("\\copy arch_data FROM '{rows_file}'")));
        copy_rates.push(EVENTS as f64 / time);
    }
    copy_rates.print("COPY of the same rows", "rows/s", &[]);
    csf_rates.print("NATS", "events/s", &[("COPY", &copy_rates)]);
}
