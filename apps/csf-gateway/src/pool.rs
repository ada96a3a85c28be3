//! The threads that read profiles and run plugins.

use crate::GatewayError;
use std::sync::LazyLock;
use tokio::runtime::{Builder, Runtime};

const MAX_THREADS: usize = 32;
/// libxslt stops a recursion only at 3,000 levels, which would overflow the default stack of 2 MiB.
/// Only the part of a stack that is used takes memory.
const STACK_BYTES: usize = 64 << 20;

static POOL: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_current_thread()
        .thread_name("csf-plugin")
        .thread_stack_size(STACK_BYTES)
        .max_blocking_threads(MAX_THREADS)
        .build()
});

/// Runs blocking work on one of the threads. Fails if the pool cannot start, or the work panics.
pub(crate) async fn run<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, GatewayError> {
    let pool = POOL.as_ref().map_err(internal_error)?;
    pool.spawn_blocking(work).await.map_err(internal_error)
}

fn internal_error(error: impl std::fmt::Display) -> GatewayError {
    GatewayError::Internal {
        problem: error.to_string(),
    }
}
