//! Severities and classes: a number, or a name that the tables resolve.

use csf_core::internal::text::whole_number;
use serde::{Deserialize, Serialize};
use std::fmt;

/// A severity or a class, as the application gave it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Level {
    Code(u32),
    Name(Box<str>),
}

/// A borrowed [`Level`]. This is the form that is stored in a frame.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum LevelRef<'a> {
    Code(u32),
    Name(&'a str),
}

impl Level {
    /// Reads a whole number as a code, and any other text as a name.
    pub(crate) fn parse(text: &str) -> Self {
        match LevelRef::parse(text) {
            LevelRef::Code(code) => Self::Code(code),
            LevelRef::Name(name) => Self::Name(name.into()),
        }
    }

    /// Returns the length of the name, or 0 for a code.
    #[inline]
    pub(crate) fn name_bytes(&self) -> usize {
        match self {
            Self::Code(_) => 0,
            Self::Name(name) => name.len(),
        }
    }

    #[inline]
    pub(crate) fn borrowed(&self) -> LevelRef<'_> {
        match self {
            Self::Code(code) => LevelRef::Code(*code),
            Self::Name(name) => LevelRef::Name(name),
        }
    }
}

impl<'a> LevelRef<'a> {
    pub(crate) fn parse(text: &'a str) -> Self {
        match whole_number(text) {
            Some(code) => Self::Code(code),
            None => Self::Name(text.trim()),
        }
    }
}

/// The names of the severities from 1 to 4 in a new installation's tables.
pub(crate) const STANDARD_SEVERITIES: [&str; 4] = ["Trace", "Information", "Warning", "Critical"];

/// Returns the number of the standard severity that another tool's name stands for.
pub(crate) fn severity_of_alias(name: &str) -> Option<u32> {
    const ALIASES: [&[&str]; 4] = [
        &["debug"],
        &["notice", "info", "informational"],
        &["warn"],
        &["emerg", "alert", "crit", "fatal", "severe", "error", "err"],
    ];
    let has_name = |aliases: &[&str]| aliases.iter().any(|alias| alias.eq_ignore_ascii_case(name));
    let (code, _) = (1..).zip(ALIASES).find(|(_, aliases)| has_name(aliases))?;
    Some(code)
}

macro_rules! level_type {
    ($(#[$doc:meta])* $name:ident { $($constant:ident = $code:literal),* }) => {
        $(#[$doc])*
        ///
        /// Create one from a number, or from a name in any letter case. The gate checks a number
        /// faster than a name.
        #[derive(Debug, Clone, PartialEq, Eq, Hash)]
        pub struct $name(pub(crate) Level);

        impl $name {
            $(
                #[doc = concat!("The number ", $code, ", as in a new installation's tables.")]
                pub const $constant: Self = Self(Level::Code($code));
            )*
        }

        impl From<u32> for $name {
            #[inline]
            fn from(code: u32) -> Self {
                Self(Level::Code(code))
            }
        }

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                Self(Level::parse(text))
            }
        }

        impl From<&Self> for $name {
            #[inline]
            fn from(level: &Self) -> Self {
                level.clone()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match &self.0 {
                    Level::Code(code) => code.fmt(f),
                    Level::Name(name) => name.fmt(f),
                }
            }
        }
    };
}

level_type! {
    /// How serious an event is.
    Severity { TRACE = 1, INFORMATION = 2, WARNING = 3, CRITICAL = 4 }
}

level_type! {
    /// What an event is about, such as one application or one part of the business.
    Class { ARCHITECTURE = 1, INTERFACES = 2, COMMONSERVICES = 3, DATABASE = 4 }
}
