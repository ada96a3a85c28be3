use std::error::Error;

/// The error of a library underneath, kept out of our signatures.
pub type Cause = Box<dyn Error + Send + Sync + 'static>;

/// What sort of thing went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or a steering table is wrong; an operator must mend it.
    Configuration,
    /// What the caller gave cannot be used.
    InvalidInput,
    /// What the caller named does not exist.
    NotFound,
    /// A server or file cannot be reached now.
    Unavailable,
    /// A queue, buffer or disk has no room.
    Full,
    /// The other side understood and said no.
    Refused,
    /// Stored data is damaged, or comes from a newer version.
    Unreadable,
}

/// What every CSF error can say of itself, so that any of them can be raised as an event.
pub trait Fault: Error + Send + Sync + 'static {
    /// What sort of thing went wrong.
    fn kind(&self) -> ErrorKind;

    /// Whether the same call may succeed later with nothing changed.
    fn is_retryable(&self) -> bool {
        matches!(self.kind(), ErrorKind::Unavailable | ErrorKind::Full)
    }

    /// The base message that reports this error.
    fn message_code(&self) -> u32 {
        3
    }

    /// The parameters for that message.
    fn message_params(&self) -> Vec<String>
    where
        Self: Sized,
    {
        vec![describe(self)]
    }
}

/// An error and its causes on one line: `cannot append to logs/mh.log: permission denied`.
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
