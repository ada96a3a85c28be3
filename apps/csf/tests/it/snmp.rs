use crate::{each, embedded};
use csf_testkit::programs::command;
use csf_testkit::{Site, TrapReceiver, wait_for};
use serde_json::json;
use snmp::{SnmpMessageType, SnmpPdu, Value};
use std::net::UdpSocket;

const V3: &str =
    "version = 'v3', user = 'csf', auth_password = 'auth secret', priv_password = 'priv secret'";

#[test]
fn snmptrapd_gets_traps_and_informs_of_both_versions_also_after_our_restart() {
    let mut site = embedded();
    let engine = site.ask(&["snmp", "engine-id"])["engine_id"]
        .as_str()
        .unwrap()
        .to_owned();
    let user = "csf SHA-256 \"auth secret\" AES \"priv secret\"";
    let receiver = TrapReceiver::start(&format!(
        "createUser -e 0x{engine} {user}\ncreateUser {user}\nauthUser log csf priv"
    ));
    for (name, more) in [
        ("inform2", "inform = true".into()),
        ("trap3", V3.into()),
        ("inform3", format!("{V3}, inform = true")),
    ] {
        site.set(&format!(
            "snmp.targets.{name} = {{ address = '{}', {more} }}",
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
        site.ask(&["notify", "test", "SNMP", "D101"]);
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
    let (receiver, mut site) = (
        TrapReceiver::start("createUser csf SHA-256 \"other secret\" AES\nauthUser log csf priv"),
        embedded(),
    );
    site.set(&format!(
        "snmp.targets.a = {{ address = '{}', {V3}, inform = true }}",
        receiver.address
    ));
    site.set("snmp.timeout = '200ms'\nnotification.retry.give_up_after = '500ms'");
    site.route(None, "SNMP", "a");
    site.raise(1, "x");
    assert!(!site.drain().contains("secret"));
    assert!(each(&site.dead_letters(), "error")[0].contains("a wrong community, user or password"));
}

#[test]
fn a_second_decoder_reads_a_trap_that_was_cut_to_fit() {
    let (socket, mut site) = (UdpSocket::bind("127.0.0.1:0").unwrap(), embedded());
    let address = socket.local_addr().unwrap();
    site.set(&format!("snmp.oid_root = '1.3.6.1.4.1.99999.7'\nsnmp.community = 'ours'\nsnmp.targets.a = {{ address = '{address}', {} }}", V3.replace("user", "auth_protocol = 'SHA-512', user")));
    site.route(Some(1), "SNMP", &address.to_string());
    site.route(Some(2), "SNMP", "a");
    let next = |code| {
        site.raise_all([json!({"code": code, "severity": 4, "class": 3, "event_type": "load", "source": "s".repeat(999), "params": ["😀".repeat(999)]})]);
        site.drain();
        let mut datagram = vec![0; 9000];
        socket.set_nonblocking(true).unwrap();
        let length = socket.recv(&mut datagram).unwrap();
        assert!((1350..=1472).contains(&length), "{length} bytes");
        datagram[..length].to_vec()
    };
    let (datagram, _) = (next(1), next(2));
    let pdu = SnmpPdu::from_bytes(&datagram).unwrap();
    assert!(pdu.message_type == SnmpMessageType::Trap && datagram[7..13] == *b"\x04\x04ours");
    let shown = |value| match value {
        Value::OctetString(text) => std::str::from_utf8(text).unwrap().to_owned(),
        other => format!("{other:?}"),
    };
    let (names, values): (Vec<_>, Vec<_>) = pdu
        .varbinds
        .map(|(name, value)| (name.to_string(), shown(value)))
        .unzip();
    let ours = (1..=6).map(|object| format!("1.3.6.1.4.1.99999.7.1.{object}.0"));
    assert_eq!(
        names,
        ["1.3.6.1.2.1.1.3.0", "1.3.6.1.6.3.1.1.4.1.0"]
            .map(String::from)
            .into_iter()
            .chain(ours)
            .collect::<Vec<_>>()
    );
    assert!(
        values[0].starts_with("TIMETICKS")
            && values[1].ends_with("1.3.6.1.4.1.99999.7.0.1")
            && values[6] == "UNSIGNED32: 1",
        "{values:?}"
    );
    assert_eq!(
        (
            values[2].as_str(),
            values[3].as_str(),
            values[4].len(),
            values[7].len()
        ),
        ("Critical", "load", 255, 36)
    );
    assert!(values[5].starts_with("Starting 😀") && values[5].ends_with("😀..."));
}

/// The modules that ours imports from, which Debian does not ship freely. `smilint` needs only
/// their names: it knows the macros and base types itself.
const BASE_MODULES: [(&str, &str); 3] = [
    (
        "SNMPv2-SMI",
        "MODULE-IDENTITY MACRO ::= BEGIN END OBJECT-TYPE MACRO ::= BEGIN END NOTIFICATION-TYPE MACRO ::= BEGIN END
        experimental OBJECT IDENTIFIER ::= { iso 3 6 1 3 } enterprises OBJECT IDENTIFIER ::= { iso 3 6 1 4 1 }
        Unsigned32 ::= [APPLICATION 2] IMPLICIT INTEGER (0..4294967295)",
    ),
    ("SNMPv2-TC", "TEXTUAL-CONVENTION MACRO ::= BEGIN END"),
    (
        "SNMPv2-CONF",
        "MODULE-COMPLIANCE MACRO ::= BEGIN END OBJECT-GROUP MACRO ::= BEGIN END NOTIFICATION-GROUP MACRO ::= BEGIN END",
    ),
];

#[test]
fn smilint_accepts_the_mib_for_any_root() {
    let mut site = embedded();
    BASE_MODULES.iter().for_each(|(name, body)| {
        site.write(name, format!("{name} DEFINITIONS ::= BEGIN\n{body}\nEND\n"))
    });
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
            ran.out
                + &ran
                    .err
                    .lines()
                    .filter(|line| line.contains("CSF-MIB"))
                    .collect::<String>()
        };
        assert_eq!(tool("smilint", &["-l", "4"], &mib), "");
        assert_ne!(
            tool(
                "smilint",
                &["-l", "4"],
                &mib.replace("csfCode,", "csfKode,")
            ),
            ""
        );
        assert!(
            tool("smidump", &["-k", "-f", "identifiers"], &mib)
                .lines()
                .any(|line| line.contains("csfEvent ") && line.ends_with(&format!("{root}.0.1")))
        );
    }
}
