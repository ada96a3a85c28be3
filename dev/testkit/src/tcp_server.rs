//! The accept loop that the mock servers and the proxy share.

use crate::free_port;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// A thread that accepts connections on a free loopback port, until this value is dropped.
pub(crate) struct TcpServer {
    pub(crate) port: u16,
    is_stopped: Arc<AtomicBool>,
}

impl TcpServer {
    /// Starts listening. `on_connection` runs on the accepting thread, so it must return quickly.
    pub(crate) fn start(mut on_connection: impl FnMut(TcpStream) + Send + 'static) -> Self {
        let port = free_port();
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let is_stopped = Arc::<AtomicBool>::default();
        let stop_flag = is_stopped.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                if stop_flag.load(SeqCst) {
                    break;
                }
                on_connection(stream);
            }
        });
        Self { port, is_stopped }
    }

    /// Stops accepting connections. Those that are already open stay open.
    pub(crate) fn stop(&self) {
        let was_stopped = self.is_stopped.swap(true, SeqCst);
        if !was_stopped {
            // The thread is blocked in `accept`, and sees the flag only once a connection arrives.
            let _ = TcpStream::connect(("127.0.0.1", self.port));
        }
    }
}

impl Drop for TcpServer {
    fn drop(&mut self) {
        self.stop();
    }
}
