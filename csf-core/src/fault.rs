use std::error::Error;

/// The error of an underlying library, boxed so that the library stays out of our signatures.
pub type Cause = Box<dyn Error + Send + Sync + 'static>;

/// The category of an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or a configuration table is wrong, and an operator must fix it.
    Configuration,
    /// The caller's input cannot be used.
    InvalidInput,
    /// What the caller named does not exist.
    NotFound,
    /// A server or file cannot be reached now.
    Unavailable,
    /// A queue, buffer or disk has no room.
    Full,
    /// The other side understood the request and refused it.
    Refused,
    /// Stored data is damaged, or comes from a newer version.
    Unreadable,
}

/// Implemented by every CSF error, so that any of them can be raised as an event.
pub trait Fault: Error + Send + Sync + 'static {
    /// Returns the category of the error.
    fn kind(&self) -> ErrorKind;

    /// Returns true if the same call may succeed later with nothing changed.
    fn is_retryable(&self) -> bool {
        matches!(self.kind(), ErrorKind::Unavailable | ErrorKind::Full)
    }

    /// Returns the code of the built-in message that reports this error.
    fn message_code(&self) -> u32 {
        3
    }

    /// Returns the parameters for the message that [`message_code`](Self::message_code) names.
    fn message_params(&self) -> Vec<String>
    where
        Self: Sized,
    {
        vec![describe(self)]
    }
}

/// Formats an error and its causes on one line: `cannot append to logs/mh.log: permission denied`.
pub fn describe(error: &dyn Error) -> String {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        // Some libraries print their cause and also return it.
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}
