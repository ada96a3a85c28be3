//! A TCP proxy that injects network faults.

use crate::tcp_server::TcpServer;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct Shared {
    streams: Mutex<Vec<std::sync::Weak<TcpStream>>>,
    is_stalled: AtomicBool,
}

/// A proxy in front of a loopback port, which can cut or stall the connections.
pub struct Proxy {
    pub port: u16,
    server: TcpServer,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn to(target: u16) -> Self {
        let shared = Arc::<Shared>::default();
        let server_state = shared.clone();
        let server = TcpServer::start(move |client| {
            let Ok(upstream) = TcpStream::connect(("127.0.0.1", target)) else {
                return;
            };
            let client = Arc::new(client);
            let upstream = Arc::new(upstream);
            spawn_forwarder(client.clone(), upstream.clone(), server_state.clone());
            spawn_forwarder(upstream, client, server_state.clone());
        });
        Self {
            port: server.port,
            server,
            shared,
        }
    }

    /// Closes every open connection. New connections still work.
    pub fn cut(&self) {
        let streams = std::mem::take(&mut *self.shared.streams.lock().unwrap());
        for stream in streams {
            if let Some(stream) = stream.upgrade() {
                let _ = stream.shutdown(Shutdown::Both);
            }
        }
    }

    /// Starts or ends a stall. During a stall, connections are accepted and stay open, but no data
    /// is forwarded.
    pub fn stall(&self, is_stalled: bool) {
        self.shared.is_stalled.store(is_stalled, SeqCst);
    }
}

fn spawn_forwarder(from: Arc<TcpStream>, to: Arc<TcpStream>, shared: Arc<Shared>) {
    shared.streams.lock().unwrap().push(Arc::downgrade(&from));
    std::thread::spawn(move || forward(&from, &to, &shared));
}

/// Copies data in one direction until either side closes.
fn forward(mut from: &TcpStream, mut to: &TcpStream, shared: &Shared) {
    let _ = to.set_nodelay(true);
    let mut buffer = vec![0; 64 << 10];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        while shared.is_stalled.load(SeqCst) {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.server.stop();
        self.stall(false);
        self.cut();
    }
}
