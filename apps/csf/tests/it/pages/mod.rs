//! The helpdesk and the console, through curl and Chromium.

mod access;
mod browser;
mod console;
mod helpdesk;

use csf_testkit::{Http, Served, Site, Visitor};

/// With a user for each group, named after it.
fn serve(site: &mut Site) -> Served {
    ["user", "system", "admin"]
        .into_iter()
        .for_each(|group| site.add_user(group, group));
    site.serve()
}

#[track_caller]
fn log_case(user: &Visitor<'_>, description: &str, key: &str) -> u64 {
    let fields = [
        ("name", "Front desk"),
        ("location", "berlin"),
        ("description", description),
        ("key", key),
    ];
    let answer = user
        .post("/user/cases", &fields[..if key.is_empty() { 3 } else { 4 }])
        .is(303);
    let id = answer
        .header("location")
        .unwrap()
        .strip_prefix("/user/cases/")
        .unwrap();
    assert!(answer.text().contains(id));
    id.parse().unwrap()
}

/// These stand in the text, in this order.
#[track_caller]
fn shows(text: &str, words: &[&str]) {
    words.iter().fold(text, |rest, word| {
        rest.split_once(word)
            .unwrap_or_else(|| panic!("no {word:?} in its place in {text}"))
            .1
    });
}

#[track_caller]
fn refused(answer: Http, status: u16, words: &[&str]) {
    shows(&answer.is(status).text(), words);
}
