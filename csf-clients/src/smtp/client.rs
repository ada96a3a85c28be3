//! The SMTP commands that send a mail, and the pool of connections that they use.

use super::connection::Connection;
use super::connector::Connector;
use super::reply::{Reply, Step};
use super::{Mail, Mailbox};
use crate::error::{SendError, SendErrorKind, with_timeout};
use csf_core::internal::{FromSettings, NamedFiles, Reloading, lock};
use csf_core::{Settings, SettingsError};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

/// The limit on the connections that are sending, for all lanes together.
const MAX_CONNECTIONS: usize = 128;
const MAX_IDLE_TIME: Duration = Duration::from_secs(20);
const QUIT_TIMEOUT: Duration = Duration::from_secs(1);

/// The server has this many times `smtp.timeout` to confirm a mail's data.
///
/// A server may scan a mail for minutes before it confirms, and giving up sooner would send the
/// mail twice. RFC 5321 asks for ten minutes, which this factor gives with the default timeout.
const DATA_TIMEOUT_FACTOR: u32 = 20;

/// A client of the mail server in `[smtp]`. It follows changes to that section and to its files.
pub struct Smtp {
    server: Reloading<Server>,
    /// Enforces [`MAX_CONNECTIONS`].
    permits: Semaphore,
}

/// One version of the settings, with the connections that were opened by it.
struct Server {
    connector: Connector,
    default_sender: Mailbox,
    timeout: Duration,
    /// The value of `smtp.connections`, which also limits the number of idle connections.
    connections: usize,
    interval: Duration,
    pool: Mutex<Pool>,
}

#[derive(Default)]
struct Pool {
    /// Each idle connection, with the time since which it is idle.
    idle: Vec<(Instant, Connection)>,
    is_being_swept: bool,
}

impl FromSettings for Server {
    fn files(settings: &Settings) -> Vec<PathBuf> {
        settings.smtp.files()
    }

    fn from_settings(Settings { smtp, .. }: &Settings) -> Result<Self, SettingsError> {
        Ok(Self {
            connector: Connector::new(smtp)?,
            default_sender: Mailbox::default_sender(smtp)?,
            timeout: smtp.timeout,
            connections: smtp.connections.into(),
            interval: smtp
                .rate
                .as_ref()
                .map(|rate| rate.interval())
                .unwrap_or_default(),
            pool: Mutex::default(),
        })
    }
}

impl Smtp {
    /// Checks the settings, and creates a client. It does not connect yet.
    ///
    /// # Errors
    ///
    /// Fails if a value of `[smtp]` is wrong, if the login settings are incomplete or contradict
    /// each other, or if a secret or `smtp.ca_file` cannot be read.
    pub fn new(settings: &Settings) -> Result<Self, SettingsError> {
        Ok(Self {
            server: Reloading::new(settings)?,
            permits: Semaphore::new(MAX_CONNECTIONS),
        })
    }

    /// Returns the sender for a mail that has none of its own.
    pub fn default_sender(&self) -> Mailbox {
        self.server.get().default_sender.clone()
    }

    /// Sends a mail, and returns the server's reply to the end of its data. Only that reply means
    /// that the mail is delivered.
    ///
    /// # Errors
    ///
    /// The [kind](SendError::kind) of the error says whether the mail or the server is at fault.
    pub async fn send(&self, mail: &Mail) -> Result<String, SendError> {
        let from = mail.from.address_to_send()?;
        let to = mail.to.address_to_send()?;
        let data = mail.encode(&from, &to)?;
        let _permit = self.permits.acquire().await;
        let server = self.server.get();
        let mut connection = server.begin_mail(&from, !data.is_ascii()).await?;

        let recipient = format!("RCPT TO:<{to}>");
        server
            .expect(
                connection.command(&recipient),
                Step::Recipient,
                2,
                server.timeout,
            )
            .await?;
        server
            .expect(connection.command("DATA"), Step::Content, 3, server.timeout)
            .await?;
        let data_timeout = server.timeout * DATA_TIMEOUT_FACTOR;
        let reply = server
            .expect(connection.content(&data), Step::Content, 2, data_timeout)
            .await?;

        server.keep_idle(connection);
        Ok(reply.to_string())
    }

    /// Returns how many mails one caller should send at the same time.
    pub fn connections(&self) -> usize {
        self.server.get().connections
    }

