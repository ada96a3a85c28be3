//! Real servers and scratch installations for the tests, the fault harness and the benchmarks.
//!
//! Every server listens on a free loopback port and stops when its value is dropped. Nothing here
//! links to the product: it is driven from outside. A failure is a panic, since it is a failed
//! test.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    missing_docs,
    reason = "test support"
)]

mod browser;
mod database;
mod disk;
mod mail;
mod nats;
mod pgbouncer;
mod process;
pub mod programs;
mod proxy;
mod site;
mod snmp;
mod tls;
mod visitor;
mod web;

pub use browser::Browser;
pub use database::{Database, Postgres};
pub use disk::SmallDisk;
pub use mail::{Mail, MailServer, MailSink, Reply};
pub use nats::{Nats, NatsClient, NatsVersion};
pub use pgbouncer::PgBouncer;
pub use process::{Process, free_port, output, run, wait_for, wait_up_to};
pub use proxy::Proxy;
pub use site::{Mode, Ran, Site, event};
pub use snmp::TrapReceiver;
pub use tls::Certificates;
pub use visitor::{PASSWORD, Visitor};
pub use web::{Http, Served, WebSink};

/// A property test that tries the same cases on every run.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(20_260_102);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

/// A scratch folder that a server running as another user can enter.
pub fn scratch() -> tempfile::TempDir {
    use std::os::unix::fs::PermissionsExt;
    tempfile::Builder::new()
        .prefix("csf-test-")
        .permissions(PermissionsExt::from_mode(0o755))
        .tempdir()
        .unwrap()
}

/// Makes a test of each function for each back end, in a module named after the back end.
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
