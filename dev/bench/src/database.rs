//! Into `arch_data` on Postgres.

use crate::Queue;
use crate::files::raise;
use crate::measure::{Samples, finish, seconds};
use crate::workload::Workload;
use csf_testkit::Database;

const EVENTS: usize = 500_000;

/// Ours is a whole run of `csf-notifier --drain` over raised events: starting, formatting and
/// delivering.
pub(crate) fn beside_copy(workload: &Workload, rounds: usize) {
    let (site, input) = (
        Queue::Nats.site(Database::postgres()),
        workload.json_lines(EVENTS),
    );
    workload.add_templates(&site);
    site.sql("UPDATE mh_dist_trans_code_table SET dist_code = 1, trans_code = 1;");
    let [rows, messages] = ["rows", "messages"].map(|name| site.path(name).display().to_string());
    let (mut ours, mut copy) = <(Samples, Samples)>::default();
    for _ in 0..rounds {
        site.sql("TRUNCATE arch_data; CHECKPOINT;");
        finish(raise(&site, input.path()));
        ours.push(EVENTS as f64 / seconds(|| _ = finish(site.notifier(&["--drain"]))));
        site.sql(&format!(
            "\\copy arch_data TO '{rows}'\n\\o {messages}\nSELECT ': ' || message FROM arch_data;"
        ));
        workload.verify(EVENTS, &[messages.clone().into()]);
        site.sql("TRUNCATE arch_data; CHECKPOINT;");
        copy.push(
            EVENTS as f64 / seconds(|| drop(site.sql(&format!("\\copy arch_data FROM '{rows}'")))),
        );
    }
    copy.print("COPY of the same rows", "rows/s", &[]);
    ours.print("NATS", "events/s", &[("COPY", &copy)]);
}
