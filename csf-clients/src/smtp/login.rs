//! Logging in to the mail server, with a password or an OAuth 2.0 token.

use super::connection::{Connection, require_success};
use super::oauth::TokenSource;
use crate::error::SendError;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use csf_core::settings::SmtpSettings;
use csf_core::{Secret, SettingsError};
use percent_encoding::percent_decode_str;
use std::io;
use url::Url;

/// The code with which a server asks for the next part of a login.
const CHALLENGE: u16 = 334;

pub(super) struct Login {
    user: String,
    method: AuthMethod,
}

enum AuthMethod {
    Password(Secret),
    Token(Box<TokenSource>),
}

impl AuthMethod {
    async fn secret(&self) -> Result<Secret, SendError> {
        match self {
            Self::Password(password) => Ok(password.clone()),
            Self::Token(source) => source.token().await.map_err(|problem| {
                SendError::unreachable(format!("cannot get the token of smtp.oauth2: {problem}"))
            }),
        }
    }
}

impl Login {
    /// Reads the login from the settings, or else from the URL. Returns `None` if there is none.
    pub(super) fn from_settings(
        settings: &SmtpSettings,
        url: &Url,
    ) -> Result<Option<Self>, SettingsError> {
        let user = match &settings.user {
            Some(user) => Some(user.clone()),
            None if url.username().is_empty() => None,
            None => Some(decode(url.username())),
        };
        let password = match settings.password()? {
            Some(password) => Some(password),
            None => url.password().map(decode).map(Secret::new),
        };
        match (user, password, &settings.oauth2) {
            (None, None, None) => Ok(None),
            (Some(user), Some(password), None) => {
                let method = AuthMethod::Password(password);
                Ok(Some(Self { user, method }))
            }
            (Some(user), None, Some(oauth2)) => {
                let method = AuthMethod::Token(Box::new(TokenSource::new(oauth2, settings)?));
                Ok(Some(Self { user, method }))
            }
            _ => Err(SettingsError::invalid(
                "smtp.user",
                "goes together with smtp.password, or else with smtp.oauth2",
            )),
        }
    }

    pub(super) async fn log_in(&self, connection: &mut Connection) -> Result<(), SendError> {
        let secret = self.method.secret().await?;
        let result = match &self.method {
            AuthMethod::Password(_) => self.send_password(connection, secret.expose()).await,
            AuthMethod::Token(_) => self.send_token(connection, secret.expose()).await,
        };
        let Err(error) = result else {
            return Ok(());
        };
        if let AuthMethod::Token(source) = &self.method {
            source.invalidate().await;
        }
        let user = &self.user;
        Err(SendError::unreachable(format!(
            "cannot log in as {user}: {error}"
        )))
    }

    async fn send_password(&self, connection: &mut Connection, password: &str) -> io::Result<()> {
        let user = &self.user;
        if connection.offers("AUTH", Some("PLAIN")) {
            let credentials = BASE64.encode(format!("\0{user}\0{password}"));
            return connection
                .require(&format!("AUTH PLAIN {credentials}"))
                .await
                .map(drop);
        }
        if !connection.offers("AUTH", Some("LOGIN")) {
            return Err(io::Error::other(
                "the server offers neither PLAIN nor LOGIN",
            ));
        }
        let mut reply = connection.command("AUTH LOGIN").await?;
        for answer in [user, password] {
            if reply.code == CHALLENGE {
                reply = connection.command(&BASE64.encode(answer)).await?;
            }
        }
        require_success(reply).map(drop)
    }

    async fn send_token(&self, connection: &mut Connection, token: &str) -> io::Result<()> {
        if !connection.offers("AUTH", Some("XOAUTH2")) {
            return Err(io::Error::other("the server does not offer XOAUTH2"));
        }
        let credentials =
            BASE64.encode(format!("user={}\x01auth=Bearer {token}\x01\x01", self.user));
        let reply = connection
            .command(&format!("AUTH XOAUTH2 {credentials}"))
            .await?;
        if reply.code != CHALLENGE {
            return require_success(reply).map(drop);
        }
        // XOAUTH2 refuses a token by sending a challenge, which an empty line ends.
        let _ = connection.command("").await;
        Err(io::Error::other("the server refuses the token"))
    }
}

fn decode(url_part: &str) -> String {
    percent_decode_str(url_part)
        .decode_utf8_lossy()
        .into_owned()
}
