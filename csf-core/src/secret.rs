use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::fmt;

/// Text that is masked wherever it is printed or serialized, and wiped when dropped.
#[derive(Clone)]
pub struct Secret(SecretString);

impl Secret {
    /// What is shown in place of a secret.
    pub const MASK: &'static str = "********";

    /// Wraps `text`.
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into().into())
    }

    /// Returns the unmasked text.
    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::MASK)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(Self::MASK)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::new)
    }
}

/// A URL, or several separated by commas, whose credentials are masked wherever it is printed or
/// serialized.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub struct SecretUrl(Secret);

impl SecretUrl {
    /// Wraps `url`.
    pub fn new(url: impl Into<String>) -> Self {
        Self(Secret::new(url))
    }

    /// Returns the URL with its credentials.
    pub fn expose(&self) -> &str {
        self.0.expose().trim()
    }
}

/// What the other CSF crates need of [`SecretUrl`] beyond its public API.
pub trait SecretUrlExt {
    /// Returns the part before `://`, in lower case.
    fn scheme(&self) -> String;

    /// Returns the file that a `sqlite://` URL names, or `None` for any other URL.
    fn sqlite_path(&self) -> Option<&std::path::Path>;
}

impl SecretUrlExt for SecretUrl {
    fn scheme(&self) -> String {
        self.expose()
            .split_once("://")
            .map_or("", |(scheme, _)| scheme)
            .to_ascii_lowercase()
    }

    fn sqlite_path(&self) -> Option<&std::path::Path> {
        let (scheme, path) = self.expose().split_once("://")?;
        scheme
            .eq_ignore_ascii_case("sqlite")
            .then_some(path.as_ref())
    }
}

/// Writes one URL with its credentials masked. It does not parse the URL, because one that is too
/// broken to parse must be masked as well.
fn write_masked(f: &mut fmt::Formatter<'_>, url: &str) -> fmt::Result {
    let (scheme, rest) = url.find("://").map_or(("", url), |at| url.split_at(at + 3));
    f.write_str(scheme)?;
    let secret_start = secret_parameter_start(rest);
    let shown = secret_start.map_or(rest, |end| &rest[..end]);
    match shown.rsplit_once('@') {
        None => f.write_str(shown)?,
        Some((credentials, host)) => match credentials.split_once(':') {
            Some((user, _)) => write!(f, "{user}:{}@{host}", Secret::MASK)?,
            None if scheme.starts_with("postgres") => write!(f, "{credentials}@{host}")?,
            // NATS takes a token in the place of the user.
            None => write!(f, "{}@{host}", Secret::MASK)?,
        },
    }
    if secret_start.is_some() {
        f.write_str(Secret::MASK)?;
    }
    Ok(())
}

/// Returns where the value of the first secret query parameter starts.
fn secret_parameter_start(url: &str) -> Option<usize> {
    let url = url.to_ascii_lowercase();
    let value_start = |name: &str| Some(url.find(name)? + name.len());
    ["password=", "token=", "secret="]
        .into_iter()
        .filter_map(value_start)
        .min()
}

impl fmt::Display for SecretUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = self.expose();
        if self.sqlite_path().is_some() {
            return f.write_str(rest);
        }
        // A comma starts another URL only when a scheme follows; otherwise it may be part of a
        // password.
        let starts_url = |after: &str| {
            after
                .split_once("://")
                .is_some_and(|(scheme, _)| !scheme.contains([',', '@']))
        };
        while let Some((at, _)) = rest
            .match_indices(',')
            .find(|(at, _)| starts_url(&rest[at + 1..]))
        {
            write_masked(f, &rest[..at])?;
            f.write_str(",")?;
            rest = &rest[at + 1..];
        }
        write_masked(f, rest)
    }
}

impl fmt::Debug for SecretUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for SecretUrl {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_in_urls_are_masked() {
        for (url, shown) in [
            (
                "postgres://csf:hunter2@db/arch",
                "postgres://csf:********@db/arch",
            ),
            (
                "postgres://csf:h,u@n/t?er2@db/arch",
                "postgres://csf:********@db/arch",
            ),
            (
                "postgres://csf@db/arch?password=hun@ter2",
                "postgres://csf@db/arch?password=********",
            ),
            (
                "nats://hunter2@a:4222,nats://u:hunter2@b:4222",
                "nats://********@a:4222,nats://u:********@b:4222",
            ),
            ("csf:hunter2@db", "csf:********@db"),
            ("sqlite:///home/a@b/arch.db", "sqlite:///home/a@b/arch.db"),
        ] {
            assert_eq!(SecretUrl::new(url).to_string(), shown);
        }
    }
}
