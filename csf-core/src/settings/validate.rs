//! What the types alone do not rule out.

use super::{Settings, SettingsError};
use crate::SecretUrl;
use crate::secret::SecretUrlExt;

fn require(holds: bool, key: &str, problem: impl Into<String>) -> Result<(), SettingsError> {
    if holds {
        Ok(())
    } else {
        Err(SettingsError::invalid(key, problem))
    }
}

fn require_scheme(key: &str, url: &SecretUrl, schemes: &[&str]) -> Result<(), SettingsError> {
    let is_complete = !url.expose().ends_with("://");
    let problem = format!(
        "expected a URL that starts with {}://, not \"{url}\"",
        schemes.join(":// or ")
    );
    require(
        is_complete && schemes.contains(&url.scheme().as_str()),
        key,
        problem,
    )
}

fn require_name(key: &str, name: &str) -> Result<(), SettingsError> {
    let is_plain = name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    require(
        is_plain && (1..=40).contains(&name.len()),
        key,
        format!("{name:?} must be 1 to 40 letters, digits, _ or -"),
    )
}

impl Settings {
    pub(super) fn validate(&self) -> Result<(), SettingsError> {
        for (name, datasource) in &self.datasources {
            require_scheme(
                &format!("datasources.{name}.url"),
                &datasource.url,
                &["sqlite", "postgres", "postgresql"],
            )?;
            require(
                datasource.pool_size > 0,
                &format!("datasources.{name}.pool_size"),
                "must be at least 1",
            )?;
        }
        let (queue, notification) = (&self.queue, &self.notification);
        require_scheme("queue.url", &queue.url, &["sqlite", "nats", "tls"])?;
        if let Some(url) = &queue.notification_url {
            require_scheme("queue.notification_url", url, &["sqlite", "nats", "tls"])?;
        }
        require_scheme("smtp.url", &self.smtp.url, &["smtp", "smtps"])?;
        require_name("queue.prefix", &queue.prefix)?;
        require_name("message_handling.queue", &self.message_handling.queue)?;
        require_name("notification.queue", &notification.queue)?;
        require(
            notification.queue != self.message_handling.queue,
            "notification.queue",
            "is the message queue too",
        )?;
        require_name("helpdesk.request_queue", &self.helpdesk.request_queue)?;
        require_name("helpdesk.response_queue", &self.helpdesk.response_queue)?;
        require(
            self.helpdesk.request_queue != self.helpdesk.response_queue,
            "helpdesk.response_queue",
            "is the request queue too",
        )?;
        require(
            (1..=5).contains(&queue.replicas),
            "queue.replicas",
            "must be 1 to 5",
        )?;
        require(
            queue.max_messages > 0,
            "queue.max_messages",
            "must be at least 1",
        )?;
        require(
            queue.cert_file.is_some() == queue.key_file.is_some(),
            "queue.cert_file",
            "goes with queue.key_file",
        )?;
        require(
            !self.message_handling.token.is_empty(),
            "message_handling.token",
            "must not be empty",
        )?;
        require(
            notification.pager_length >= 20,
            "notification.pager_length",
            "must be at least 20",
        )?;
        require(
            notification
                .lane_quota
                .messages
                .min(notification.lane_quota.mib)
                > 0,
            "notification.lane_quota",
            "must be at least 1",
        )?;
        require(
            (1..=64).contains(&self.smtp.connections),
            "smtp.connections",
            "must be 1 to 64",
        )?;
        if let Some(mail) = &notification.fallback_mail {
            require(
                !mail.from.is_empty() && !mail.to.is_empty(),
                "notification.fallback_mail",
                "needs `from` and `to`",
            )?;
        }
        for (key, name) in [
            (
                "message_handling.datasource",
                &self.message_handling.datasource,
            ),
            ("notification.datasource", &notification.datasource),
            ("helpdesk.datasource", &self.helpdesk.datasource),
            ("codedecode.datasource", &self.codedecode.datasource),
            (
                "parameterization.datasource",
                &self.parameterization.datasource,
            ),
        ] {
            let name = name.trim().to_lowercase();
            let problem =
                format!("there is no datasource {name:?}; add [datasources.{name}] with its url");
            require(self.datasources.contains_key(&name), key, problem)?;
        }
        if let Some(oauth2) = &self.smtp.oauth2 {
            require(
                oauth2.token_file.is_some() != oauth2.token_url.is_some(),
                "smtp.oauth2",
                "needs either token_file or token_url",
            )?;
        }
        let has_port = |address: &String| {
            address
                .rsplit_once(':')
                .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
        };
        require(
            self.http.listen.iter().all(has_port),
            "http.listen",
            "expected an address and a port, such as 127.0.0.1:8080",
        )?;
        require(
            self.http.cert_file.is_some() == self.http.key_file.is_some(),
            "http.cert_file",
            "goes with http.key_file",
        )?;
        require(
            (1..=32).contains(&self.http.max_body_mib),
            "http.max_body_mib",
            "must be 1 to 32",
        )?;
        require(
            (1..=1024).contains(&self.gateway.max_payload_mib),
            "gateway.max_payload_mib",
            "must be 1 to 1024",
        )?;
        require(
            self.http.max_connections > 0,
            "http.max_connections",
            "must be at least 1",
        )?;
        self.tables.validate()
    }
}
