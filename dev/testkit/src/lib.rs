//! Real servers and scratch installations for the tests, the fault harness and the benchmarks.
//!
//! Every server listens on a free loopback port and stops when its value is dropped. This crate
//! does not link to CSF; it drives the binaries from outside. Functions panic on failure, because a
//! failure means that the test has failed.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    missing_docs,
    reason = "test support"
)]

mod browser;
pub mod conformance;
mod database;
mod disk;
mod http;
mod mail_server;
mod mail_sink;
mod nats;
mod pgbouncer;
mod postfix;
mod process;
pub mod programs;
mod proxy;
mod served;
mod site;
mod snmp;
mod tcp_server;
mod tls;
mod visitor;
mod web_sink;

pub use browser::Browser;
pub use database::{Database, Postgres};
pub use disk::SmallDisk;
pub use http::HttpMessage;
pub use mail_server::MailServer;
pub use mail_sink::{Mail, MailSink, Reply};
pub use nats::{Nats, NatsClient, NatsVersion};
pub use pgbouncer::PgBouncer;
pub use postfix::Postfix;
pub use process::{Process, free_port, output, run, wait_for, wait_up_to};
pub use proxy::Proxy;
pub use served::Served;
pub use site::{CommandOutput, Mode, Site, event};
pub use snmp::TrapReceiver;
pub use tls::Certificates;
pub use visitor::{PASSWORD, Visitor};
pub use web_sink::WebSink;

/// Returns a configuration with which a property test tries the same cases on every run.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(20_260_102);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

/// Creates a scratch folder that a server running as another user can enter.
pub fn scratch() -> tempfile::TempDir {
    use std::os::unix::fs::PermissionsExt;
    tempfile::Builder::new()
        .prefix("csf-test-")
        .permissions(PermissionsExt::from_mode(0o755))
        .tempdir()
        .unwrap()
}

/// Generates one test for each function and back end, in a module named after the back end.
///
/// `suite! { async [a = expr, b = expr] first, second }` gives `a::first`, `a::second`, `b::first`
/// and so on. `sync` is for plain functions.
#[macro_export]
macro_rules! suite {
    ($kind:ident [$($backend:ident = $make:expr),* $(,)?] $($tests:tt)*) => {
        $crate::suite! { @backends $kind ($($tests)*) $($backend = $make),* }
    };
    (@backends $kind:ident $tests:tt $($backend:ident = $make:expr),*) => {
        $(mod $backend {
            use super::*;
            $crate::suite! { @tests $kind $tests $make }
        })*
    };
    (@tests async ($($test:ident),* $(,)?) $make:expr) => {
        $(#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn $test() {
            super::$test($make).await;
        })*
    };
    (@tests sync ($($test:ident),* $(,)?) $make:expr) => {
        $(#[test]
        fn $test() {
            super::$test($make);
        })*
    };
}
