//! A service's profile, as `services.xml` describes it.

mod element;
mod encoding;
mod params;
mod read;

pub(crate) use encoding::decode;
pub(crate) use params::Params;
pub(crate) use read::Profiles;

use crate::hook::Hook;
use csf_core::internal::text::same_name;
use std::time::Duration;
use unicode_normalization::UnicodeNormalization;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// A mistake in the file of the profiles.
#[derive(Debug)]
pub(crate) struct ProfileError {
    pub(crate) line: u32,
    pub(crate) problem: String,
}

impl ProfileError {
    pub(crate) fn new(line: u32, problem: impl Into<String>) -> Self {
        Self {
            line,
            problem: problem.into(),
        }
    }
}

/// The `<Type>` of a service, which says in which direction its payloads travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ServiceType {
    Send,
    Receive,
    Request,
}

impl ServiceType {
    /// Returns the name that a profile uses for this type.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Send => "SEND",
            Self::Receive => "RECV",
            Self::Request => "RPRQ",
        }
    }

    fn from_name(name: &str) -> Option<Self> {
        [Self::Send, Self::Receive, Self::Request]
            .into_iter()
            .find(|service_type| same_name(service_type.name(), name))
    }
}

/// One `<Service>` element.
pub(crate) struct Profile {
    pub(crate) name: String,
    pub(crate) service_type: ServiceType,
    pub(crate) target_line: u32,
    pub(crate) target: String,
    /// The parameters of the target.
    pub(crate) params: Params,
    /// The arguments of a target that is a command.
    pub(crate) arguments: Vec<String>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) reload_after_calls: Option<u32>,
    pub(crate) reload_after: Option<Duration>,
    pub(crate) log_level: u32,
    pub(crate) log_file: Option<String>,
    pub(crate) utils: Vec<Util>,
    /// The source text of the whole element.
    pub(crate) xml: String,
}

impl Profile {
    /// Returns the time limit for a target or a handler to finish. Waiting for a message on a queue
    /// has a different default.
    pub(crate) fn call_timeout(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }
}

/// One `<Util>` element, which configures a plugin.
pub(crate) struct Util {
    pub(crate) line: u32,
    pub(crate) name: String,
    pub(crate) params: Params,
    pub(crate) methods: Vec<Method>,
}

/// One `<Method>` element, which names what a plugin does at a hook.
pub(crate) struct Method {
    pub(crate) hook: Hook,
    pub(crate) line: u32,
    pub(crate) name: String,
}

/// Returns what all spellings of a service's name have in common, whatever their letter case and
/// their Unicode form.
pub(crate) fn name_key(name: &str) -> String {
    name.trim().to_lowercase().nfc().collect()
}
