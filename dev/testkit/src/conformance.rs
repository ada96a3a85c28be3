//! What every transport that ships with CSF must do.

use crate::wait_for;

/// A fixture's settings use this as their password, token or key. No failure may show it.
pub const SECRET: &str = "hunter2-hunter2";

/// A real receiver for one transport.
pub struct Fixture {
    /// The lines of `arch.toml` that lead to the receiver.
    pub settings: String,
    /// The lines of `arch.toml` for a receiver that is down.
    pub settings_when_down: String,
    /// The rows that the destination needs in the steering tables.
    pub sql: String,
    /// A `notif_destination` with one recipient.
    pub destination: String,
    /// A `notif_destination` that cannot be reached with `settings_when_down`.
    pub destination_when_down: String,
    /// A `notif_destination` that leads nowhere.
    pub unknown_destination: String,
    /// Returns each message that the receiver has got so far.
    pub received: Box<dyn Fn() -> Vec<String>>,
}

/// Why an attempt has failed.
#[derive(Debug)]
pub struct Refusal {
    pub is_permanent: bool,
    /// All that the failure would show in a log.
    pub text: String,
}

/// A transport under test, in an installation of its own.
#[allow(async_fn_in_trait, reason = "no test needs the futures to be Send")]
pub trait Subject {
    fn name(&self) -> String;

    async fn probe(&self, destination: &str) -> Result<(), Refusal>;

    /// Makes one attempt to deliver a new event with this text.
    async fn deliver(&self, destination: &str, text: &str) -> Result<(), Refusal>;
}

/// Runs the whole suite. `install` makes the transports from some lines of `arch.toml`.
pub async fn check<S: Subject>(fixture: &Fixture, install: impl AsyncFn(&str) -> Vec<S>) {
    let subjects = install(&fixture.settings).await;
    assert!(!subjects.is_empty(), "there is no transport to test");
    for subject in &subjects {
        a_probe_sends_nothing_and_each_event_arrives_as_one_message(fixture, subject).await;
        an_unknown_destination_is_a_permanent_failure(fixture, subject).await;
    }
    for subject in &install(&fixture.settings_when_down).await {
        a_receiver_that_is_down_is_no_permanent_failure_and_shows_no_secret(fixture, subject).await;
    }
}

async fn a_probe_sends_nothing_and_each_event_arrives_as_one_message(
    fixture: &Fixture,
    subject: &impl Subject,
) {
    let name = subject.name();
    let hostile = "hostile'); --\"\r\n.\r\nBcc: other@example.com\n\u{1b}[2J";
    let mut count = (fixture.received)().len();
    subject.probe(&fixture.destination).await.unwrap();
    for (text, word) in [("plain text", "plain text"), (hostile, "hostile")] {
        subject.deliver(&fixture.destination, text).await.unwrap();
        count += 1;
        wait_for("the message", || (fixture.received)().len() >= count);
        let received = (fixture.received)();
        assert_eq!(received.len(), count, "{name}: {received:?}");
        assert!(received[count - 1].contains(word), "{name}: {received:?}");
    }
}

async fn an_unknown_destination_is_a_permanent_failure(fixture: &Fixture, subject: &impl Subject) {
    let attempt = subject.deliver(&fixture.unknown_destination, "x");
    let refusal = attempt.await.unwrap_err();
    assert!(refusal.is_permanent, "{}: {refusal:?}", subject.name());
}

async fn a_receiver_that_is_down_is_no_permanent_failure_and_shows_no_secret(
    fixture: &Fixture,
    subject: &impl Subject,
) {
    let name = subject.name();
    let attempt = subject.deliver(&fixture.destination_when_down, "x");
    let refusal = attempt.await.unwrap_err();
    assert!(!refusal.is_permanent, "{name}: {refusal:?}");
    assert!(!refusal.text.contains(SECRET), "{name}: {refusal:?}");
}
