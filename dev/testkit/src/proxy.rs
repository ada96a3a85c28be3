use crate::free_port;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct Shared {
    streams: Mutex<Vec<std::sync::Weak<TcpStream>>>,
    is_stalled: AtomicBool,
    is_stopped: AtomicBool,
}

/// Stands between clients and a loopback port, to cut or stall their connections.
pub struct Proxy {
    pub port: u16,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn to(target: u16) -> Self {
        let (port, shared) = (free_port(), Arc::<Shared>::default());
        let (listener, served) = (
            TcpListener::bind(("127.0.0.1", port)).unwrap(),
            shared.clone(),
        );
        std::thread::spawn(move || {
            for client in listener
                .incoming()
                .flatten()
                .take_while(|_| !served.is_stopped.load(SeqCst))
            {
                let Ok(server) = TcpStream::connect(("127.0.0.1", target)) else {
                    continue;
                };
                let (client, server) = (Arc::new(client), Arc::new(server));
                for (from, to) in [(client.clone(), server.clone()), (server, client)] {
                    served.streams.lock().unwrap().push(Arc::downgrade(&from));
                    let shared = served.clone();
                    std::thread::spawn(move || pump(&from, &to, &shared));
                }
            }
        });
        Self { port, shared }
    }

    /// Ends every connection; new ones work.
    pub fn cut(&self) {
        let streams = std::mem::take(&mut *self.shared.streams.lock().unwrap());
        streams
            .iter()
            .filter_map(|stream| stream.upgrade())
            .for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }

    /// While it is stalled, connections open and stay open, and nothing passes.
    pub fn stall(&self, is_stalled: bool) {
        self.shared.is_stalled.store(is_stalled, SeqCst);
    }
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, shared: &Shared) {
    let (mut buffer, _) = (vec![0; 64 << 10], to.set_nodelay(true));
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
        self.shared.is_stopped.store(true, SeqCst);
        self.stall(false);
        self.cut();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
