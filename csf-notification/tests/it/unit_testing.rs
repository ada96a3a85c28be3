//! A transport of the user's own can be set up and tested with the public API alone.

use csf_core::Settings;
use csf_core::settings::SettingsPath;
use csf_message_handling::{Event, Severity};
use csf_notification::{Attempt, Failure, Lane, SampleNotice, Transport};

/// Writes each event to a file that is named after its recipient.
#[derive(serde::Deserialize)]
struct Inbox {
    folder: SettingsPath,
}

impl Transport for Inbox {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        let notice = attempt.notice();
        let line = format!(
            "{} {}: {}",
            attempt.lane(),
            notice.severity(),
            notice.text()
        );
        std::fs::write(self.folder.join(attempt.recipient()), line).map_err(Failure::temporary)?;
        Ok("written".into())
    }
}

#[tokio::test]
async fn a_transport_reads_its_own_section_and_takes_an_attempt_without_a_notifier() {
    let folder = csf_testkit::scratch();
    std::fs::create_dir(folder.path().join("inbox")).unwrap();
    let settings = Settings::from_toml("transports.inbox.folder = 'inbox'", folder.path()).unwrap();
    let transport: Inbox = settings.transport("inbox").unwrap();

    let sample = SampleNotice::new(&Event::new(4, Severity::CRITICAL, 2), "The load failed");
    let lane = Lane::new("INBOX", "OPS");
    let attempt = Attempt::new(sample.notice(), &lane, "operators", "night");
    assert_eq!(transport.deliver(&attempt).await.unwrap(), "written");
    let written = std::fs::read_to_string(folder.path().join("inbox/night")).unwrap();
    assert_eq!(written, "INBOX/OPS Critical: The load failed");
}
