//! Opening a connection to the mail server, with TLS and a login where the settings ask for them.

use super::connection::{Connection, require_success};
use super::login::Login;
use crate::error::{SendError, with_timeout};
use crate::tls::{TlsClient, TlsFiles};
use csf_core::SettingsError;
use csf_core::settings::{SmtpSettings, SmtpTls};
use std::fmt::Display;
use std::io;
use std::net::IpAddr;
use std::time::Duration;
use tokio::net::TcpStream;
use url::Url;

const SMTP_PORT: u16 = 25;
const IMPLICIT_TLS_PORT: u16 = 465;

pub(super) struct Connector {
    host: String,
    port: u16,
    tls: SmtpTls,
    tls_client: TlsClient,
    /// Whether TLS is only opportunistic, and no other setting depends on it.
    allows_clear_text: bool,
    /// If this is `None`, we greet with our address.
    helo_name: Option<String>,
    login: Option<Login>,
    timeout: Duration,
}

/// Returns true for a host name in ASCII, or an address in brackets.
fn is_helo_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-.[]:".contains(&byte);
    (1..=255).contains(&name.len()) && name.bytes().all(is_plain)
}

/// Strict servers refuse a name with no domain.
fn full_host_name() -> Option<String> {
    let name = hostname::get().ok()?.into_string().ok()?;
    let has_domain = name.trim_matches('.').contains('.') && name.parse::<IpAddr>().is_err();
    (has_domain && is_helo_name(&name)).then_some(name)
}

fn address_literal(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => format!("[{address}]"),
        IpAddr::V6(address) => format!("[IPv6:{address}]"),
    }
}

/// Replaces the TLS library's wording with a remedy where one is known.
fn describe_error(error: &io::Error) -> String {
    let description = error.to_string();
    if description.contains("InvalidContentType") {
        return "it speaks no TLS on this port; see smtp.url and smtp.tls".into();
    }
    description.replace(
        "CaUsedAsEndEntity",
        "it is an authority's; the server needs one with CA:FALSE",
    )
}

impl Connector {
    pub(super) fn new(settings: &SmtpSettings) -> Result<Self, SettingsError> {
        let invalid_url =
            || SettingsError::invalid("smtp.url", "expected a URL such as smtp://host:25");
        let url = Url::parse(settings.url.expose()).map_err(|_| invalid_url())?;
        let host = url.host_str().ok_or_else(invalid_url)?;
        let tls = if url.scheme() == "smtps" {
            SmtpTls::Implicit
        } else {
            settings.tls
        };
        let default_port = if tls == SmtpTls::Implicit {
            IMPLICIT_TLS_PORT
        } else {
            SMTP_PORT
        };
        if !settings.helo_name.as_deref().is_none_or(is_helo_name) {
            return Err(SettingsError::invalid(
                "smtp.helo_name",
                "expected a host name such as csf.example.com",
            ));
        }
        let login = Login::from_settings(settings, &url)?;
        let allows_clear_text =
            tls == SmtpTls::Opportunistic && login.is_none() && settings.ca_file.is_none();
        // Most local relays have a certificate that cannot be verified, and that is for another
        // name.
        let tls_client = if allows_clear_text {
            TlsClient::unverified(host)
        } else {
            TlsClient::new(
                host,
                &TlsFiles {
                    ca_file: settings.ca_file.clone(),
                    ..TlsFiles::default()
                },
            )
        };
        Ok(Self {
            // A URL has an IPv6 address in brackets.
            host: host.trim_matches(['[', ']']).into(),
            port: url.port().unwrap_or(default_port),
            tls,
            tls_client: tls_client.map_err(|setting| setting.in_section("smtp"))?,
            allows_clear_text,
            helo_name: settings.helo_name.clone().or_else(full_host_name),
            login,
            timeout: settings.timeout,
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
    pub(super) async fn connect(&self) -> Result<Connection, SendError> {
        let connection = with_timeout(self.timeout, self.connect_and_log_in()).await;
        connection.map_err(|error| self.unreachable(error))
    }

    async fn connect_and_log_in(&self) -> Result<Connection, SendError> {
        let connection = self.connect_with_tls().await;
        let mut connection =
            connection.map_err(|error| SendError::unreachable(describe_error(&error)))?;
        if let Some(login) = &self.login {
            if !connection.is_encrypted && self.tls != SmtpTls::None {
                return Err(SendError::unreachable(
                    "it offers no TLS, and a password goes in clear only with smtp.tls = \"none\"",
                ));
            }
            login.log_in(&mut connection).await?;
        }
        Ok(connection)
    }

    /// Connects, and sets up TLS as far as `smtp.tls` asks for it.
    async fn connect_with_tls(&self) -> io::Result<Connection> {
        let (mut connection, name) = self.open().await?;
        let is_offered = connection.offers("STARTTLS", None);
        match self.tls {
            SmtpTls::Starttls if !is_offered => Err(io::Error::other(
                "STARTTLS is not supported by it; see smtp.tls",
            )),
            SmtpTls::Starttls | SmtpTls::Opportunistic if is_offered => {
                let upgrade = async {
                    connection.require("STARTTLS").await?;
                    connection.encrypt(&self.tls_client).await?;
                    connection.greet(&name).await
                };
                match upgrade.await {
                    Ok(()) => Ok(connection),
                    Err(_) if self.allows_clear_text => {
                        self.open().await.map(|(connection, _)| connection)
                    }
                    Err(error) => Err(error),
                }
            }
            _ => Ok(connection),
        }
    }

    /// Opens a connection and exchanges greetings. It also returns the name that we greeted with.
    async fn open(&self) -> io::Result<(Connection, String)> {
        let stream = self.connect_to_any_address().await?;
        stream.set_nodelay(true)?;
        let name = match &self.helo_name {
            Some(name) => name.clone(),
            None => address_literal(stream.local_addr()?.ip()),
        };
        let mut connection = Connection::new(stream);
        if self.tls == SmtpTls::Implicit {
            connection.encrypt(&self.tls_client).await?;
        }
        require_success(connection.read_reply().await?)?;
        connection.greet(&name).await?;
        Ok((connection, name))
    }

    async fn connect_to_any_address(&self) -> io::Result<TcpStream> {
        let mut last_error = io::Error::other("it has no address");
        for address in tokio::net::lookup_host((self.host.as_str(), self.port)).await? {
            // The addresses are tried in turn, so each gets only a part of the time.
            match tokio::time::timeout(self.timeout / 3, TcpStream::connect(address)).await {
                Ok(Ok(stream)) => return Ok(stream),
                Ok(Err(error)) => last_error = error,
                Err(_) => last_error = io::Error::other("the connection timed out"),
            }
        }
        Err(last_error)
    }
}
