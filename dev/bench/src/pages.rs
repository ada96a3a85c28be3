//! How long each page of a large installation takes to load.

use crate::measure::{Samples, format_figure, seconds};
use crate::queue::Queue;
use csf_testkit::{Database, HttpMessage, Site, event, wait_for};
use std::io::{BufReader, Write};
use std::net::TcpStream;

const MIN_VIEWS: usize = 20;

/// Returns the SQL for a table `numbers`, whose column `n` counts from 1 to `count`.
fn numbers_up_to(count: u32) -> String {
    format!(
        "WITH RECURSIVE numbers(n) AS \
         (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})"
    )
}

/// Adds a million events from the last day, 100,000 cases and 1,000 dead letters. The cases all
/// belong to one user. Half of them are closed, and one has 500 entries.
fn fill(site: &Site) {
    let is_postgres = site.database.is_postgres();
    let time = if is_postgres {
        "now() - n * interval '80 milliseconds'"
    } else {
        "strftime('%Y-%m-%dT%H:%M:%f000Z', 'now', (-0.08 * n) || ' seconds')"
    };
    let tidy_up = if is_postgres {
        "VACUUM ANALYZE; CHECKPOINT;"
    } else {
        ""
    };
    let events = numbers_up_to(1_000_000);
    let cases = numbers_up_to(100_000);
    let entries = numbers_up_to(499);
    let id = "'00000000-0000-7000-8000-' || (100000000000 + n)";
    let severity =
        "CASE n % 10 WHEN 0 THEN 'Critical' WHEN 1 THEN 'Warning' ELSE 'Information' END";
    let status = "CASE WHEN n % 2 = 0 THEN 'closed' ELSE 'pending' END";
    let text = "'The import of the orders of partner ' || n || ' stopped in the night, \
                and the file is still in the inbound folder.'";
    site.sql(&format!(
        "BEGIN;
        INSERT INTO arch_data {events}
            SELECT {id}, {time}, n % 200, {severity}, 'INTERFACES', 'load',
                'orders/import/' || n % 50, {text}
            FROM numbers;
        INSERT INTO help_requests {cases}
            SELECT 10000 + n, 'Front desk', 'Berlin', {text}, {status}, {time}, 1, 'all', NULL,
                'key' || n
            FROM numbers;
        INSERT INTO help_cases
            SELECT id, name, location, description, status, opened_at, 1, NULL,
                lower(id || ' front desk berlin ' || description)
            FROM help_requests;
        INSERT INTO help_entries
            SELECT id, 1, 'open', 'Received', NULL, opened_at, 'opened' FROM help_cases;
        INSERT INTO help_entries {entries}
            SELECT 10001, n + 1, 'pending', {text}, 'all', {time}, 'key' || n FROM numbers;
        INSERT INTO help_responses
            SELECT case_id, number, status, comment, author, made_at FROM help_entries;
        INSERT INTO csf_audit (made_at, username, subject, detail)
            SELECT opened_at, 'all', 'a table', description FROM help_cases;
        COMMIT; {tidy_up}"
    ));
    site.route(Some(1), "HTTP", "missing");
    site.raise_all((0..1000).map(|number| event(1, number)));
    site.drain();
}

/// The URL of each page, and a text that the page must show.
const PAGES: [(&str, &str); 27] = [
    ("/login", "Password"),
    ("/user/cases", "partner 100000 "),
    ("/user/cases?before=10060", "partner 59 "),
    ("/user/cases/10001", "partner 499 "),
    ("/system/cases", "partner 99999 "),
    ("/system/cases?before=10060", "partner 59 "),
    ("/system/cases?q=10001", "partner 1 "),
    ("/system/cases?q=inbound+nothing", "case has these words"),
    ("/system/cases/10001", "partner 499 "),
    ("/console", "<b>800,000</b>"),
    ("/console?range=30d", "<b>800,000</b>"),
    ("/console/events", "partner 1 "),
    ("/console/events?severity=Critical&code=10", "partner 210 "),
    ("/console/events?q=nothing", "No event matches"),
    (
        "/console/events/00000000-0000-7000-8000-100000900000",
        "partner 900000 ",
    ),
    ("/console/dead", "Starting "),
    ("/console/dead?code=2", "No dead letter matches"),
    ("/console/queues", "NotifQueue.dead"),
    ("/console/queues/NotifQueue.dead", "Later"),
    ("/console/silences", "Add a silence"),
    ("/console/explain?code=1&severity=4&class=3", "FF/CS"),
    ("/console/tables", "help_locations"),
    ("/console/tables/mh_msgcode_table", "Starting $"),
    ("/console/tables/mh_msgcode_table/row", "Save"),
    ("/console/profiles/publish", "Save"),
    ("/console/import", "Key columns"),
    ("/console/audit", "partner "),
];

pub(crate) fn load_times() {
    for (queue, database) in [
        (Queue::Embedded, Database::sqlite()),
        (Queue::Nats, Database::postgres()),
    ] {
        let mut site = queue.site(database);
        fill(&site);
        site.add_user("all", "user,system,admin");
        let served = site.serve();
        let cookie = served.sign_in("all").cookie;
        let mut stream = BufReader::new(TcpStream::connect(("127.0.0.1", served.port)).unwrap());
        let name = queue.name();
        let mut slowest = Samples::default();
        for (url, expected) in PAGES {
            let times = view_times_ms(&mut stream, &cookie, url, expected);
            times.print(&format!("{name}: {url}"), "ms", &[]);
            slowest.push(times.max());
        }
        let slowest = format_figure(slowest.max());
        println!("{name}: the slowest view of any page took {slowest} ms");
    }
}

/// Loads a page at least [`MIN_VIEWS`] times, and until it shows `expected`. The first views of the
/// overview come before its chart is counted, and are measured too.
fn view_times_ms(
    stream: &mut BufReader<TcpStream>,
    cookie: &str,
    url: &str,
    expected: &str,
) -> Samples {
    let request = format!("GET {url} HTTP/1.1\r\nHost: localhost\r\n{cookie}\r\n\r\n");
    let mut times = Samples::default();
    let mut views = 0;
    wait_for(url, || {
        let mut is_shown = false;
        let time = seconds(|| {
            stream.get_mut().write_all(request.as_bytes()).unwrap();
            let response = HttpMessage::read(&mut *stream).unwrap().assert_status(200);
            is_shown = response.text().contains(expected);
        });
        times.push(time * 1e3);
        views += 1;
        is_shown && views >= MIN_VIEWS
    });
    times
}
