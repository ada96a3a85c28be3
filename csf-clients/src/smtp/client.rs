//! The conversation with the mail server.
//!
//! It drives lettre's connection and not its transport, whose time-out does not fire on a stalled
//! server, whose pool bounds only idle connections, and whose errors do not say which step failed.

use super::Mail;
use super::oauth::TokenSource;
use crate::error::{SendError, within};
use csf_core::internal::lock;
use csf_core::settings::{SmtpSettings, SmtpTls};
use csf_core::{Secret, SettingsError, describe};
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::{AsyncSmtpConnection, Certificate, TlsParameters};
use lettre::transport::smtp::extension::{ClientId, Extension, MailParameter};
use lettre::transport::smtp::response::{Response, Severity};
use lettre::transport::smtp::{Error, commands};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use tokio::sync::{OnceCell, Semaphore};

/// For all lanes together.
const MOST_CONNECTIONS: usize = 128;
const LONGEST_IDLE: Duration = Duration::from_secs(20);

/// A server may scan a mail for minutes before it confirms, and giving up sooner would send it
/// twice. RFC 5321 asks for ten, which this gives with the default time-out.
const TIMEOUTS_FOR_DATA: u32 = 20;

enum Proof {
    Password(Secret),
    Token(Box<TokenSource>),
}

/// A mail server, with the connections to it that are open.
pub struct Smtp {
    host: String,
    port: u16,
    tls: SmtpTls,
    authority: Option<Certificate>,
    login: Option<(String, Proof)>,
    timeout: Duration,
    connections: usize,
    tls_parameters: OnceCell<TlsParameters>,
    idle: Mutex<Vec<(Instant, AsyncSmtpConnection)>>,
    turns: Semaphore,
}

impl Smtp {
    /// Checks the settings. It does not connect yet.
    pub fn new(settings: &SmtpSettings) -> Result<Self, SettingsError> {
        let invalid =
            || SettingsError::invalid("smtp.url", "expected a URL such as smtp://host:25");
        let url = url::Url::parse(settings.url.expose()).map_err(|_| invalid())?;
        let tls = if url.scheme() == "smtps" {
            SmtpTls::Implicit
        } else {
            settings.tls
        };
        let decoded = |text| {
            percent_encoding::percent_decode_str(text)
                .decode_utf8_lossy()
                .into_owned()
        };
        let user = settings
            .user
            .clone()
            .or_else(|| Some(decoded(url.username())).filter(|user| !user.is_empty()));
        let password = settings
            .password()?
            .or_else(|| url.password().map(decoded).map(Secret::new));
        let login = match (user, password, &settings.oauth2) {
            (None, None, None) => None,
            (Some(user), Some(password), None) => Some((user, Proof::Password(password))),
            (Some(user), None, Some(oauth2)) => Some((
                user,
                Proof::Token(TokenSource::new(oauth2, settings)?.into()),
            )),
            _ => {
                return Err(SettingsError::invalid(
                    "smtp.user",
                    "goes together with smtp.password, or else with smtp.oauth2",
                ));
            }
        };
        let authority = settings.ca_file.as_ref().map(|file| {
            let invalid = |problem: String| {
                SettingsError::invalid("smtp.ca_file", format!("{}: {problem}", file.display()))
            };
            let pem = std::fs::read(file).map_err(|error| invalid(error.to_string()))?;
            let certificate = Certificate::from_pem(&pem)
                .ok()
                .filter(|_| pem.windows(17).any(|at| at == b"BEGIN CERTIFICATE"));
            certificate.ok_or_else(|| invalid("it holds no PEM certificate".into()))
        });
        Ok(Self {
            host: url
                .host_str()
                .ok_or_else(invalid)?
                .trim_matches(['[', ']'])
                .into(),
            port: url
                .port()
                .unwrap_or(if tls == SmtpTls::Implicit { 465 } else { 25 }),
            tls,
            authority: authority.transpose()?,
            login,
            timeout: settings.timeout,
            connections: settings.connections.into(),
            tls_parameters: OnceCell::new(),
            idle: Mutex::default(),
            turns: Semaphore::new(MOST_CONNECTIONS),
        })
    }

