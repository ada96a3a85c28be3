//! Opening a connection to the mail server, with TLS and a login where the settings ask for them.

use super::login::Login;
use super::reply::describe_error;
use crate::error::{SendError, with_timeout};
use csf_core::SettingsError;
use csf_core::settings::{SmtpSettings, SmtpTls};
use lettre::transport::smtp::Error;
use lettre::transport::smtp::client::{AsyncSmtpConnection, Certificate, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use std::fmt::Display;
use std::path::Path;
use std::time::Duration;
use tokio::sync::OnceCell;
use url::Url;

const SMTP_PORT: u16 = 25;
const IMPLICIT_TLS_PORT: u16 = 465;
const PEM_MARKER: &[u8] = b"BEGIN CERTIFICATE";

pub(super) struct Connector {
    host: String,
    port: u16,
    tls: SmtpTls,
    ca_certificate: Option<Certificate>,
    login: Option<Login>,
    timeout: Duration,
    tls_parameters: OnceCell<TlsParameters>,
}

impl Connector {
    pub(super) fn new(settings: &SmtpSettings) -> Result<Self, SettingsError> {
        let invalid_url =
            || SettingsError::invalid("smtp.url", "expected a URL such as smtp://host:25");
        let url = Url::parse(settings.url.expose()).map_err(|_| invalid_url())?;
        let tls = if url.scheme() == "smtps" {
            SmtpTls::Implicit
        } else {
            settings.tls
        };
        let login = Login::from_settings(settings, &url)?;
        let host = url.host_str().ok_or_else(invalid_url)?;
        let default_port = if tls == SmtpTls::Implicit {
            IMPLICIT_TLS_PORT
        } else {
            SMTP_PORT
        };
        let ca_certificate = match &settings.ca_file {
            Some(file) => Some(read_ca_certificate(file)?),
            None => None,
        };
        Ok(Self {
            // A URL has an IPv6 address in brackets.
            host: host.trim_matches(['[', ']']).into(),
            port: url.port().unwrap_or(default_port),
            tls,
            ca_certificate,
            login,
            timeout: settings.timeout,
            tls_parameters: OnceCell::new(),
        })
    }

    /// Builds an error that names the server, and says that no mail can be sent now.
    pub(super) fn unreachable(&self, problem: impl Display) -> SendError {
        SendError::unreachable(format_args!(
            "mail server {}:{}: {problem}",
            self.host, self.port
        ))
    }

    /// Connects and logs in. Every failure makes the server unreachable, even a refused login,
    /// since no single mail is the cause.
    pub(super) async fn connect(&self) -> Result<AsyncSmtpConnection, SendError> {
        let connection = with_timeout(self.timeout, self.connect_and_log_in()).await;
        connection.map_err(|error| self.unreachable(error))
    }

    async fn connect_and_log_in(&self) -> Result<AsyncSmtpConnection, SendError> {
        let mut connection = self
            .connect_with_tls()
            .await
            .map_err(|error| SendError::unreachable(describe_error(&error)))?;
        if let Some(login) = &self.login {
            if !connection.is_encrypted() && self.tls != SmtpTls::None {
                return Err(SendError::unreachable(
                    "it offers no TLS, and a password goes in clear only with smtp.tls = \"none\"",
                ));
            }
            login.log_in(&mut connection).await?;
        }
        Ok(connection)
    }

    /// Connects, and sets up TLS as far as `smtp.tls` asks for it.
    async fn connect_with_tls(&self) -> Result<AsyncSmtpConnection, Error> {
        let client_id = ClientId::default();
        let implicit_tls = if self.tls == SmtpTls::Implicit {
            Some(self.tls_parameters().await?)
        } else {
            None
        };
        let mut connection = self.open(&client_id, implicit_tls).await?;
        let wants_starttls = self.tls == SmtpTls::Starttls
            || (self.tls == SmtpTls::Opportunistic && connection.can_starttls());
        if wants_starttls {
            let parameters = self.tls_parameters().await?;
            match connection.starttls(parameters, &client_id).await {
                Err(_) if self.allows_clear_text() => {
                    connection = self.open(&client_id, None).await?
                }
                outcome => outcome?,
            }
        }
        Ok(connection)
    }

    /// Opens a connection, and exchanges greetings with the server.
    async fn open(
        &self,
        client_id: &ClientId,
        implicit_tls: Option<TlsParameters>,
    ) -> Result<AsyncSmtpConnection, Error> {
        let server = (self.host.as_str(), self.port);
        // The host's addresses are tried in turn, so each gets only a part of the time.
        let timeout_per_address = Some(self.timeout / 3);
        AsyncSmtpConnection::connect_tokio1(
            server,
            timeout_per_address,
            client_id,
            implicit_tls,
            None,
        )
        .await
    }

    /// Returns true if TLS is only opportunistic, and no other setting depends on it.
    fn allows_clear_text(&self) -> bool {
        self.tls == SmtpTls::Opportunistic && self.login.is_none() && self.ca_certificate.is_none()
    }

    async fn tls_parameters(&self) -> Result<TlsParameters, Error> {
        let build = || async {
            // An unverified certificate is no worse than clear text. Most local relays have a
            // certificate that cannot be verified, and that was issued for another name.
            let skips_verification = self.allows_clear_text();
            let mut builder = TlsParameters::builder(self.host.clone())
                .dangerous_accept_invalid_certs(skips_verification)
                .dangerous_accept_invalid_hostnames(skips_verification);
            if let Some(certificate) = &self.ca_certificate {
                builder = builder.add_root_certificate(certificate.clone());
            }
            builder.build_rustls()
        };
        self.tls_parameters.get_or_try_init(build).await.cloned()
    }
}

fn read_ca_certificate(file: &Path) -> Result<Certificate, SettingsError> {
    let invalid = |problem: &str| {
        SettingsError::invalid("smtp.ca_file", format!("{}: {problem}", file.display()))
    };
    let pem = std::fs::read(file).map_err(|error| invalid(&error.to_string()))?;
    let has_marker = pem
        .windows(PEM_MARKER.len())
        .any(|bytes| bytes == PEM_MARKER);
    match Certificate::from_pem(&pem) {
        Ok(certificate) if has_marker => Ok(certificate),
        _ => Err(invalid("it holds no PEM certificate")),
    }
}
