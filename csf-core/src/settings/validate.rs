//! Checks on the settings that their types alone cannot make.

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
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    let is_valid = name.bytes().all(is_allowed) && (1..=40).contains(&name.len());
    let problem = format!("{name:?} must be 1 to 40 letters, digits, _ or -");
    require(is_valid, key, problem)
}

fn require_positive(key: &str, number: u32) -> Result<(), SettingsError> {
    require(number > 0, key, "must be at least 1")
}

fn require_one_to(key: &str, number: u16, max: u16) -> Result<(), SettingsError> {
    require(
        (1..=max).contains(&number),
        key,
        format!("must be 1 to {max}"),
    )
}

fn has_host_and_port(address: &str) -> bool {
    address
        .rsplit_once(':')
        .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
}

/// Returns true for a URL to which a path can be appended, and which is safe to show in a message.
fn is_base_url(url: &str) -> bool {
    let rest = url.strip_prefix("https://").or(url.strip_prefix("http://"));
    let is_plain = |letter: char| letter.is_alphanumeric() || "-._~/:%[]".contains(letter);
    rest.is_some_and(|rest| {
        !rest.is_empty() && !rest.starts_with('/') && rest.chars().all(is_plain)
    })
}

impl Settings {
    /// Returns the first problem that the settings have.
    pub(super) fn validate(&self) -> Result<(), SettingsError> {
        self.validate_datasources()?;
        self.validate_server_urls()?;
        self.validate_queues()?;
        let has_token = !self.message_handling.token.is_empty();
        require(has_token, "message_handling.token", "must not be empty")?;
        self.validate_delivery()?;
        self.validate_datasource_references()?;
        self.validate_oauth2()?;
        self.validate_http_and_gateway()?;
        self.tables.validate()
    }

    fn validate_datasources(&self) -> Result<(), SettingsError> {
        let schemes = ["sqlite", "postgres", "postgresql"];
        for (name, datasource) in &self.datasources {
            let key = |setting| format!("datasources.{name}.{setting}");
            require_scheme(&key("url"), &datasource.url, &schemes)?;
            require_positive(&key("pool_size"), datasource.pool_size)?;
        }
        Ok(())
    }

    fn validate_server_urls(&self) -> Result<(), SettingsError> {
        let queue_schemes = ["sqlite", "nats", "tls"];
        require_scheme("queue.url", &self.queue.url, &queue_schemes)?;
        if let Some(url) = &self.queue.notification_url {
            require_scheme("queue.notification_url", url, &queue_schemes)?;
        }
        require_scheme("smtp.url", &self.smtp.url, &["smtp", "smtps"])
    }

    fn validate_queues(&self) -> Result<(), SettingsError> {
        let queue = &self.queue;
        require_name("queue.prefix", &queue.prefix)?;
        require_name("message_handling.queue", &self.message_handling.queue)?;
        require_name("notification.queue", &self.notification.queue)?;
        require(
            self.notification.queue != self.message_handling.queue,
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
        require_name("jobs.queue", &self.jobs.queue)?;
        let other_queues = [
            &self.message_handling.queue,
            &self.notification.queue,
            &self.helpdesk.request_queue,
            &self.helpdesk.response_queue,
        ];
        require(
            !other_queues.contains(&&self.jobs.queue),
            "jobs.queue",
            "is another of CSF's queues too",
        )?;
        require_one_to("queue.replicas", queue.replicas.into(), 5)?;
        require_positive("queue.max_messages", queue.max_messages)?;
        require(
            queue.cert_file.is_some() == queue.key_file.is_some(),
            "queue.cert_file",
            "goes with queue.key_file",
        )
    }

    fn validate_delivery(&self) -> Result<(), SettingsError> {
        let notification = &self.notification;
        require(
            notification.pager_length >= 20,
            "notification.pager_length",
            "must be at least 20",
        )?;
        require_positive("notification.lane_quota", notification.lane_quota.messages)?;
        require_positive("notification.lane_quota", notification.lane_quota.mib)?;
        require_one_to("smtp.connections", self.smtp.connections, 64)?;
        for (name, webhook) in &self.webhooks {
            let key = |setting| format!("webhooks.{name}.{setting}");
            require_one_to(&key("connections"), webhook.connections.unwrap_or(1), 64)?;
        }
        if let Some(mail) = &notification.fallback_mail {
            require(
                !mail.from.is_empty() && !mail.to.is_empty(),
                "notification.fallback_mail",
                "needs `from` and `to`",
            )?;
        }
        Ok(())
    }

    fn validate_datasource_references(&self) -> Result<(), SettingsError> {
        for (section, name) in [
            ("message_handling", &self.message_handling.datasource),
            ("notification", &self.notification.datasource),
            ("helpdesk", &self.helpdesk.datasource),
            ("codedecode", &self.codedecode.datasource),
            ("parameterization", &self.parameterization.datasource),
        ] {
            let key = format!("{section}.datasource");
            let name = name.trim().to_lowercase();
            let problem =
                format!("there is no datasource {name:?}; add [datasources.{name}] with its url");
            require(self.datasources.contains_key(&name), &key, problem)?;
        }
        Ok(())
    }

    fn validate_oauth2(&self) -> Result<(), SettingsError> {
        let Some(oauth2) = &self.smtp.oauth2 else {
            return Ok(());
        };
        require(
            oauth2.token_file.is_some() != oauth2.token_url.is_some(),
            "smtp.oauth2",
            "needs either token_file or token_url",
        )
    }

    fn validate_http_and_gateway(&self) -> Result<(), SettingsError> {
        let http = &self.http;
        require(
            http.listen.as_deref().is_none_or(has_host_and_port),
            "http.listen",
            "expected an address and a port, such as 127.0.0.1:8080",
        )?;
        require(
            http.public_url.as_deref().is_none_or(is_base_url),
            "http.public_url",
            "expected a URL with no user and no query, such as https://ops.example.com",
        )?;
        require(
            http.cert_file.is_some() == http.key_file.is_some(),
            "http.cert_file",
            "goes with http.key_file",
        )?;
        require_one_to("http.max_body_mib", http.max_body_mib, 32)?;
        require_one_to(
            "gateway.max_payload_mib",
            self.gateway.max_payload_mib,
            1024,
        )?;
        require_positive("http.max_connections", http.max_connections.into())
    }
}
