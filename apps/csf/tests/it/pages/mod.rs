//! The helpdesk and the console, through curl and Chromium.

mod access;
mod browser;
mod console;
mod helpdesk;

use csf_testkit::{HttpMessage, Served, Site, Visitor};

/// Starts the service with one user for each group. Each user has the name of its group.
fn serve(site: &mut Site) -> Served {
    for group in ["user", "system", "admin"] {
        site.add_user(group, group);
    }
    site.serve()
}

/// Logs a case and returns its id. An empty `key` leaves the form's idempotency key out.
#[track_caller]
fn log_case(user: &Visitor<'_>, description: &str, key: &str) -> u64 {
    let mut fields = vec![
        ("name", "Front desk"),
        ("location", "berlin"),
        ("description", description),
    ];
    if !key.is_empty() {
        fields.push(("key", key));
    }
    let answer = user.post("/user/cases", &fields).assert_status(303);
    let id = answer
        .header("location")
        .unwrap()
        .strip_prefix("/user/cases/")
        .unwrap();
    assert!(answer.text().contains(id));
    id.parse().unwrap()
}

/// Asserts that the text contains all the phrases, in this order.
#[track_caller]
fn assert_shows(text: &str, phrases: &[&str]) {
    let mut rest = text;
    for phrase in phrases {
        let Some((_, after)) = rest.split_once(phrase) else {
            panic!("no {phrase:?} in its place in {text}")
        };
        rest = after;
    }
}

/// Asserts that the answer has this status, and that its page contains the phrases in this order.
#[track_caller]
fn assert_refused(answer: HttpMessage, status: u16, phrases: &[&str]) {
    assert_shows(&answer.assert_status(status).text(), phrases);
}

/// Returns the text between the first `start` and the next `end`, or the end of the text.
#[track_caller]
fn text_between(text: &str, start: &str, end: char) -> String {
    let (_, after_start) = text.split_once(start).unwrap();
    after_start.split(end).next().unwrap().to_owned()
}
