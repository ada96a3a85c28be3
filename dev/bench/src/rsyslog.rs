//! rsyslog, from a TCP connection to a file.

use crate::measure::{Tail, seconds};
use crate::workload::Workload;
use csf_testkit::programs::command;
use csf_testkit::{Process, free_port, scratch};
use std::net::TcpStream;
use tempfile::NamedTempFile;

const MEMORY_QUEUE: &str =
    r#"queue.type="FixedArray" queue.size="200000" queue.dequeueBatchSize="4096""#;
const SYNCED_QUEUE: &str = r#"queue.type="Disk" queue.filename="main" queue.checkpointInterval="1" queue.syncqueuefiles="on" queue.dequeueBatchSize="4096""#;

pub(crate) struct Rsyslog<'a> {
    workload: &'a Workload,
    count: usize,
    queue: &'static str,
    input: NamedTempFile,
}

impl<'a> Rsyslog<'a> {
    /// It gets each text ready-made, and does not sync its file.
    pub(crate) fn new(workload: &'a Workload, count: usize, is_synced: bool) -> Self {
        let input = workload.file(count, |_, text| {
            format!("<134>2026-01-02T03:04:05.678Z host orders: {text}")
        });
        Self {
            workload,
            count,
            queue: if is_synced {
                SYNCED_QUEUE
            } else {
                MEMORY_QUEUE
            },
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
            self.queue
        )
    }

    /// Events a second.
    pub(crate) fn rate(&self) -> f64 {
        let (folder, port) = (scratch(), free_port());
        let [config, pid, out] =
            ["rsyslog.conf", "pid", "out.log"].map(|name| folder.path().join(name));
        std::fs::write(
            &config,
            self.settings(folder.path().to_str().unwrap(), &port.to_string()),
        )
        .unwrap();
        let _server = Process::serve(
            command("rsyslogd")
                .arg("-n")
                .arg("-f")
                .arg(config)
                .arg("-i")
                .arg(pid),
            &folder.path().join("log"),
            port,
        );
        let time = seconds(|| {
            std::thread::scope(|scope| {
                let (mut input, mut stream) = (
                    self.input.reopen().unwrap(),
                    TcpStream::connect(("127.0.0.1", port)).unwrap(),
                );
                scope.spawn(move || std::io::copy(&mut input, &mut stream).unwrap());
                Tail::new(&out).wait_for(self.count);
            });
        });
        self.workload.verify(self.count, &[out]);
        self.count as f64 / time
    }
}