    /// Gives the server's reply to the final dot, which alone means delivered.
    pub async fn send(&self, mail: &Mail) -> Result<String, SendError> {
        let (from, to, data) = (mail.from.parsed()?, mail.to.parsed()?, mail.data()?);
        let _turn = self.turns.acquire().await;
        let start = async |connection: &mut AsyncSmtpConnection| {
            let needs_utf8 = !data.is_ascii();
            if needs_utf8
                && !connection
                    .server_info()
                    .supports_feature(Extension::SmtpUtfEight)
            {
                return Err(SendError::permanent(
                    "the mail server takes no addresses outside ASCII",
                ));
            }
            let options = needs_utf8
                .then_some(MailParameter::SmtpUtfEight)
                .into_iter()
                .collect();
            self.step(
                connection.command(commands::Mail::new(Some(from.clone()), options)),
                Severity::PositiveCompletion,
            )
            .await
        };
        // The server may have closed an idle connection, or have a limit on the mails in one.
        let mut reused = self.take_idle();
        if let Some(connection) = &mut reused
            && start(connection).await.is_err()
        {
            reused = None;
        }
        let mut connection = match reused {
            Some(connection) => connection,
            None => {
                let mut connection = self.connect().await?;
                start(&mut connection).await?;
                connection
            }
        };
        let rest = async {
            self.step(
                connection.command(commands::Rcpt::new(to, Vec::new())),
                Severity::PositiveCompletion,
            )
            .await?;
            self.step(
                connection.command(commands::Data),
                Severity::PositiveIntermediate,
            )
            .await?;
            self.step_within(
                self.timeout * TIMEOUTS_FOR_DATA,
                connection.message(&data),
                Severity::PositiveCompletion,
            )
            .await
        };
        let reply = rest.await?;
        let mut idle = lock(&self.idle);
        if idle.len() < self.connections {
            idle.push((Instant::now(), connection));
        }
        Ok(reply)
    }

    /// How many mails one caller should send at the same time.
    pub fn connections(&self) -> usize {
        self.connections
    }

    /// The longest that one mail can take: a wait for a free connection, a stale connection, a new
    /// one, and the mail itself.
    pub fn max_send_time(&self) -> Duration {
        self.timeout * (4 + TIMEOUTS_FOR_DATA)
    }

    /// Connects and logs in, and sends nothing.
    pub async fn probe(&self) -> Result<(), SendError> {
        let _ = tokio::time::timeout(self.timeout, self.connect().await?.quit()).await;
        Ok(())
    }

    fn take_idle(&self) -> Option<AsyncSmtpConnection> {
        let mut idle = lock(&self.idle);
        idle.retain(|(since, _)| since.elapsed() < LONGEST_IDLE);
        idle.pop().map(|(_, connection)| connection)
    }

    async fn step(
        &self,
        exchange: impl Future<Output = Result<Response, Error>>,
        expected: Severity,
    ) -> Result<String, SendError> {
        self.step_within(self.timeout, exchange, expected).await
    }

    async fn step_within(
        &self,
        limit: Duration,
        exchange: impl Future<Output = Result<Response, Error>>,
        expected: Severity,
    ) -> Result<String, SendError> {
        let answer = within(limit, async { Ok(exchange.await) }).await;
        match answer.map_err(|late| self.unreachable(late))? {
            Ok(response) if response.code().severity == expected => Ok(reply(&response)),
            Ok(response) => {
                Err(self.unreachable(format_args!("it answers out of turn: {}", reply(&response))))
            }
            Err(error) => Err(match error.status().map(u16::from) {
                None if is_unreadable_reply(&error) => SendError::temporary(format_args!(
                    "the reply cannot be read: {}",
                    refusal(&error)
                )),
                // The server is closing, or wants a login or TLS, which is the operator's to mend.
                None | Some(421 | 530 | 534 | 535 | 538) => self.unreachable(refusal(&error)),
                Some(500..) => SendError::permanent(refusal(&error)),
                Some(_) => SendError::temporary(refusal(&error)),
            }),
        }
    }

    fn unreachable(&self, problem: impl std::fmt::Display) -> SendError {
        SendError::unreachable(format_args!(
            "mail server {}:{}: {problem}",
            self.host, self.port
        ))
    }

