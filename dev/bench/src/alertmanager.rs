//! Prometheus's Alertmanager, which the mail and HTTP benchmarks compare CSF with.

use crate::workload::Workload;
use csf_testkit::programs::command;
use csf_testkit::{Process, scratch};
use serde_json::{Value, json};
use std::time::Duration;
use tempfile::TempDir;

/// A running server. Dropping it stops the process and then removes its folder.
pub(crate) struct Alertmanager {
    _process: Process,
    _folder: TempDir,
}

impl Alertmanager {
    pub(crate) fn start(settings: &str, http_port: u16) -> Self {
        let folder = scratch();
        std::fs::write(folder.path().join("config.yml"), settings).unwrap();
        let mut server = command("prometheus-alertmanager");
        server.current_dir(folder.path()).args([
            "--config.file=config.yml",
            "--storage.path=.",
            "--cluster.listen-address=",
            &format!("--web.listen-address=127.0.0.1:{http_port}"),
        ]);
        let process = Process::serve(&mut server, &folder.path().join("log"), http_port);
        std::thread::sleep(Duration::from_millis(700));
        Self {
            _process: process,
            _folder: folder,
        }
    }
}

/// Returns the workload's texts as alerts. Their labels differ, so that none is a duplicate.
pub(crate) fn alerts(workload: &Workload, count: usize) -> impl Iterator<Item = Value> {
    workload.texts(count).enumerate().map(|(number, text)| {
        json!({
            "labels": {"alertname": "event", "number": number.to_string()},
            "annotations": {"text": text},
        })
    })
}
