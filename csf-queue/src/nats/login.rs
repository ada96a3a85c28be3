//! The login to NATS. Its files are read again for each connection, so that a change to them needs
//! no restart.

use async_nats::{Auth, ServerAddr};
use csf_core::Cause;
use csf_core::settings::QueueSettings;
use nkeys::KeyPair;
use percent_encoding::percent_decode_str;
use std::path::Path;

/// Reads the login from the settings, or else from the servers' URLs.
///
/// `nonce` is the challenge that the server wants signed with the key in a credentials file.
pub(super) fn read(
    settings: &QueueSettings,
    servers: &[ServerAddr],
    nonce: &[u8],
) -> Result<Auth, Cause> {
    let user = match &settings.user {
        Some(user) => Some(user.clone()),
        None => servers.iter().find_map(ServerAddr::username).map(decode),
    };
    let password = match settings.password()? {
        Some(password) => Some(password.expose().to_owned()),
        None => servers.iter().find_map(ServerAddr::password).map(decode),
    };
    let mut login = Auth::new();
    match (user, password) {
        (Some(user), Some(password)) => {
            login.username = Some(user);
            login.password = Some(password);
        }
        // In a URL, a user name without a password is a token.
        (Some(token), None) if settings.user.is_none() => login.token = Some(token),
        (None, None) => {}
        _ => return Err("queue.user and queue.password go together".into()),
    }
    if let Some(token) = settings.token()? {
        login.token = Some(token.expose().into());
    }
    if let Some(file) = &settings.credentials_file {
        add_credentials(&mut login, file, nonce)?;
    }
    Ok(login)
}

fn decode(url_part: &str) -> String {
    percent_decode_str(url_part)
        .decode_utf8_lossy()
        .into_owned()
}

/// Adds the JWT and the signed nonce from a credentials file. The file's first block is the user's
/// JWT, and its second block is the seed of the user's key.
fn add_credentials(login: &mut Auth, file: &Path, nonce: &[u8]) -> Result<(), Cause> {
    let text = std::fs::read_to_string(file)
        .map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    let invalid = || format!("{} is not a NATS credentials file", file.display());
    let [jwt, seed, ..] = blocks(&text)[..] else {
        return Err(invalid().into());
    };
    let key = KeyPair::from_seed(seed).map_err(|_| invalid())?;
    login.jwt = Some(jwt.into());
    login.signature = Some(key.sign(nonce).map_err(|_| invalid())?);
    Ok(())
}

/// Returns each line that stands between a `-----BEGIN …-----` line and another such marker.
fn blocks(text: &str) -> Vec<&str> {
    let is_marker = |line: &str| line.ends_with("---") && line.contains(' ');
    let lines: Vec<&str> = text.lines().map(str::trim).collect();
    let mut blocks = Vec::new();
    for window in lines.windows(3) {
        if let [begin, content, end] = *window
            && is_marker(begin)
            && begin.contains("BEGIN")
            && is_marker(end)
        {
            blocks.push(content);
        }
    }
    blocks
}
