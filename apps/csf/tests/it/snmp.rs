//! SNMP traps and informs, and the MIB. Other implementations check each of them.

use crate::{assert_contains, assert_lacks, embedded, field_texts};
use csf_testkit::programs::{as_root, command};
use csf_testkit::{Site, TrapReceiver, wait_for};
use serde_json::json;
use snmp::{SnmpMessageType, SnmpPdu, Value};
use std::net::UdpSocket;

const V3: &str =
    "version = 'v3', user = 'csf', auth_password = 'auth secret', priv_password = 'priv secret'";

#[test]
fn snmptrapd_gets_traps_and_informs_of_both_versions_also_after_our_restart() {
    let mut site = embedded();
    let engine = site.csf_json(&["snmp", "engine-id"])["engine_id"]
        .as_str()
        .unwrap()
        .to_owned();
    let user = "csf SHA-256 \"auth secret\" AES \"priv secret\"";
    let receiver = TrapReceiver::start(&format!(
        "createUser -e 0x{engine} {user}\ncreateUser {user}\nauthUser log csf priv"
    ));
    for (name, options) in [
        ("inform2", "inform = true".into()),
        ("trap3", V3.into()),
        ("inform3", format!("{V3}, inform = true")),
    ] {
        site.set(&format!(
            "snmp.targets.{name} = {{ address = '{}', {options} }}",
            receiver.address
        ));
        site.route(None, "SNMP", &name.to_uppercase());
    }
    site.route(None, "SNMP", &receiver.address);
    let arrives = |site: &Site, text: &str| {
        let id = site.raise(1, text);
        let seen = || {
            receiver
                .seen()
                .into_iter()
                .filter(|line| line.contains(&id) && line.contains(&format!("\"Starting {text}\"")))
        };
        wait_for("four notifications", || seen().count() == 4);
        let mut kinds: Vec<_> = seen()
            .map(|line| line.split(", ").take(2).collect::<Vec<_>>().join(" "))
            .collect();
        kinds.sort();
        assert_eq!(
            kinds,
            [
                "INFORM SNMP v2c",
                "INFORM SNMP v3",
                "TRAP2 SNMP v2c",
                "TRAP2 SNMP v3"
            ]
        );
    };
    for run in ["first", "restarted"] {
        let notifier = site.notifier(&[]);
        arrives(&site, run);
        site.csf_json(&["notify", "test", "SNMP", "D101"]);
        arrives(&site, "after another process has sent");
        notifier.stop();
    }
    assert_eq!(
        receiver
            .seen()
            .iter()
            .filter(|line| line.contains("This is a test"))
            .count(),
        2
    );
}

#[test]
fn an_inform_that_is_not_confirmed_is_not_delivered() {
    let receiver =
        TrapReceiver::start("createUser csf SHA-256 \"other secret\" AES\nauthUser log csf priv");
    let mut site = embedded();
    site.set(&format!(
        "snmp.targets.a = {{ address = '{}', {V3}, inform = true }}",
        receiver.address
    ));
    site.set("snmp.timeout = '200ms'\nnotification.retry.give_up_after = '500ms'");
    site.route(None, "SNMP", "a");
    site.raise(1, "x");
    assert_lacks(&site.drain(), "secret");
    assert_contains(
        &field_texts(&site.dead_letters(), "error")[0],
        "a wrong community, user or password",
    );
}

#[test]
fn a_second_decoder_reads_a_trap_that_was_cut_to_fit() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut site = embedded();
    let address = socket.local_addr().unwrap();
    let v3_with_sha_512 = V3.replace("user", "auth_protocol = 'SHA-512', user");
    site.set(&format!(
        "snmp.oid_root = '1.3.6.1.4.1.99999.7'\nsnmp.community = 'ours'\n\
         snmp.targets.a = {{ address = '{address}', {v3_with_sha_512} }}"
    ));
    site.route(Some(1), "SNMP", &address.to_string());
    site.route(Some(2), "SNMP", "a");
    let oversized_trap = |code| {
        site.raise_all([json!({
            "code": code,
            "severity": 4,
            "class": 3,
            "event_type": "load",
            "source": "s".repeat(999),
            "params": ["😀".repeat(999)],
        })]);
        site.drain();
        let mut datagram = vec![0; 9000];
        socket.set_nonblocking(true).unwrap();
        let length = socket.recv(&mut datagram).unwrap();
        assert!((1350..=1472).contains(&length), "{length} bytes");
        datagram[..length].to_vec()
    };
    let datagram = oversized_trap(1);
    // The decoder cannot read v3, so only the size of this trap is checked.
    oversized_trap(2);
    let pdu = SnmpPdu::from_bytes(&datagram).unwrap();
    assert_eq!(pdu.message_type, SnmpMessageType::Trap);
    assert_eq!(&datagram[7..13], b"\x04\x04ours", "the community");
    let shown = |value| match value {
        Value::OctetString(text) => std::str::from_utf8(text).unwrap().to_owned(),
        other => format!("{other:?}"),
    };
    let (names, values): (Vec<_>, Vec<_>) = pdu
        .varbinds
        .map(|(name, value)| (name.to_string(), shown(value)))
        .unzip();
    let mut expected_names = vec![
        "1.3.6.1.2.1.1.3.0".to_owned(),
        "1.3.6.1.6.3.1.1.4.1.0".to_owned(),
    ];
    for object in 1..=6 {
        expected_names.push(format!("1.3.6.1.4.1.99999.7.1.{object}.0"));
    }
    assert_eq!(names, expected_names);
    let [
        uptime,
        trap_oid,
        severity,
        event_type,
        source,
        message,
        code,
        event_id,
    ] = &values[..]
    else {
        panic!("{values:?}")
    };
    assert!(uptime.starts_with("TIMETICKS"), "{uptime}");
    assert!(trap_oid.ends_with("1.3.6.1.4.1.99999.7.0.1"), "{trap_oid}");
    assert_eq!(severity, "Critical");
    assert_eq!(event_type, "load");
    assert_eq!(source.len(), 255);
    assert!(message.starts_with("Starting 😀"), "{message}");
    assert!(message.ends_with("😀..."), "{message}");
    assert_eq!(code, "UNSIGNED32: 1");
    assert_eq!(event_id.len(), 36);
}

