//! The threads that the server runs on.

use crate::WebError;
use tokio::runtime::{Builder, Runtime};
use tokio_util::task::AbortOnDropHandle;

/// A runtime for the server alone. It does not share the notifier's threads, since each of those
/// can be busy with a large batch for many milliseconds.
pub(crate) struct ServerRuntime {
    /// `None` only while this value is being dropped.
    runtime: Option<Runtime>,
}

impl ServerRuntime {
    pub(crate) fn start() -> Result<Self, WebError> {
        // With at least two threads, new requests are read while the events of earlier ones are
        // packed and sent.
        let threads = match std::thread::available_parallelism() {
            Ok(cores) => cores.get().div_ceil(2).max(2),
            Err(_) => 1,
        };
        let runtime = Builder::new_multi_thread()
            .worker_threads(threads)
            .thread_name("csf-web")
            .enable_all()
            .build()
            .map_err(WebError::no_threads)?;
        Ok(Self {
            runtime: Some(runtime),
        })
    }

    /// Runs `work` on the server's threads. Dropping the returned future cancels the work.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, WebError> {
        let Some(runtime) = &self.runtime else {
            return Err(WebError::no_threads("the runtime has shut down"));
        };
        let task = AbortOnDropHandle::new(runtime.spawn(work));
        task.await.map_err(WebError::no_threads)
    }
}

impl Drop for ServerRuntime {
    fn drop(&mut self) {
        // A plain drop would block, which tokio forbids inside the caller's runtime.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
