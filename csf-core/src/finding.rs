use serde::Serialize;
use std::fmt;

/// How much a [`Finding`] matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FindingLevel {
    /// Something will not work.
    Error,
    /// Something works, but probably not as intended.
    Warning,
}

/// A problem with an installation, and how to fix it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Finding {
    level: FindingLevel,
    message: String,
}

impl Finding {
    /// Creates a finding about something that will not work.
    pub fn error(message: impl Into<String>) -> Self {
        Self {
            level: FindingLevel::Error,
            message: message.into(),
        }
    }

    /// Creates a finding about something that works, but probably not as intended.
    pub fn warning(message: impl Into<String>) -> Self {
        Self {
            level: FindingLevel::Warning,
            message: message.into(),
        }
    }

    /// Returns how much the finding matters.
    pub fn level(&self) -> FindingLevel {
        self.level
    }

    /// Returns the text that says what is wrong and how to fix it.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = match self.level {
            FindingLevel::Error => "error",
            FindingLevel::Warning => "warning",
        };
        write!(f, "{level}: {}", crate::text::one_line(&self.message))
    }
}
