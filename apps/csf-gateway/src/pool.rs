//! The threads that read profiles and run plugins.

use crate::GatewayError;
use std::sync::LazyLock;
use tokio::runtime::{Builder, Runtime};

const THREADS: usize = 32;
/// libxslt stops a recursion only at 3,000 levels, which the usual 2 MiB would not survive. Only
/// what is used counts.
const STACK: usize = 64 << 20;

static POOL: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_current_thread()
        .thread_name("csf-plugin")
        .thread_stack_size(STACK)
        .max_blocking_threads(THREADS)
        .build()
});

pub(crate) async fn run<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, GatewayError> {
    let pool = POOL.as_ref().map_err(|error| GatewayError::Internal {
        problem: error.to_string(),
    })?;
    pool.spawn_blocking(work)
        .await
        .map_err(|error| GatewayError::Internal {
            problem: error.to_string(),
        })
}