/// Stubs of the modules that our MIB imports from, which Debian does not ship freely. `smilint`
/// needs only their names: it knows the macros and base types itself.
const BASE_MODULES: [(&str, &str); 3] = [
    (
        "SNMPv2-SMI",
        "MODULE-IDENTITY MACRO ::= BEGIN END \
         OBJECT-TYPE MACRO ::= BEGIN END \
         NOTIFICATION-TYPE MACRO ::= BEGIN END
        experimental OBJECT IDENTIFIER ::= { iso 3 6 1 3 } \
        enterprises OBJECT IDENTIFIER ::= { iso 3 6 1 4 1 }
        Unsigned32 ::= [APPLICATION 2] IMPLICIT INTEGER (0..4294967295)",
    ),
    ("SNMPv2-TC", "TEXTUAL-CONVENTION MACRO ::= BEGIN END"),
    (
        "SNMPv2-CONF",
        "MODULE-COMPLIANCE MACRO ::= BEGIN END \
         OBJECT-GROUP MACRO ::= BEGIN END \
         NOTIFICATION-GROUP MACRO ::= BEGIN END",
    ),
];

#[test]
fn smilint_accepts_the_mib_for_any_root() {
    let mut site = embedded();
    for (name, body) in BASE_MODULES {
        site.write(name, format!("{name} DEFINITIONS ::= BEGIN\n{body}\nEND\n"));
    }
    for root in ["1.3.6.1.4.1.32473.1", "1.3.6.1.3.77"] {
        site.set(&format!("snmp.oid_root = '{root}'"));
        let mib = site.csf(&["snmp", "mib"]).exits(0).out;
        let tool = |name, arguments: &[&str], mib: &str| {
            site.write("CSF-MIB", mib);
            let ran = Site::run(
                command(name)
                    .args(arguments)
                    .arg("./CSF-MIB")
                    .current_dir(site.path(""))
                    .env("SMIPATH", site.path("")),
                "",
            );
            // Complaints about the stubs are left out.
            let complaints: String = ran
                .err
                .lines()
                .filter(|line| line.contains("CSF-MIB"))
                .collect();
            ran.out + &complaints
        };
        assert_eq!(tool("smilint", &["-l", "4"], &mib), "");
        let broken_mib = mib.replace("csfCode,", "csfKode,");
        assert_ne!(tool("smilint", &["-l", "4"], &broken_mib), "");
        assert!(
            tool("smidump", &["-k", "-f", "identifiers"], &mib)
                .lines()
                .any(|line| line.contains("csfEvent ") && line.ends_with(&format!("{root}.0.1")))
        );
    }
}

#[test]
fn an_inform_is_sent_again_within_one_attempt() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut site = embedded();
    let address = socket.local_addr().unwrap();
    site.set(&format!(
        "snmp.timeout = '100ms'\nsnmp.targets.a = {{ address = '{address}', inform = true }}"
    ));
    site.route(None, "SNMP", "a");
    site.csf(&["notify", "test", "SNMP", "D100"]).exits(1);
    socket.set_nonblocking(true).unwrap();
    assert_eq!(
        std::iter::from_fn(|| socket.recv(&mut [0; 2000]).ok()).count(),
        3
    );
}

#[test]
fn what_root_creates_belongs_to_the_owner_of_the_folder() {
    const SERVICE_USER: &str = "4321";
    let site = Site::uninitialised(crate::binaries(), csf_testkit::Mode::Embedded);
    let folder = site.path("service");
    let run_as_root = |program: &str, arguments: &[&str]| {
        csf_testkit::run(as_root(program).args(arguments).current_dir(&folder), "")
    };
    std::fs::create_dir(&folder).unwrap();
    run_as_root("chown", &[SERVICE_USER, "."]);
    let csf = env!("CARGO_BIN_EXE_csf");
    run_as_root(csf, &["init"]);
    run_as_root(csf, &["snmp", "engine-id"]);
    run_as_root(csf, &["raise", "1", "x", "--severity", "4", "--class", "3"]);
    let all = run_as_root("find", &["."]);
    let foreign = run_as_root("find", &[".", "-not", "-uid", SERVICE_USER]);
    run_as_root("rm", &["-r", folder.to_str().unwrap()]);
    assert_contains(&all, "snmp");
    assert_eq!(foreign, "");
}

#[test]
fn a_running_notifier_takes_up_a_new_community() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    let mut site = embedded();
    site.write("community", "old");
    site.set("snmp.community_file = 'community'");
    site.route(None, "SNMP", &socket.local_addr().unwrap().to_string());
    let _notifier = site.notifier(&[]);
    for community in ["old", "new"] {
        site.write("community", community);
        wait_for("a trap with the community", || {
            site.raise(1, "x");
            let mut datagram = [0; 2000];
            socket
                .recv(&mut datagram)
                .is_ok_and(|_| String::from_utf8_lossy(&datagram[..20]).contains(community))
        });
    }
}
