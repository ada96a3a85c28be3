//! Severities and classes: a number, or a name that the tables resolve.

use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Level {
    Code(u32),
    Name(Box<str>),
}

/// A [`Level`] as it stands in a frame.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum LevelRef<'a> {
    Code(u32),
    Name(&'a str),
}

impl Level {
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
        csf_core::internal::text::whole_number(text).map_or(Self::Name(text.trim()), Self::Code)
    }
}

macro_rules! level_type {
    ($(#[$doc:meta])* $name:ident { $($constant:ident = $code:literal),* }) => {
        $(#[$doc])*
        ///
        /// It is made from a number or from a name in any letter case. A number is the cheaper to
        /// test.
        #[derive(Debug, Clone, PartialEq, Eq, Hash)]
        pub struct $name(pub(crate) Level);

        impl $name {
            $(
                #[doc = concat!("Number ", $code, " of a new installation.")]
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
                Self(match LevelRef::parse(text) {
                    LevelRef::Code(code) => Level::Code(code),
                    LevelRef::Name(name) => Level::Name(name.into()),
                })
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
    /// The team that an event concerns.
    Class { ARCHITECTURE = 1, INTERFACES = 2, COMMONSERVICES = 3, DATABASE = 4 }
}
