//! rsyslog, from a TCP connection to a file.

use crate::measure::{Tail, seconds};
use crate::workload::Workload;
use csf_testkit::programs::command;
use csf_testkit::{Process, free_port, scratch};
use std::net::TcpStream;
use tempfile::NamedTempFile;

pub(crate) const MEMORY_QUEUE: &str =
    r#"queue.type="FixedArray" queue.size="200000" queue.dequeueBatchSize="4096""#;
pub(crate) const SYNCED_QUEUE: &str = concat!(
    r#"queue.type="Disk" queue.filename="main" queue.checkpointInterval="1" "#,
    r#"queue.syncqueuefiles="on" queue.dequeueBatchSize="4096""#
);

pub(crate) struct Rsyslog<'a> {
    workload: &'a Workload,
    count: usize,
    queue_settings: &'static str,
    input: NamedTempFile,
}

impl<'a> Rsyslog<'a> {
    /// rsyslog has less to do than CSF: it gets each text already formatted, and does not sync its
    /// output file.
    pub(crate) fn new(workload: &'a Workload, count: usize, queue_settings: &'static str) -> Self {
        let input = workload.write_file(count, |event| {
            format!("<134>2026-01-02T03:04:05.678Z host orders: {}", event.text)
        });
        Self {
            workload,
            count,
            queue_settings,
            input,
        }
    }

    pub(crate) fn settings(&self, folder: &str, port: &str) -> String {
        format!(
            r#"global(workDirectory="{folder}")
main_queue({})
module(load="imptcp")
input(type="imptcp" address="127.0.0.1" port="{port}")
action(type="omfile" file="{folder}/out.log" ioBufferSize="256k")"#,
            self.queue_settings
        )
    }

    pub(crate) fn events_per_second(&self) -> f64 {
        let folder = scratch();
        let path = |name: &str| folder.path().join(name);
        let port = free_port();
        let settings = self.settings(folder.path().to_str().unwrap(), &port.to_string());
        std::fs::write(path("rsyslog.conf"), settings).unwrap();
        let mut server = command("rsyslogd");
        server.arg("-n");
        server.arg("-f").arg(path("rsyslog.conf"));
        server.arg("-i").arg(path("pid"));
        let _server = Process::serve(&mut server, &path("log"), port);
        let out = path("out.log");
        let time = seconds(|| {
            std::thread::scope(|scope| {
                let mut input = self.input.reopen().unwrap();
                let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
                scope.spawn(move || std::io::copy(&mut input, &mut stream).unwrap());
                Tail::new(&out).wait_for(self.count);
            });
        });
        self.workload.verify(self.count, &[out]);
        self.count as f64 / time
    }
}
