//! Our login at NATS. Its files are read again for each connection, so that a change needs no
//! restart.

use async_nats::{Auth, ServerAddr};
use csf_core::Cause;
use csf_core::settings::QueueSettings;
use std::path::Path;

/// `nonce` is what the server wants signed with the key of a credentials file.
pub(super) fn read(
    settings: &QueueSettings,
    servers: &[ServerAddr],
    nonce: &[u8],
) -> Result<Auth, Cause> {
    let decoded = |text: &str| {
        percent_encoding::percent_decode_str(text)
            .decode_utf8_lossy()
            .into_owned()
    };
    let user = settings
        .user
        .clone()
        .or_else(|| servers.iter().find_map(ServerAddr::username).map(decoded));
    let password = settings
        .password()?
        .map(|password| password.expose().to_owned());
    let password = password.or_else(|| servers.iter().find_map(ServerAddr::password).map(decoded));
    let mut login = Auth::new();
    match (user, password) {
        (Some(user), Some(password)) => {
            login.username = Some(user);
            login.password = Some(password);
        }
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

/// The file has the user's JWT and then the key, each on the line after a `-----BEGIN …-----`.
fn add_credentials(login: &mut Auth, file: &Path, nonce: &[u8]) -> Result<(), Cause> {
    let text = std::fs::read_to_string(file)
        .map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    let lines: Vec<&str> = text.lines().map(str::trim).collect();
    let is_marker =
        |line: &str| line.contains("---") && line.ends_with("---") && line.contains(' ');
    let is_block =
        |lines: &&[&str]| is_marker(lines[0]) && lines[0].contains("BEGIN") && is_marker(lines[2]);
    let mut values = lines.windows(3).filter(is_block).map(|lines| lines[1]);
    let invalid = || format!("{} is not a NATS credentials file", file.display());
    let jwt = values.next().ok_or_else(invalid)?;
    let key = values
        .next()
        .and_then(|seed| nkeys::KeyPair::from_seed(seed).ok())
        .ok_or_else(invalid)?;
    login.jwt = Some(jwt.into());
    login.signature = Some(key.sign(nonce).map_err(|_| invalid())?);
    Ok(())
}
