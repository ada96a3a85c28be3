use super::{MessageHandler, Outcome};
use crate::{Event, MessageHandlingError};
use csf_core::Settings;
use std::sync::{Arc, mpsc};
use tokio::runtime::Runtime;

/// A [`MessageHandler`] for a program with no async runtime. It has a thread of its own, which
/// clones share.
///
/// Dropping the last clone flushes and disconnects; call [`close`](Self::close) to learn whether
/// that worked.
///
/// ```no_run
/// use csf_message_handling::{BlockingHandler, Event, Settings, Severity};
///
/// let events = BlockingHandler::connect(&Settings::load()?)?;
/// events.raise(Event::new(1, Severity::CRITICAL, "INTERFACES").param("the nightly load"))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct BlockingHandler(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    handler: MessageHandler,
    background: Background,
}

/// A runtime that can be waited for and dropped from anywhere, also from within another.
#[derive(Debug)]
struct Background(Option<Runtime>);

impl Background {
    fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, MessageHandlingError>> + Send + 'static,
    ) -> Result<T, MessageHandlingError> {
        let (done, outcome) = mpsc::sync_channel(1);
        self.0
            .as_ref()
            .ok_or(MessageHandlingError::Closed)?
            .spawn(async move { _ = done.send(work.await) });
        outcome.recv().map_err(|_| MessageHandlingError::Closed)?
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0
            .take()
            .into_iter()
            .for_each(Runtime::shutdown_background);
    }
}

impl BlockingHandler {
    /// As [`MessageHandler::connect`].
    pub fn connect(settings: &Settings) -> Result<Self, MessageHandlingError> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name(super::panics::OUR_THREAD)
            .enable_all()
            .build();
        let (background, settings) = (
            Background(Some(
                runtime.map_err(|source| MessageHandlingError::NoThread { source })?,
            )),
            settings.clone(),
        );
        let handler = background.run(async move { MessageHandler::connect(&settings).await })?;
        Ok(Self(Arc::new(Shared {
            handler,
            background,
        })))
    }

    /// The handler itself, for the calls that never wait: `emit`, `enabled`, the panic hook and the
    /// `tracing` layer. It works for as long as a clone of this does.
    pub fn handler(&self) -> &MessageHandler {
        &self.0.handler
    }

    /// As [`MessageHandler::raise`].
    pub fn raise(&self, event: Event) -> Result<Outcome, MessageHandlingError> {
        self.wait_for(|handler| async move { handler.raise(event).await })
    }

    /// As [`MessageHandler::raise_all`].
    pub fn raise_all(
        &self,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<Vec<Result<Outcome, MessageHandlingError>>, MessageHandlingError> {
        let mut batch = self.handler().batch();
        let outcomes = events.into_iter().map(|event| batch.add(&event)).collect();
        self.0.background.run(batch.commit()).map(|()| outcomes)
    }

    /// As [`MessageHandler::flush`].
    pub fn flush(&self) -> Result<(), MessageHandlingError> {
        self.wait_for(|handler| async move { handler.flush().await })
    }

    /// As [`MessageHandler::close`].
    pub fn close(&self) -> Result<(), MessageHandlingError> {
        self.wait_for(|handler| async move { handler.close().await })
    }

    pub(super) fn wait_for<T: Send + 'static, F>(
        &self,
        work: impl FnOnce(MessageHandler) -> F,
    ) -> Result<T, MessageHandlingError>
    where
        F: Future<Output = Result<T, MessageHandlingError>> + Send + 'static,
    {
        self.0.background.run(work(self.0.handler.clone()))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let handler = self.handler.clone();
        let _ = self.background.run(async move { handler.close().await });
    }
}
