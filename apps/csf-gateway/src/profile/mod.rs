//! A service's profile, as it is written.

mod params;
mod read;

pub(crate) use params::Params;
pub(crate) use read::{Profiles, decode};

use crate::Hook;
use std::time::Duration;

/// What is wrong, and on which line.
#[derive(Debug)]
pub(crate) struct ProfileError(pub(crate) u32, pub(crate) String);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Type {
    Send,
    Receive,
    Request,
}

impl Type {
    const NAMES: [(Self, &str); 3] = [
        (Self::Send, "SEND"),
        (Self::Receive, "RECV"),
        (Self::Request, "RPRQ"),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }
}

pub(crate) struct Profile {
    pub(crate) name: String,
    pub(crate) kind: Type,
    /// With its line.
    pub(crate) target: (u32, String),
    pub(crate) params: Params,
    pub(crate) arguments: Vec<String>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) reread_after_calls: Option<u32>,
    pub(crate) reread_after: Option<Duration>,
    pub(crate) log_level: u32,
    pub(crate) log_file: Option<String>,
    pub(crate) utils: Vec<Util>,
    /// The whole element.
    pub(crate) text: String,
}

/// One plugin of a profile.
pub(crate) struct Util {
    pub(crate) line: u32,
    pub(crate) name: String,
    pub(crate) params: Params,
    /// Each with its line.
    pub(crate) methods: Vec<(Hook, u32, String)>,
}
