//! The error type of this crate.

use crate::hook::Hook;
use csf_core::{Cause, ErrorKind, Fault, SettingsError};
use std::path::PathBuf;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum GatewayError {
    #[error("cannot read {}; see gateway.profiles", file.display())]
    #[non_exhaustive]
    NoProfiles {
        file: PathBuf,
        source: std::io::Error,
    },
    #[error("{}, line {line}: {problem}", file.display())]
    #[non_exhaustive]
    Profile {
        file: PathBuf,
        line: u32,
        problem: String,
    },
    #[error("{} has no service {name}", file.display())]
    #[non_exhaustive]
    UnknownService { file: PathBuf, name: String },
    #[error("service {service} cannot {operation}: {reason}")]
    #[non_exhaustive]
    Unfit {
        service: String,
        operation: &'static str,
        reason: String,
    },
    #[error(
        "a payload of service {service} is larger than the limit of {limit_mib} MiB; \
         see gateway.max_payload_mib"
    )]
    #[non_exhaustive]
    TooLarge { service: String, limit_mib: u16 },
    #[error("service {service}: {method} of plugin {plugin} has failed at {hook}")]
    #[non_exhaustive]
    Plugin {
        service: String,
        plugin: String,
        method: String,
        hook: Hook,
        source: Cause,
    },
    /// After a time-out or a lost connection, the payload may have arrived all the same.
    #[error("service {service} has failed at {target}")]
    #[non_exhaustive]
    Target {
        service: String,
        target: String,
        kind: ErrorKind,
        source: Cause,
    },
    #[error("what was received is kept in {}", file.display())]
    #[non_exhaustive]
    Kept { file: PathBuf, source: Box<Self> },
    #[error("the gateway's threads cannot work: {problem}")]
    #[non_exhaustive]
    Internal { problem: String },
    #[error(transparent)]
    Settings(#[from] SettingsError),
}

impl Fault for GatewayError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::NoProfiles { .. }
            | Self::Profile { .. }
            | Self::Unfit { .. }
            | Self::Settings(_) => ErrorKind::Configuration,
            Self::UnknownService { .. } => ErrorKind::NotFound,
            Self::TooLarge { .. } | Self::Plugin { .. } => ErrorKind::InvalidInput,
            Self::Target { kind, .. } => *kind,
            Self::Kept { source, .. } => source.kind(),
            Self::Internal { .. } => ErrorKind::Unavailable,
        }
    }
}
