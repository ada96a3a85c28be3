use super::{MessageHandler, Outcome};
use crate::{Event, MessageHandlingError};
use csf_core::Settings;
use std::sync::{Arc, mpsc};
use tokio::runtime::Runtime;

/// A [`MessageHandler`] for a program with no async runtime. It runs a background thread,
/// which its clones share.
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
    runtime: BackgroundRuntime,
}

/// A runtime that can be waited for and dropped on any thread, even inside another runtime. The
/// option is `None` only during the drop.
#[derive(Debug)]
struct BackgroundRuntime(Option<Runtime>);

impl BackgroundRuntime {
    fn start() -> Result<Self, MessageHandlingError> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name(super::panics::HANDLER_THREAD_NAME)
            .enable_all()
            .build()
            .map_err(|source| MessageHandlingError::NoThread { source })?;
        Ok(Self(Some(runtime)))
    }

    /// Runs `work` on the background thread, and blocks until it has finished.
    fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, MessageHandlingError>> + Send + 'static,
    ) -> Result<T, MessageHandlingError> {
        let runtime = self.0.as_ref().ok_or(MessageHandlingError::Closed)?;
        let (sender, receiver) = mpsc::sync_channel(1);
        runtime.spawn(async move {
            let _ = sender.send(work.await);
        });
        receiver.recv().map_err(|_| MessageHandlingError::Closed)?
    }
}

impl Drop for BackgroundRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl BlockingHandler {
    /// The blocking form of [`MessageHandler::connect`].
    ///
    /// # Errors
    ///
    /// Fails if the background thread cannot be started, or if [`MessageHandler::connect`] fails.
    pub fn connect(settings: &Settings) -> Result<Self, MessageHandlingError> {
        let runtime = BackgroundRuntime::start()?;
        let settings = settings.clone();
        let handler = runtime.run(async move { MessageHandler::connect(&settings).await })?;
        Ok(Self(Arc::new(Shared { handler, runtime })))
    }

    /// Returns the async handler, for the calls that never wait: `emit`, `enabled`, the panic hook
    /// and the `tracing` layer. It works for as long as a clone of this `BlockingHandler` exists.
    pub fn handler(&self) -> &MessageHandler {
        &self.0.handler
    }

    /// The blocking form of [`MessageHandler::raise`].
    ///
    /// # Errors
    ///
    /// Fails if the event is invalid or cannot be queued; see [`MessageHandler::raise`].
    pub fn raise(&self, event: Event) -> Result<Outcome, MessageHandlingError> {
        self.block_on(|handler| async move { handler.raise(event).await })
    }

    /// The blocking form of [`MessageHandler::raise_all`].
    ///
    /// # Errors
    ///
    /// Fails if the commit fails; see [`MessageHandler::raise_all`].
    pub fn raise_all(
        &self,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<Vec<Result<Outcome, MessageHandlingError>>, MessageHandlingError> {
        let mut batch = self.handler().batch();
        let outcomes = events.into_iter().map(|event| batch.add(&event)).collect();
        self.0.runtime.run(batch.commit())?;
        Ok(outcomes)
    }

    /// The blocking form of [`MessageHandler::flush`].
    ///
    /// # Errors
    ///
    /// Fails if the handler is closed, or if the queue cannot store the emitted events.
    pub fn flush(&self) -> Result<(), MessageHandlingError> {
        self.block_on(|handler| async move { handler.flush().await })
    }

    /// The blocking form of [`MessageHandler::close`].
    ///
    /// # Errors
    ///
    /// Fails if the final flush fails; see [`MessageHandler::close`].
    pub fn close(&self) -> Result<(), MessageHandlingError> {
        self.block_on(|handler| async move { handler.close().await })
    }

    pub(super) fn block_on<T: Send + 'static, F>(
        &self,
        work: impl FnOnce(MessageHandler) -> F,
    ) -> Result<T, MessageHandlingError>
    where
        F: Future<Output = Result<T, MessageHandlingError>> + Send + 'static,
    {
        self.0.runtime.run(work(self.0.handler.clone()))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let handler = self.handler.clone();
        let _ = self.runtime.run(async move { handler.close().await });
    }
}
