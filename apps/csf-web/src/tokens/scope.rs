//! The permissions of a token.

use crate::WebError;
use csf_core::internal::text::same_name;
use serde::Serialize;

/// What a token may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Scope {
    /// Raise events.
    Raise,
    /// See what became of an event, and see the jobs.
    Read,
    /// Look codes up.
    Decode,
    /// Read profiles and values, with passwords masked.
    Params,
    /// Read profiles and values, with passwords in clear.
    Secrets,
    /// See, pause, resume and remove jobs.
    Jobs,
    /// Report the runs of jobs by the ping routes.
    Ping,
}

impl Scope {
    const ALL: [Self; 7] = [
        Self::Raise,
        Self::Read,
        Self::Decode,
        Self::Params,
        Self::Secrets,
        Self::Jobs,
        Self::Ping,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Raise => "raise",
            Self::Read => "read",
            Self::Decode => "decode",
            Self::Params => "params",
            Self::Secrets => "secrets",
            Self::Jobs => "jobs",
            Self::Ping => "ping",
        }
    }
}

impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}

impl std::str::FromStr for Scope {
    type Err = WebError;

    fn from_str(text: &str) -> Result<Self, WebError> {
        Self::ALL
            .into_iter()
            .find(|scope| same_name(scope.name(), text))
            .ok_or_else(|| {
                WebError::invalid(
                    "a scope is one of raise, read, decode, params, secrets, jobs, ping",
                )
            })
    }
}
