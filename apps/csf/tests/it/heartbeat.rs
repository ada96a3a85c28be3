//! The heartbeat, by which a service elsewhere watches CSF.

use crate::{assert_lacks, embedded};
use csf_testkit::{MailSink, Reply, WebSink, wait_for};
use std::time::Duration;

#[test]
fn the_heartbeat_stops_while_a_lane_is_stuck() {
    let switch = WebSink::always_ok();
    let mail = MailSink::start();
    mail.script(|_, _| Some(Reply::Say("421 closed")));
    let mut site = embedded();
    site.set(&mail.setting());
    site.set(&format!(
        "heartbeat = {{ url = '{}', interval = '50ms', max_delay = '500ms' }}",
        switch.url("/hunter2")
    ));
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let notifier = site.notifier(&[]);
    wait_for("a few calls", || switch.requests().len() > 2);

    site.raise(1, "x");
    wait_for("the warning", || {
        notifier.log().contains("the heartbeat has stopped")
    });
    let calls = switch.requests().len();
    std::thread::sleep(Duration::from_millis(500));
    assert_eq!(switch.requests().len(), calls);
    mail.clear_script();
    wait_for("the calls to go on", || switch.requests().len() > calls);
    assert_lacks(
        &(notifier.stop() + &site.csf(&["config", "show"]).out),
        "hunter2",
    );
}
