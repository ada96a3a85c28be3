//! The SMTP commands that send a mail, and the pool of connections that they use.
//!
//! The client uses lettre's connection and not lettre's transport. That transport's timeout does
//! not fire on a stalled server, its pool limits only idle connections, and its errors do not say
//! which step failed.

use super::connector::Connector;
use super::reply::{describe_error, describe_reply, is_unreadable_reply};
use super::{Mail, Mailbox};
use crate::error::{SendError, with_timeout};
use csf_core::SettingsError;
use csf_core::internal::lock;
use csf_core::settings::SmtpSettings;
use lettre::Address;
use lettre::transport::smtp::client::AsyncSmtpConnection;
use lettre::transport::smtp::extension::{Extension, MailParameter};
use lettre::transport::smtp::response::{Response, Severity};
use lettre::transport::smtp::{Error, commands};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

/// The limit on the connections that are sending, for all lanes together.
const MAX_CONNECTIONS: usize = 128;
const MAX_IDLE_TIME: Duration = Duration::from_secs(20);

/// The server has this many times `smtp.timeout` to confirm a mail's data.
///
/// A server may scan a mail for minutes before it confirms, and giving up sooner would send the
/// mail twice. RFC 5321 asks for ten minutes, which this factor gives with the default timeout.
const DATA_TIMEOUT_FACTOR: u32 = 20;

/// A client of one mail server, with its open connections.
pub struct Smtp {
    connector: Connector,
    default_sender: Mailbox,
    timeout: Duration,
    /// The value of `smtp.connections`, which also limits the number of idle connections.
    connections: usize,
    idle: Mutex<Vec<IdleConnection>>,
    /// Enforces [`MAX_CONNECTIONS`].
    permits: Semaphore,
}

struct IdleConnection {
    since: Instant,
    connection: AsyncSmtpConnection,
}

impl Smtp {
    /// Checks the settings, and creates a client. It does not connect yet.
    ///
    /// # Errors
    ///
    /// Fails if `smtp.url` is not a URL with a host, if the login settings are incomplete or
    /// contradict each other, or if a secret or `smtp.ca_file` cannot be read.
    pub fn new(settings: &SmtpSettings) -> Result<Self, SettingsError> {
        Ok(Self {
            connector: Connector::new(settings)?,
            default_sender: Mailbox::default_sender(settings)?,
            timeout: settings.timeout,
            connections: settings.connections.into(),
            idle: Mutex::default(),
            permits: Semaphore::new(MAX_CONNECTIONS),
        })
    }

    /// Returns the sender for a mail that has none of its own.
    pub fn default_sender(&self) -> &Mailbox {
        &self.default_sender
    }

    /// Sends a mail, and returns the server's reply to the end of its data. Only that reply means
    /// that the mail is delivered.
    ///
    /// # Errors
    ///
    /// The [kind](SendError::kind) of the error is:
    ///
    /// - `Permanent` if an address cannot be used, or the server refuses the mail with a 5xx code.
    /// - `Temporary` if the server refuses the mail with a 4xx code, or its reply cannot be read.
    /// - `Unreachable` if connecting, TLS or the login fails, or if the server times out, is
    ///   closing, sends an unexpected reply, or demands a login or TLS.
    pub async fn send(&self, mail: &Mail) -> Result<String, SendError> {
        let from = mail.from.parse_address()?;
        let to = mail.to.parse_address()?;
        let data = mail.encode()?;
        let needs_utf8 = !data.is_ascii();
        let _permit = self.permits.acquire().await;
        let mut connection = self.begin_mail(&from, needs_utf8).await?;

        let recipient = connection.command(commands::Rcpt::new(to, Vec::new()));
        self.expect_reply(recipient, Severity::PositiveCompletion, self.timeout)
            .await?;
        let data_start = connection.command(commands::Data);
        self.expect_reply(data_start, Severity::PositiveIntermediate, self.timeout)
            .await?;
        let data_timeout = self.timeout * DATA_TIMEOUT_FACTOR;
        let content = connection.message(&data);
        let reply = self
            .expect_reply(content, Severity::PositiveCompletion, data_timeout)
            .await?;

        self.keep_idle(connection);
        Ok(reply)
    }

