//! The points of a call at which plugins run.

use csf_core::Cause;

/// The point of a call at which a plugin runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hook {
    /// Runs on a payload that is about to be sent.
    PreSend,
    /// Runs on a payload as it was sent. The result is discarded.
    PostSend,
    /// Runs on a payload as it has arrived.
    PreRcv,
    /// Runs on the result of `PreRcv`, before the caller gets the payload.
    PostRcv,
}

impl std::fmt::Display for Hook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Debug::fmt(self, f)
    }
}

/// Parses the name of a hook, in any letter case.
impl std::str::FromStr for Hook {
    type Err = Cause;

    fn from_str(text: &str) -> Result<Self, Cause> {
        for hook in [Self::PreSend, Self::PostSend, Self::PreRcv, Self::PostRcv] {
            if hook.to_string().eq_ignore_ascii_case(text) {
                return Ok(hook);
            }
        }
        Err("a hook is one of PreSend, PostSend, PreRcv, PostRcv".into())
    }
}
