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
    /// The payload, after the plugins.
    pub payload: Vec<u8>,
}

/// How a request has ended: a code, of which 0 is success, and perhaps a reply.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Completion {
    code: i32,
    /// Empty is none, since a message cannot tell the two apart.
    pub(crate) reply: Vec<u8>,
    /// What a command wrote to its standard error.
    pub(crate) remark: String,
}

impl Completion {
    /// With this code, and no reply.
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

    /// Its code.
    pub fn code(&self) -> i32 {
        self.code
    }

    /// Its reply, unless that is empty.
    pub fn reply(&self) -> Option<&[u8]> {
        Some(self.reply.as_slice()).filter(|reply| !reply.is_empty())
    }
}

/// Its code, with the words of a command that has failed.
impl std::fmt::Display for Completion {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "completion code {}{}{}",
            self.code,
            if self.remark.is_empty() { "" } else { ": " },
            self.remark
        )
    }
}

pub(crate) type Handler =
    Arc<dyn Fn(Request) -> BoxFuture<'static, Result<Completion, Cause>> + Send + Sync>;

/// A panic is a failure of that one request.
pub(crate) fn guarded<F>(handler: impl Fn(Request) -> F + Send + Sync + 'static) -> Handler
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