    /// Whatever fails here, a login included, is no fault of any one mail.
    async fn connect(&self) -> Result<AsyncSmtpConnection, SendError> {
        let failed = |error: Error| SendError::unreachable(refusal(&error));
        let connect = async {
            let (server, hello) = ((self.host.as_str(), self.port), ClientId::default());
            let implicit = if self.tls == SmtpTls::Implicit {
                Some(self.tls_parameters().await.map_err(failed)?)
            } else {
                None
            };
            // The limit is for each of the host's addresses in turn.
            let greet = |tls| {
                AsyncSmtpConnection::connect_tokio1(
                    server,
                    Some(self.timeout / 3),
                    &hello,
                    tls,
                    None,
                )
            };
            let mut connection = greet(implicit).await.map_err(failed)?;
            if self.tls == SmtpTls::Starttls
                || self.tls == SmtpTls::Opportunistic && connection.can_starttls()
            {
                match connection
                    .starttls(self.tls_parameters().await.map_err(failed)?, &hello)
                    .await
                {
                    Err(_) if self.clear_text_would_do() => {
                        connection = greet(None).await.map_err(failed)?
                    }
                    outcome => outcome.map_err(failed)?,
                }
            }
            if let Some((user, proof)) = &self.login {
                if !connection.is_encrypted() && self.tls != SmtpTls::None {
                    return Err(SendError::unreachable(
                        "it offers no TLS, and a password goes in clear only with smtp.tls = \"none\"",
                    ));
                }
                log_in(&mut connection, user, proof).await?;
            }
            Ok(connection)
        };
        within(self.timeout, connect)
            .await
            .map_err(|failure| self.unreachable(failure))
    }

    fn clear_text_would_do(&self) -> bool {
        self.tls == SmtpTls::Opportunistic && self.login.is_none() && self.authority.is_none()
    }

    async fn tls_parameters(&self) -> Result<TlsParameters, Error> {
        let build = || async {
            // An unverified certificate is no worse than clear text. Most local relays have one,
            // for another name.
            let is_unverified = self.clear_text_would_do();
            let builder = TlsParameters::builder(self.host.clone())
                .dangerous_accept_invalid_certs(is_unverified)
                .dangerous_accept_invalid_hostnames(is_unverified);
            self.authority
                .iter()
                .cloned()
                .fold(builder, |builder, root| builder.add_root_certificate(root))
                .build_rustls()
        };
        self.tls_parameters.get_or_try_init(build).await.cloned()
    }
}

async fn log_in(
    connection: &mut AsyncSmtpConnection,
    user: &str,
    proof: &Proof,
) -> Result<(), SendError> {
    let no_token = |problem| {
        SendError::unreachable(format_args!(
            "cannot get the token of smtp.oauth2: {problem}"
        ))
    };
    let (mechanisms, secret): (&[_], _) = match proof {
        Proof::Password(password) => (&[Mechanism::Plain, Mechanism::Login], password.clone()),
        Proof::Token(source) => (
            &[Mechanism::Xoauth2],
            source.token().await.map_err(no_token)?,
        ),
    };
    let Err(error) = connection
        .auth(
            mechanisms,
            &Credentials::new(user.into(), secret.expose().into()),
        )
        .await
    else {
        return Ok(());
    };
    let mut words = refusal(&error);
    if let Proof::Token(source) = proof {
        source.forget().await;
        // XOAUTH2 refuses by a challenge, which lettre takes for a fault of the server.
        words = if words.contains("challenge") {
            "the server refuses the token".into()
        } else {
            words
        };
    }
    Err(SendError::unreachable(format_args!(
        "cannot log in as {user}: {words}"
    )))
}

/// lettre reads no code such as 571, and no text but UTF-8. The server is there, so the other
/// recipients must go on.
fn is_unreadable_reply(error: &Error) -> bool {
    let words = describe(error);
    error.is_response() && !words.contains("incomplete") || words.contains("UTF-8")
}

fn reply(response: &Response) -> String {
    format!(
        "{} {}",
        response.code(),
        response.message().collect::<Vec<_>>().join(" ")
    )
}

/// The server's own words, if it said any.
fn refusal(error: &Error) -> String {
    match (error.status(), std::error::Error::source(error)) {
        (Some(code), Some(words)) => format!("{code} {words}"),
        _ if describe(error).contains("InvalidContentType") => {
            "it speaks no TLS on this port; see smtp.url and smtp.tls".into()
        }
        _ => describe(error)
            .replace("internal client error", "see smtp.tls")
            .replace(
                "CaUsedAsEndEntity",
                "it is an authority's; the server needs one with CA:FALSE",
            ),
    }
}
