//! Logging in to the mail server, with a password or an OAuth 2.0 token.

use super::oauth::TokenSource;
use super::reply::describe_error;
use crate::error::SendError;
use csf_core::settings::SmtpSettings;
use csf_core::{Secret, SettingsError};
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::AsyncSmtpConnection;
use percent_encoding::percent_decode_str;
use url::Url;

pub(super) struct Login {
    user: String,
    method: AuthMethod,
}

enum AuthMethod {
    Password(Secret),
    Token(Box<TokenSource>),
}

impl AuthMethod {
    fn mechanisms(&self) -> &'static [Mechanism] {
        match self {
            Self::Password(_) => &[Mechanism::Plain, Mechanism::Login],
            Self::Token(_) => &[Mechanism::Xoauth2],
        }
    }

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

    pub(super) async fn log_in(
        &self,
        connection: &mut AsyncSmtpConnection,
    ) -> Result<(), SendError> {
        let secret = self.method.secret().await?;
        let credentials = Credentials::new(self.user.clone(), secret.expose().into());
        let mechanisms = self.method.mechanisms();
        let Err(error) = connection.auth(mechanisms, &credentials).await else {
            return Ok(());
        };
        let mut problem = describe_error(&error);
        if let AuthMethod::Token(source) = &self.method {
            source.invalidate().await;
            // XOAUTH2 refuses a token by sending a challenge, which lettre reports as a fault of
            // the server.
            if problem.contains("challenge") {
                problem = "the server refuses the token".into();
            }
        }
        let user = &self.user;
        Err(SendError::unreachable(format!(
            "cannot log in as {user}: {problem}"
        )))
    }
}

fn decode(url_part: &str) -> String {
    percent_decode_str(url_part)
        .decode_utf8_lossy()
        .into_owned()
}
