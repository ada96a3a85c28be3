//! Events over HTTP. The client shares the cores with what it measures, so it is one thread, as
//! `wrk` is, and does little but write and read.

use crate::Queue;
use crate::files::raise;
use crate::mail::start_alertmanager;
use crate::measure::{Samples, Tail, finish, seconds};
use crate::workload::Workload;
use csf_testkit::{Database, Http, free_port};
use futures_util::future::join_all;
use serde_json::json;
use std::cell::Cell;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const BATCHED: usize = 500_000;
const SINGLE: usize = 40_000;
const CONNECTIONS: usize = 64;
/// It tells nobody, so that all its time goes to its API.
const QUIET_ALERTMANAGER: &str =
    "route: {receiver: nobody, group_wait: 1h}\nreceivers: [{name: nobody}]";

/// The seconds until each body has been answered with `status`.
fn post_all(port: u16, target: &str, header: &str, bodies: &[String], status: u16) -> f64 {
    let head = format!(
        "POST {target} HTTP/1.1\r\nHost: localhost\r\n{header}\r\nContent-Type: application/json\r\nContent-Length"
    );
    let requests = Vec::from_iter(
        bodies
            .iter()
            .map(|body| format!("{head}: {}\r\n\r\n{body}", body.len())),
    );
    let next = Cell::new(0);
    let converse = async |_| {
        let (mut stream, mut received) = (
            TcpStream::connect(("127.0.0.1", port)).await.unwrap(),
            Vec::with_capacity(16 << 10),
        );
        stream.set_nodelay(true).unwrap();
        while let Some(request) = requests.get(next.replace(next.get() + 1)) {
            stream.write_all(request.as_bytes()).await.unwrap();
            received.clear();
            while whole(&received)
                .map(|response| response.is(status))
                .is_none()
            {
                assert_ne!(
                    stream.read_buf(&mut received).await.unwrap(),
                    0,
                    "the server has hung up"
                );
            }
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()
        .unwrap();
    seconds(|| _ = runtime.block_on(join_all((0..CONNECTIONS).map(converse))))
}

fn whole(mut received: &[u8]) -> Option<Http> {
    let response = Http::read(&mut received).ok()?;
    (response.header("content-length")?.parse() == Ok(response.body.len())).then_some(response)
}

fn alertmanager(workload: &Workload) -> f64 {
    let alert = |(number, text)| json!([{"labels": {"alertname": "event", "number": format!("{number}")}, "annotations": {"text": text}}]);
    let (bodies, port) = (
        Vec::from_iter(
            workload
                .texts(SINGLE)
                .enumerate()
                .map(alert)
                .map(|alert| alert.to_string()),
        ),
        free_port(),
    );
    let _server = start_alertmanager(QUIET_ALERTMANAGER, port);
    SINGLE as f64 / post_all(port, "/api/v2/alerts", "Accept: */*", &bodies, 200)
}

/// How fast events are accepted, by the command, in batches and singly, while the notifier writes
/// them to a file.
fn ours(queue: Queue, workload: &Workload) -> [f64; 3] {
    let (mut site, input) = (queue.site(Database::sqlite()), workload.json_lines(BATCHED));
    workload.add_templates(&site);
    let (token, served, mut log) = (
        site.bearer("raise"),
        site.serve(),
        Tail::new(&site.path("logs/mh.log")),
    );
    let lines: Vec<String> = std::fs::read_to_string(input.path())
        .unwrap()
        .lines()
        .map(String::from)
        .collect();
    let batches: Vec<_> = lines
        .chunks(100)
        .map(|batch| format!("[{}]", batch.join(",")))
        .collect();
    let by_command = seconds(|| _ = finish(raise(&site, input.path())));
    log.wait_for(BATCHED);
    let batched = post_all(served.port, "/api/v1/events", &token, &batches, 202);
    log.wait_for(2 * BATCHED);
    let singly = post_all(served.port, "/api/v1/events", &token, &lines[..SINGLE], 202);
    log.wait_for(2 * BATCHED + SINGLE);
    assert_eq!(log.lines(), 2 * BATCHED + SINGLE);
    [
        BATCHED as f64 / by_command,
        BATCHED as f64 / batched,
        SINGLE as f64 / singly,
    ]
}

pub(crate) fn beside_command_and_alertmanager(workload: &Workload, rounds: usize) {
    println!("Alertmanager's settings:\n{QUIET_ALERTMANAGER}\n");
    let (mut theirs, mut rates) = <(Samples, [[Samples; 3]; 2])>::default();
    for _ in 0..rounds {
        theirs.push(alertmanager(workload));
        for (queue, rates) in Queue::BOTH.iter().zip(&mut rates) {
            rates
                .iter_mut()
                .zip(ours(*queue, workload))
                .for_each(|(rates, rate)| rates.push(rate));
        }
    }
    theirs.print("Alertmanager, single alerts", "alerts/s", &[]);
    for (queue, [command, batched, singly]) in Queue::BOTH.iter().zip(&rates) {
        command.print(
            &format!("{}: csf raise --jsonl", queue.name()),
            "events/s",
            &[],
        );
        batched.print(
            &format!("{}: batches of 100", queue.name()),
            "events/s",
            &[("the command", command)],
        );
        singly.print(
            &format!("{}: single events", queue.name()),
            "events/s",
            &[("Alertmanager", &theirs)],
        );
    }
}
