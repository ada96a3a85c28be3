//! Handlers, which are the application's own functions that answer requests.

use csf_core::Cause;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

/// What a handler is given.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Request {
    /// The name of the service.
    pub service: String,
    /// The payload, after the plugins have processed it.
    pub payload: Vec<u8>,
}

/// The result of a request: a completion code, where 0 means success, and an optional reply.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Completion {
    code: i32,
    /// An empty reply counts as no reply, since a message cannot tell the two apart.
    pub(crate) reply: Vec<u8>,
    /// What a failed command wrote to its standard error.
    pub(crate) stderr: String,
}

impl Completion {
    /// Creates a completion with this code and no reply.
    pub fn new(code: i32) -> Self {
        Self {
            code,
            ..Self::default()
        }
    }

    /// Adds a reply.
    #[must_use]
    pub fn with_reply(self, reply: impl Into<Vec<u8>>) -> Self {
        Self {
            reply: reply.into(),
            ..self
        }
    }

    /// Returns the completion code.
    pub fn code(&self) -> i32 {
        self.code
    }

    /// Returns the reply, or `None` if it is empty.
    pub fn reply(&self) -> Option<&[u8]> {
        if self.reply.is_empty() {
            None
        } else {
            Some(&self.reply)
        }
    }
}

/// Shows the code, followed by the error output of a command that has failed.
impl std::fmt::Display for Completion {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "completion code {}", self.code)?;
        if !self.stderr.is_empty() {
            write!(f, ": {}", self.stderr)?;
        }
        Ok(())
    }
}

pub(crate) type Handler =
    Arc<dyn Fn(Request) -> BoxFuture<'static, Result<Completion, Cause>> + Send + Sync>;

/// Wraps a handler so that a panic in it fails only the current request.
pub(crate) fn catch_panics<F>(handler: impl Fn(Request) -> F + Send + Sync + 'static) -> Handler
where
    F: Future<Output = Result<Completion, Cause>> + Send + 'static,
{
    let handler = Arc::new(handler);
    Arc::new(move |request| {
        let handler = handler.clone();
        let work = AssertUnwindSafe(async move { handler(request).await });
        work.catch_unwind()
            .map(|outcome| outcome.unwrap_or_else(|_| Err("the handler panicked".into())))
            .boxed()
    })
}
