//! Posting events over HTTP. The client shares the cores with the server that it measures, so it
//! has one thread, like `wrk`, and does little but write and read.

use crate::alertmanager::{Alertmanager, alerts};
use crate::measure::{Samples, Tail, seconds};
use crate::processes::{finish, start_raising};
use crate::queue::Queue;
use crate::workload::Workload;
use csf_testkit::{Database, HttpMessage, free_port};
use futures_util::future::join_all;
use serde_json::json;
use std::cell::Cell;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const BATCHED_EVENTS: usize = 500_000;
const SINGLE_EVENTS: usize = 40_000;
const CONNECTIONS: usize = 64;
/// With these settings Alertmanager notifies nobody, so all its time goes to its API.
const QUIET_ALERTMANAGER: &str =
    "route: {receiver: nobody, group_wait: 1h}\nreceivers: [{name: nobody}]";

/// Posts each body, expects `status` in each response, and returns the seconds that this took.
fn post_all(port: u16, path: &str, header: &str, bodies: &[String], status: u16) -> f64 {
    let request = |body: &String| {
        format!(
            "POST {path} HTTP/1.1\r\n\
             Host: localhost\r\n\
             {header}\r\n\
             Content-Type: application/json\r\n\
             Content-Length: {}\r\n\r\n{body}",
            body.len()
        )
    };
    let requests: Vec<_> = bodies.iter().map(request).collect();
    let next_index = Cell::new(0);
    let run_connection = async |_| {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let mut received = Vec::with_capacity(16 << 10);
        while let Some(request) = requests.get(next_index.get()) {
            next_index.set(next_index.get() + 1);
            stream.write_all(request.as_bytes()).await.unwrap();
            read_response(&mut stream, &mut received)
                .await
                .assert_status(status);
        }
    };
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_io().build().unwrap();
    seconds(|| runtime.block_on(join_all((0..CONNECTIONS).map(run_connection))))
}

async fn read_response(stream: &mut TcpStream, buffer: &mut Vec<u8>) -> HttpMessage {
    buffer.clear();
    loop {
        let length = stream.read_buf(buffer).await.unwrap();
        assert_ne!(length, 0, "the server has hung up");
        if let Some(response) = parse_if_complete(buffer) {
            return response;
        }
    }
}

fn parse_if_complete(mut received: &[u8]) -> Option<HttpMessage> {
    let response = HttpMessage::read(&mut received).ok()?;
    let content_length: usize = response.header("content-length")?.parse().ok()?;
    (response.body.len() == content_length).then_some(response)
}

fn alertmanager_rate(workload: &Workload) -> f64 {
    let alerts = alerts(workload, SINGLE_EVENTS);
    let bodies: Vec<_> = alerts.map(|alert| json!([alert]).to_string()).collect();
    let port = free_port();
    let _server = Alertmanager::start(QUIET_ALERTMANAGER, port);
    SINGLE_EVENTS as f64 / post_all(port, "/api/v2/alerts", "Accept: */*", &bodies, 200)
}

/// The events that CSF accepts in a second, by how they are sent.
#[derive(Default)]
struct Rates {
    command: Samples,
    batched: Samples,
    single: Samples,
}

/// Adds one round to `rates`. Meanwhile the notifier writes the events to a file.
fn measure_csf(queue: Queue, workload: &Workload, rates: &mut Rates) {
    let mut site = queue.site(Database::sqlite());
    let input = workload.json_lines(BATCHED_EVENTS);
    workload.add_templates(&site);
    let authorization = site.bearer("raise");
    let served = site.serve();
    let mut log = Tail::new(&site.path("logs/mh.log"));
    let text = std::fs::read_to_string(input.path()).unwrap();
    let events: Vec<String> = text.lines().map(String::from).collect();
    let batches: Vec<_> = events
        .chunks(100)
        .map(|batch| format!("[{}]", batch.join(",")))
        .collect();
    let post = |bodies| post_all(served.port, "/api/v1/events", &authorization, bodies, 202);

    let time = seconds(|| finish(start_raising(&site, input.path())));
    rates.command.push(BATCHED_EVENTS as f64 / time);
    log.wait_for(BATCHED_EVENTS);

    let time = post(&batches);
    rates.batched.push(BATCHED_EVENTS as f64 / time);
    log.wait_for(2 * BATCHED_EVENTS);

    let time = post(&events[..SINGLE_EVENTS]);
    rates.single.push(SINGLE_EVENTS as f64 / time);
    log.wait_for(2 * BATCHED_EVENTS + SINGLE_EVENTS);
    assert_eq!(log.lines(), 2 * BATCHED_EVENTS + SINGLE_EVENTS);
}

pub(crate) fn compare_with_command_and_alertmanager(workload: &Workload, rounds: usize) {
    println!("Alertmanager's settings:\n{QUIET_ALERTMANAGER}\n");
    let mut alertmanager = Samples::default();
    let mut rates_by_queue = Queue::DEFAULTS.map(|queue| (queue, Rates::default()));
    for _ in 0..rounds {
        alertmanager.push(alertmanager_rate(workload));
        for (queue, rates) in &mut rates_by_queue {
            measure_csf(*queue, workload, rates);
        }
    }
    alertmanager.print("Alertmanager, single alerts", "alerts/s", &[]);
    for (queue, rates) in &rates_by_queue {
        let name = queue.name();
        rates
            .command
            .print(&format!("{name}: csf raise --jsonl"), "events/s", &[]);
        rates.batched.print(
            &format!("{name}: batches of 100"),
            "events/s",
            &[("the command", &rates.command)],
        );
        rates.single.print(
            &format!("{name}: single events"),
            "events/s",
            &[("Alertmanager", &alertmanager)],
        );
    }
}
