//! Sending mail to Postfix's `smtp-sink`.

use crate::alertmanager::{Alertmanager, alerts};
use crate::measure::{Samples, seconds};
use crate::processes::{finish, start_notifier, start_raising};
use crate::queue::Queue;
use crate::workload::Workload;
use csf_testkit::programs::{command, is_root};
use csf_testkit::{Database, Process, free_port, scratch};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

const MAILS: usize = 2000;
const TIMEOUT: Duration = Duration::from_secs(120);

/// Makes Alertmanager send plain text that is as short as CSF's, with no grouping and no waiting.
fn alertmanager_settings(port: &str) -> String {
    format!(
        "global: {{smtp_smarthost: '127.0.0.1:{port}', smtp_from: csf@example.com, \
         smtp_require_tls: false}}
route: {{receiver: team, group_by: ['...'], group_wait: 0s}}
receivers:
- name: team
  email_configs:
  - {{to: a@example.com, html: '', text: '{{{{ .CommonAnnotations.text }}}}', \
         headers: {{Subject: Alert}}}}"
    )
}

/// Measures from the call of `send` until the sink exits, which it does after the last mail.
fn mails_per_second(port: u16, send: impl FnOnce()) -> f64 {
    let folder = scratch();
    let mut sink = command("smtp-sink");
    if is_root() {
        sink.args(["-u", "nobody"]);
    }
    sink.args(["-m", "4000", "-M", &MAILS.to_string()]);
    sink.args([&format!("127.0.0.1:{port}"), "4096"]);
    let mut sink = Process::serve(&mut sink, &folder.path().join("log"), port);
    let time = seconds(|| {
        send();
        let started = Instant::now();
        while sink.is_running() {
            assert!(started.elapsed() < TIMEOUT, "not all mails arrived");
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    assert!(sink.wait().success(), "{}", sink.log());
    MAILS as f64 / time
}

fn alertmanager_rate(workload: &Workload) -> f64 {
    let smtp_port = free_port();
    let http_port = free_port();
    let settings = alertmanager_settings(&smtp_port.to_string());
    let _server = Alertmanager::start(&settings, http_port);
    let body = serde_json::Value::from_iter(alerts(workload, MAILS)).to_string();
    let request = format!(
        "POST /api/v2/alerts HTTP/1.0\r\n\
         Content-Type: application/json\r\n\
         Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    mails_per_second(smtp_port, || {
        let mut stream = TcpStream::connect(("127.0.0.1", http_port)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        assert!(response.contains(" 200 "), "{response}");
    })
}

fn csf_rate(queue: Queue, workload: &Workload) -> f64 {
    let mut site = queue.site(Database::sqlite());
    let port = free_port();
    let input = workload.json_lines(MAILS);
    workload.add_templates(&site);
    site.set(&format!("smtp.url = 'smtp://127.0.0.1:{port}'"));
    site.sql("DELETE FROM mh_dist_trans_code_table;");
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let _notifier = start_notifier(&site);
    mails_per_second(port, || {
        finish(start_raising(&site, input.path()));
    })
}

pub(crate) fn compare_with_alertmanager(workload: &Workload, rounds: usize) {
    let settings = alertmanager_settings("PORT");
    println!("Alertmanager's settings:\n{settings}\n");
    let mut baseline = Samples::default();
    let mut rates_by_queue = Queue::DEFAULTS.map(|queue| (queue, Samples::default()));
    for _ in 0..rounds {
        baseline.push(alertmanager_rate(workload));
        for (queue, rates) in &mut rates_by_queue {
            rates.push(csf_rate(*queue, workload));
        }
    }
    baseline.print("Alertmanager", "mails/s", &[]);
    for (queue, rates) in &rates_by_queue {
        rates.print(queue.name(), "mails/s", &[("Alertmanager", &baseline)]);
    }
}
