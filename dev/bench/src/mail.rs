//! To Postfix's `smtp-sink`.

use crate::Queue;
use crate::files::raise;
use crate::measure::{Samples, finish, running_notifier, seconds};
use crate::workload::Workload;
use csf_testkit::programs::{command, is_root};
use csf_testkit::{Database, Process, free_port, scratch};
use serde_json::json;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

const MAILS: usize = 2000;

/// Plain text as short as ours, with no grouping and no waiting.
fn alertmanager_settings(port: &str) -> String {
    format!(
        "global: {{smtp_smarthost: '127.0.0.1:{port}', smtp_from: csf@example.com, smtp_require_tls: false}}
route: {{receiver: team, group_by: ['...'], group_wait: 0s}}
receivers:
- name: team
  email_configs:
  - {{to: a@example.com, html: '', text: '{{{{ .CommonAnnotations.text }}}}', headers: {{Subject: Alert}}}}"
    )
}

/// Mails a second, from `start` until the sink has counted them all and so ends.
fn rate(port: u16, start: impl FnOnce()) -> f64 {
    let (folder, mut sink) = (scratch(), command("smtp-sink"));
    sink.args(is_root().then_some(["-u", "nobody"]).into_iter().flatten());
    sink.args([
        "-m",
        "4000",
        "-M",
        &MAILS.to_string(),
        &format!("127.0.0.1:{port}"),
        "4096",
    ]);
    let mut sink = Process::serve(&mut sink, &folder.path().join("log"), port);
    let time = seconds(|| {
        start();
        let started = std::time::Instant::now();
        while sink.is_running() {
            assert!(
                started.elapsed() < Duration::from_secs(120),
                "not all mails arrived"
            );
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    assert!(sink.wait().success(), "{}", sink.log());
    MAILS as f64 / time
}

pub(crate) fn start_alertmanager(settings: &str, http: u16) -> (Process, tempfile::TempDir) {
    let folder = scratch();
    std::fs::write(folder.path().join("config.yml"), settings).unwrap();
    let mut server = command("prometheus-alertmanager");
    server.args([
        "--config.file=config.yml",
        "--storage.path=.",
        "--cluster.listen-address=",
        &format!("--web.listen-address=127.0.0.1:{http}"),
    ]);
    let server = Process::serve(
        server.current_dir(folder.path()),
        &folder.path().join("log"),
        http,
    );
    std::thread::sleep(Duration::from_millis(700));
    (server, folder)
}

fn alertmanager(workload: &Workload) -> f64 {
    let (smtp, http) = (free_port(), free_port());
    let _server = start_alertmanager(&alertmanager_settings(&smtp.to_string()), http);
    let alert = |(number, text)| json!({"labels": {"alertname": "event", "number": format!("{number}")}, "annotations": {"text": text}});
    let body = workload
        .texts(MAILS)
        .enumerate()
        .map(alert)
        .collect::<serde_json::Value>()
        .to_string();
    let request = format!(
        "POST /api/v2/alerts HTTP/1.0\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    rate(smtp, || {
        let (mut stream, mut answer) = (
            TcpStream::connect(("127.0.0.1", http)).unwrap(),
            String::new(),
        );
        stream
            .write_all(request.as_bytes())
            .and_then(|()| stream.read_to_string(&mut answer))
            .unwrap();
        assert!(answer.contains(" 200 "), "{answer}");
    })
}

fn ours(queue: Queue, workload: &Workload) -> f64 {
    let (mut site, port, input) = (
        queue.site(Database::sqlite()),
        free_port(),
        workload.json_lines(MAILS),
    );
    workload.add_templates(&site);
    site.set(&format!("smtp.url = 'smtp://127.0.0.1:{port}'"));
    site.sql("DELETE FROM mh_dist_trans_code_table;");
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let _notifier = running_notifier(&site);
    rate(port, || _ = finish(raise(&site, input.path())))
}

pub(crate) fn beside_alertmanager(workload: &Workload, rounds: usize) {
    println!(
        "Alertmanager's settings:\n{}\n",
        alertmanager_settings("PORT")
    );
    let (mut theirs, mut rates) = <(Samples, [Samples; 2])>::default();
    for _ in 0..rounds {
        theirs.push(alertmanager(workload));
        Queue::BOTH
            .iter()
            .zip(&mut rates)
            .for_each(|(queue, rates)| rates.push(ours(*queue, workload)));
    }
    theirs.print("Alertmanager", "mails/s", &[]);
    Queue::BOTH.iter().zip(&rates).for_each(|(queue, rates)| {
        rates.print(queue.name(), "mails/s", &[("Alertmanager", &theirs)])
    });
}
