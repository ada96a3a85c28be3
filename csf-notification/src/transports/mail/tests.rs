use csf_testkit::conformance::{Fixture, SECRET};
use csf_testkit::{MailSink, free_port};

pub(super) fn fixture() -> Fixture {
    let sink = MailSink::start();
    let sql = "
        INSERT INTO notif_email_group_info VALUES ('TEAM', 'csf@example.com', 'CSF', 'Alert');
        INSERT INTO notif_email_groups VALUES ('TEAM', 'ops@example.com', 'Ops');";
    Fixture {
        settings: sink.setting(),
        settings_when_down: format!("smtp.url = 'smtp://csf:{SECRET}@127.0.0.1:{}'", free_port()),
        sql: sql.into(),
        destination: "TEAM".into(),
        destination_when_down: "TEAM".into(),
        unknown_destination: "NOBODY".into(),
        received: Box::new(move || {
            let mails = sink.mails();
            for mail in &mails {
                assert_eq!(mail.recipients, ["ops@example.com"]);
            }
            mails.into_iter().map(|mail| mail.data).collect()
        }),
    }
}