    /// Returns how many mails one caller should send at the same time.
    pub fn connections(&self) -> usize {
        self.connections
    }

    /// Returns the longest time that one mail can take. That covers waiting for a free connection,
    /// trying a stale connection, opening a new one, and sending the mail.
    pub fn max_send_time(&self) -> Duration {
        self.timeout * (4 + DATA_TIMEOUT_FACTOR)
    }

    /// Connects and logs in, but sends no mail.
    ///
    /// # Errors
    ///
    /// Returns an error of the kind `Unreachable` if connecting, TLS or the login fails or times
    /// out.
    pub async fn probe(&self) -> Result<(), SendError> {
        let mut connection = self.connector.connect().await?;
        let _ = tokio::time::timeout(self.timeout, connection.quit()).await;
        Ok(())
    }

    /// Returns a connection on which the server has accepted `MAIL FROM`.
    async fn begin_mail(
        &self,
        from: &Address,
        needs_utf8: bool,
    ) -> Result<AsyncSmtpConnection, SendError> {
        // A failure on an idle connection is not final. The server may have closed the connection,
        // or may limit the number of mails on one connection.
        if let Some(mut connection) = self.take_idle() {
            let outcome = self.mail_from(&mut connection, from, needs_utf8).await;
            if outcome.is_ok() {
                return Ok(connection);
            }
        }
        let mut connection = self.connector.connect().await?;
        self.mail_from(&mut connection, from, needs_utf8).await?;
        Ok(connection)
    }

    async fn mail_from(
        &self,
        connection: &mut AsyncSmtpConnection,
        from: &Address,
        needs_utf8: bool,
    ) -> Result<(), SendError> {
        let mut parameters = Vec::new();
        if needs_utf8 {
            let server = connection.server_info();
            if !server.supports_feature(Extension::SmtpUtfEight) {
                let problem = "the mail server takes no addresses outside ASCII";
                return Err(SendError::permanent(problem));
            }
            parameters.push(MailParameter::SmtpUtfEight);
        }
        let sender = connection.command(commands::Mail::new(Some(from.clone()), parameters));
        self.expect_reply(sender, Severity::PositiveCompletion, self.timeout)
            .await?;
        Ok(())
    }

    fn take_idle(&self) -> Option<AsyncSmtpConnection> {
        let mut idle = lock(&self.idle);
        idle.retain(|entry| entry.since.elapsed() < MAX_IDLE_TIME);
        idle.pop().map(|entry| entry.connection)
    }

    /// Keeps a connection for the next mail, unless enough connections are idle already.
    fn keep_idle(&self, connection: AsyncSmtpConnection) {
        let mut idle = lock(&self.idle);
        if idle.len() < self.connections {
            idle.push(IdleConnection {
                since: Instant::now(),
                connection,
            });
        }
    }

    /// Runs one command, and returns the server's reply if that has the expected severity.
    async fn expect_reply(
        &self,
        command: impl Future<Output = Result<Response, Error>>,
        expected: Severity,
        timeout: Duration,
    ) -> Result<String, SendError> {
        match with_timeout(timeout, async { Ok(command.await) }).await {
            Ok(Ok(response)) if response.code().severity == expected => {
                Ok(describe_reply(&response))
            }
            Ok(Ok(response)) => {
                let problem = format!("it answers out of turn: {}", describe_reply(&response));
                Err(self.connector.unreachable(problem))
            }
            Ok(Err(error)) => Err(self.classify(&error)),
            Err(timed_out) => Err(self.connector.unreachable(timed_out)),
        }
    }

    /// Decides whether a failed command concerns only this mail, and whether a retry can help.
    fn classify(&self, error: &Error) -> SendError {
        let description = describe_error(error);
        match error.status().map(u16::from) {
            // The server is reachable, so the mails to other recipients must go on.
            None if is_unreadable_reply(error) => {
                SendError::temporary(format!("the reply cannot be read: {description}"))
            }
            // The connection is broken, the server is closing, or the server demands a login or
            // TLS, which the operator must set up.
            None | Some(421 | 530 | 534 | 535 | 538) => self.connector.unreachable(description),
            Some(500..) => SendError::permanent(description),
            Some(_) => SendError::temporary(description),
        }
    }
}
