use csf_testkit::conformance::{Fixture, SECRET};
use csf_testkit::{TrapReceiver, free_port};

pub(super) fn fixture() -> Fixture {
    let receiver = TrapReceiver::start("");
    // Nothing confirms a trap, so only an inform can show that its receiver is down.
    let settings_when_down = format!(
        "snmp.timeout = '200ms'
        snmp.targets.noc = {{ address = '127.0.0.1:{}', inform = true, community = '{SECRET}' }}",
        free_port()
    );
    Fixture {
        settings: format!("snmp.targets.noc.address = '{}'", receiver.address),
        settings_when_down,
        sql: String::new(),
        destination: "noc".into(),
        destination_when_down: "noc".into(),
        unknown_destination: "not a host".into(),
        received: Box::new(move || receiver.seen()),
    }
}
