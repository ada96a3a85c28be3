//! Every setting that is a path starts at the settings folder, and no other setting does.

use csf_core::Settings;

/// Sets each path that has no default to `relative`.
const OPTIONAL_PATHS: &str = "
    datasources.archdb.password_file = 'relative'
    data_access.log = 'relative'
    codedecode.files.countries = 'relative'
    gateway.libexslt = 'relative'
    http = { cert_file = 'relative', key_file = 'relative' }
    [queue]
    notification_url = 'sqlite://relative'
    password_file = 'relative'
    token_file = 'relative'
    credentials_file = 'relative'
    ca_file = 'relative'
    cert_file = 'relative'
    key_file = 'relative'
    [smtp]
    password_file = 'relative'
    ca_file = 'relative'
    oauth2 = { token_file = 'relative', client_secret_file = 'relative' }
    [snmp]
    community_file = 'relative'
    [snmp.targets.a]
    community_file = 'relative'
    auth_password_file = 'relative'
    priv_password_file = 'relative'
    [webhooks.chat]
    url_file = 'relative'
    secret_file = 'relative'
    ca_file = 'relative'
    header_files.authorization = 'relative'";

#[test]
fn optional_paths_are_resolved_in_every_section() {
    let shown = Settings::from_toml(OPTIONAL_PATHS, "/site")
        .unwrap()
        .to_toml();
    let given = OPTIONAL_PATHS.matches("relative").count();
    assert_eq!(shown.matches("/site/relative").count(), given, "{shown}");
}

#[test]
fn default_paths_are_resolved_in_every_section() {
    let shown = Settings::from_toml("", "/site").unwrap().to_toml();
    for path in [
        "data/arch.db",
        "data/queue.db",
        "loglevel.csv",
        "data/spool.db",
        "logs",
        "logs/errors.log",
        "logs/undelivered.log",
        "logs/backup.jsonl",
        "data/notifier",
        "data/snmp-engine",
        "data/secret.key",
        "services.xml",
        "data/gateway",
    ] {
        assert!(
            shown.contains(&format!("/site/{path}\"")),
            "{path}: {shown}"
        );
    }
}

#[test]
fn text_and_server_urls_are_left_alone() {
    let toml = "queue = { url = 'nats://host', user = 'a/b' }";
    let settings = Settings::from_toml(toml, "/site").unwrap();
    assert_eq!(settings.queue.url.expose(), "nats://host");
    assert_eq!(settings.queue.user.as_deref(), Some("a/b"));
}
