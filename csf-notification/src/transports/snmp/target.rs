//! The settings of an SNMP destination, which is a name under `snmp.targets`, or an address for v2c
//! traps.

use crate::failure::Failure;
use async_snmp::{Auth, AuthProtocol, PrivProtocol, UsmConfig};
use csf_core::internal::{FromSettings, NamedFiles};
use csf_core::settings::{SnmpSettings, SnmpTarget, SnmpVersion};
use csf_core::{Secret, Settings, SettingsError};
use std::collections::HashMap;
use std::net::{Ipv6Addr, SocketAddr};
use std::path::PathBuf;

#[derive(Clone)]
pub(super) struct Target {
    /// The host and the port.
    pub(super) address: String,
    pub(super) auth: Auth,
    pub(super) is_v3: bool,
    pub(super) is_inform: bool,
    /// The most bytes that the version and its security put around a PDU.
    pub(super) envelope: usize,
}

impl Target {
    fn v2c(address: String, community: &Secret, is_inform: bool) -> Self {
        let auth = Auth::v2c(community.expose());
        let envelope = 11 + community.expose().len();
        Self {
            address,
            auth,
            is_v3: false,
            is_inform,
            envelope,
        }
    }

    fn named(name: &str, section: &SnmpTarget, community: &Secret) -> Result<Self, SettingsError> {
        let invalid = |key: &str, problem: &str| {
            SettingsError::invalid(format!("snmp.targets.{name}.{key}"), problem)
        };
        let address = with_port(&section.address)
            .ok_or_else(|| invalid("address", "expected host, host:port or [v6]:port"))?;
        if section.version != SnmpVersion::V3 {
            if section.user.is_some() {
                return Err(invalid("user", "has no use unless version is \"v3\""));
            }
            return Ok(Self::v2c(
                address,
                section.community()?.as_ref().unwrap_or(community),
                section.inform,
            ));
        }
        let user = section
            .user
            .as_deref()
            .filter(|user| (1..=32).contains(&user.len()));
        let user = user.ok_or_else(|| invalid("user", "v3 needs a user of 1 to 32 bytes"))?;
        let password = |key, secret: Option<Secret>| {
            secret
                .filter(|secret| secret.expose().len() >= 8)
                .ok_or_else(|| invalid(key, "v3 needs one of 8 bytes or more"))
        };
        let hash: AuthProtocol = (section
            .auth_protocol
            .as_deref()
            .unwrap_or("SHA-256")
            .parse())
        .map_err(|_| {
            invalid(
                "auth_protocol",
                "expected MD5, SHA, SHA-224, SHA-256, SHA-384 or SHA-512",
            )
        })?;
        let cipher = match section
            .priv_protocol
            .as_deref()
            .unwrap_or("AES")
            .to_uppercase()
            .replace('-', "")
            .as_str()
        {
            "AES" | "AES128" => PrivProtocol::Aes128,
            // As Net-SNMP extends the key.
            "AES192" => PrivProtocol::Aes192Blumenthal,
            "AES256" => PrivProtocol::Aes256Blumenthal,
            _ => {
                return Err(invalid(
                    "priv_protocol",
                    "expected AES-128, AES-192 or AES-256",
                ));
            }
        };
        let auth = password("auth_password", section.auth_password()?)?;
        let privacy = password("priv_password", section.priv_password()?)?;
        let usm = UsmConfig::new(user.to_owned()).auth_priv(
            hash,
            auth.expose(),
            cipher,
            privacy.expose(),
        );
        let usm = usm.map_err(|error| invalid("auth_protocol", &error.to_string()))?;
        // The header, two engine ids of up to 32 bytes, a digest of up to 48, the salt, and their
        // tags.
        Ok(Self {
            address,
            auth: usm.into(),
            is_v3: true,
            is_inform: section.inform,
            envelope: 190 + user.len(),
        })
    }
}

pub(super) struct Targets {
    named: HashMap<String, Target>,
    community: Secret,
}

impl FromSettings for Targets {
    fn files(settings: &Settings) -> Vec<PathBuf> {
        settings.snmp.files()
    }

    fn from_settings(settings: &Settings) -> Result<Self, SettingsError> {
        Self::new(&settings.snmp)
    }
}

impl Targets {
    fn new(settings: &SnmpSettings) -> Result<Self, SettingsError> {
        let community = settings.community()?;
        let named = settings
            .targets
            .iter()
            .map(|(name, section)| Ok((name.clone(), Target::named(name, section, &community)?)));
        Ok(Self {
            named: named.collect::<Result<_, SettingsError>>()?,
            community,
        })
    }

    pub(super) fn get(&self, destination: &str) -> Result<Target, Failure> {
        let plain = || Some(Target::v2c(with_port(destination)?, &self.community, false));
        self.named
            .get(&destination.to_lowercase())
            .cloned()
            .or_else(plain)
            .ok_or_else(|| {
                Failure::permanent(format_args!(
                    "{destination:?} is not host, host:port, [v6]:port or a name under snmp.targets"
                ))
            })
    }
}

/// Nothing tells a trap's sender that it chose wrongly, and receivers listen on IPv4 alone unless
/// they are told otherwise.
pub(super) fn prefer_ipv4(addresses: impl Iterator<Item = SocketAddr>) -> Option<SocketAddr> {
    addresses.min_by_key(SocketAddr::is_ipv6)
}

/// Returns `host:port`, with the default trap port if the address has none.
pub fn with_port(address: &str) -> Option<String> {
    const TRAP_PORT: u16 = 162;
    let address = address.trim();
    if let Ok(ip) = address
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
        .unwrap_or(address)
        .parse::<Ipv6Addr>()
    {
        return Some(format!("[{ip}]:{TRAP_PORT}"));
    }
    if let Ok(socket) = address.parse::<SocketAddr>() {
        return (socket.port() > 0).then(|| socket.to_string());
    }
    let (host, port) = match address.split_once(':') {
        Some((host, port)) => (host, port.parse().ok()?),
        None => (address, TRAP_PORT),
    };
    let is_name = host
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    (is_name && (1..=253).contains(&host.len()) && port > 0).then(|| format!("{host}:{port}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_host_with_both_kinds_of_address_gets_its_traps_by_ipv4() {
        let addresses =
            ["[::1]:162", "127.0.0.1:162", "127.0.0.2:162"].map(|address| address.parse().unwrap());
        assert_eq!(
            [3, 1].map(|count| super::prefer_ipv4(addresses.into_iter().take(count))),
            [Some(addresses[1]), Some(addresses[0])]
        );
    }

    #[test]
    fn addresses_get_the_trap_port() {
        for (given, address) in [
            ("nms", "nms:162"),
            ("nms:1162", "nms:1162"),
            ("::1", "[::1]:162"),
            ("[::1]", "[::1]:162"),
            ("[::1]:9", "[::1]:9"),
        ] {
            assert_eq!(super::with_port(given).as_deref(), Some(address));
        }
        assert_eq!(
            ["", "a b", "nms:0", "nms:99999", "udp://nms", ":162"].map(super::with_port),
            [const { None }; 6]
        );
    }
}
