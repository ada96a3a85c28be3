//! A mock HTTP server.

use crate::HttpMessage;
use crate::tcp_server::TcpServer;
use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

/// Returns the response to a request: the status followed by any header lines, and the body. With
/// `None`, the server does not respond.
type Script = dyn Fn(&HttpMessage) -> Option<(String, Vec<u8>)> + Send + Sync;

/// An HTTP server that records each request, and responds as a script says.
pub struct WebSink {
    pub port: u16,
    requests: Arc<Mutex<Vec<HttpMessage>>>,
    _server: TcpServer,
}

impl WebSink {
    /// Starts a server that answers every request with 200.
    pub fn always_ok() -> Self {
        Self::start(|_| Some(("200 OK".into(), "ok".into())))
    }

    pub fn start(
        script: impl Fn(&HttpMessage) -> Option<(String, Vec<u8>)> + Send + Sync + 'static,
    ) -> Self {
        let script = Arc::new(script);
        let requests = Arc::<Mutex<Vec<HttpMessage>>>::default();
        let recorded = requests.clone();
        let server = TcpServer::start(move |stream| {
            let recorded = recorded.clone();
            let script = script.clone();
            std::thread::spawn(move || serve_connection(&stream, &recorded, &*script));
        });
        Self {
            port: server.port,
            requests,
            _server: server,
        }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn requests(&self) -> Vec<HttpMessage> {
        self.requests.lock().unwrap().clone()
    }
}

fn serve_connection(
    mut stream: &TcpStream,
    requests: &Mutex<Vec<HttpMessage>>,
    script: &Script,
) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let request = HttpMessage::read(&mut reader)?;
        requests.lock().unwrap().push(request.clone());
        if let Some((status, body)) = script(&request) {
            let length = body.len();
            let head = format!("HTTP/1.1 {status}\r\nContent-Length: {length}\r\n\r\n");
            stream.write_all(&[head.into_bytes(), body].concat())?;
        }
    }
}