    /// Returns the time that `smtp.rate` puts between two mails.
    pub fn interval(&self) -> Duration {
        self.server.get().interval
    }

    /// Returns the longest time that one mail can take. That covers waiting for a free connection,
    /// trying a stale connection, opening a new one, and sending the mail.
    pub fn max_send_time(&self) -> Duration {
        self.server.get().timeout * (4 + DATA_TIMEOUT_FACTOR)
    }

    /// Connects and logs in, but sends no mail.
    ///
    /// # Errors
    ///
    /// Returns an error of the kind `Unreachable` if connecting, TLS or the login fails or times
    /// out.
    pub async fn probe(&self) -> Result<(), SendError> {
        let connection = self.server.get().connector.connect().await?;
        let _ = tokio::time::timeout(QUIT_TIMEOUT, connection.quit()).await;
        Ok(())
    }

    /// Ends the idle connections, and gives the server a second to answer.
    pub async fn close(&self) {
        let idle = std::mem::take(&mut lock(&self.server.get().pool).idle);
        let quit_all = async {
            for (_, connection) in idle {
                connection.quit().await;
            }
        };
        let _ = tokio::time::timeout(QUIT_TIMEOUT, quit_all).await;
    }
}

impl Server {
    /// Returns a connection on which the server has accepted `MAIL FROM`.
    async fn begin_mail(&self, from: &str, needs_utf8: bool) -> Result<Connection, SendError> {
        // A failure on an idle connection is not final. The server may have closed the connection,
        // or may limit the number of mails on one connection.
        let idle = lock(&self.pool).idle.pop();
        if let Some((_, mut connection)) = idle
            && self
                .mail_from(&mut connection, from, needs_utf8)
                .await
                .is_ok()
        {
            return Ok(connection);
        }
        let mut connection = self.connector.connect().await?;
        self.mail_from(&mut connection, from, needs_utf8).await?;
        Ok(connection)
    }

    async fn mail_from(
        &self,
        connection: &mut Connection,
        from: &str,
        needs_utf8: bool,
    ) -> Result<Reply, SendError> {
        if needs_utf8 && !connection.offers("SMTPUTF8", None) {
            return Err(SendError::permanent(
                "the mail server takes no addresses outside ASCII",
            ));
        }
        let parameter = if needs_utf8 { " SMTPUTF8" } else { "" };
        let command = format!("MAIL FROM:<{from}>{parameter}");
        self.expect(connection.command(&command), Step::Sender, 2, self.timeout)
            .await
    }

    /// Keeps a connection for the next mail, unless enough connections are idle already.
    fn keep_idle(self: &Arc<Self>, connection: Connection) {
        let mut pool = lock(&self.pool);
        if pool.idle.len() < self.connections {
            pool.idle.push((Instant::now(), connection));
        }
        if !std::mem::replace(&mut pool.is_being_swept, true) {
            tokio::spawn(sweep(Arc::downgrade(self)));
        }
    }

    /// Runs one command, and returns the server's reply if its code has the expected first digit.
    async fn expect(
        &self,
        command: impl Future<Output = std::io::Result<Reply>>,
        step: Step,
        first_digit: u16,
        timeout: Duration,
    ) -> Result<Reply, SendError> {
        let answer = with_timeout(timeout, async {
            command.await.map_err(SendError::unreachable)
        });
        let reply = answer
            .await
            .map_err(|error| self.connector.unreachable(error))?;
        if reply.code / 100 == first_digit {
            return Ok(reply);
        }
        Err(match reply.error_kind(step) {
            _ if reply.code < 400 => self
                .connector
                .unreachable(format_args!("it answers out of turn: {reply}")),
            SendErrorKind::Unreachable => self.connector.unreachable(reply),
            kind => SendError::new(kind, reply),
        })
    }
}

/// Ends the connections that have been idle for long, before the server takes them for lost.
async fn sweep(server: Weak<Server>) {
    loop {
        tokio::time::sleep(MAX_IDLE_TIME / 4).await;
        let Some(server) = server.upgrade() else {
            return;
        };
        let mut pool = lock(&server.pool);
        pool.idle
            .retain(|(since, _)| since.elapsed() < MAX_IDLE_TIME);
        pool.is_being_swept = !pool.idle.is_empty();
        if !pool.is_being_swept {
            return;
        }
    }
}
