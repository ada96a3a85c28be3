use csf_testkit::conformance::Fixture;

pub(super) fn fixture() -> Fixture {
    let folder = csf_testkit::scratch();
    let file = folder.path().join("events.log");
    let settings = format!("notification.file_roots = ['{}']", folder.path().display());
    // No file can be made below a plain file, much as on a mount that is missing.
    std::fs::write(folder.path().join("plain"), "").unwrap();
    Fixture {
        settings_when_down: settings.clone(),
        settings,
        sql: String::new(),
        destination: file.display().to_string(),
        destination_when_down: folder.path().join("plain/events.log").display().to_string(),
        unknown_destination: "outside/the/roots.log".into(),
        received: Box::new(move || {
            let text =
                std::fs::read_to_string(folder.path().join("events.log")).unwrap_or_default();
            text.lines().map(String::from).collect()
        }),
    }
}
