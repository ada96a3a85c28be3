//! HTTP on both sides: a server that keeps what it is sent, and `curl`.

use crate::programs::command;
use crate::{Process, Site, free_port, run, wait_for};
use serde_json::Value;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// A request or a response.
#[derive(Debug, Clone)]
pub struct Http {
    pub head: String,
    pub body: Vec<u8>,
    pub at: Instant,
}

impl Http {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
    }

    /// Of a request.
    pub fn path(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    /// Of a response.
    pub fn status(&self) -> u16 {
        self.path().parse().unwrap()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status(), status, "{}{}", self.head, self.text());
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|error| panic!("{error}: {}", self.text()))
    }

    /// One that says how long it is.
    pub fn read(reader: &mut impl BufRead) -> io::Result<Self> {
        let mut message = Self {
            head: String::new(),
            body: Vec::new(),
            at: Instant::now(),
        };
        while !message.head.ends_with("\r\n\r\n") {
            if reader.read_line(&mut message.head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let length = message
            .header("content-length")
            .map_or(0, |length| length.parse().unwrap());
        reader.take(length).read_to_end(&mut message.body)?;
        Ok(Self {
            at: Instant::now(),
            ..message
        })
    }
}

/// Gives a status with any headers after it, and a body. `None` is silence.
type Script = dyn Fn(&Http) -> Option<(String, Vec<u8>)> + Send + Sync;

pub struct WebSink {
    pub port: u16,
    requests: Arc<Mutex<Vec<Http>>>,
    is_stopped: Arc<AtomicBool>,
}

impl WebSink {
    pub fn agreeing() -> Self {
        Self::start(|_| Some(("200 OK".into(), "ok".into())))
    }

    pub fn start(
        script: impl Fn(&Http) -> Option<(String, Vec<u8>)> + Send + Sync + 'static,
    ) -> Self {
        let sink = Self {
            port: free_port(),
            requests: Arc::default(),
            is_stopped: Arc::default(),
        };
        let (listener, script) = (
            TcpListener::bind(("127.0.0.1", sink.port)).unwrap(),
            Arc::new(script),
        );
        let (requests, is_stopped) = (sink.requests.clone(), sink.is_stopped.clone());
        std::thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !is_stopped.load(SeqCst))
            {
                let (requests, script) = (requests.clone(), script.clone());
                std::thread::spawn(move || converse(&stream, &requests, &*script));
            }
        });
        sink
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn requests(&self) -> Vec<Http> {
        self.requests.lock().unwrap().clone()
    }
}

impl Drop for WebSink {
    fn drop(&mut self) {
        self.is_stopped.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn converse(
    mut stream: &TcpStream,
    requests: &Mutex<Vec<Http>>,
    script: &Script,
) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let request = Http::read(&mut reader)?;
        requests.lock().unwrap().push(request.clone());
        if let Some((status, body)) = script(&request) {
            stream.write_all(
                &[
                    format!(
                        "HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n",
                        body.len()
                    )
                    .into(),
                    body,
                ]
                .concat(),
            )?;
        }
    }
}

/// A notifier that serves HTTP.
pub struct Served {
    pub port: u16,
    pub url: String,
    pub process: Process,
    /// What every call of `curl` is given.
    pub options: Vec<String>,
}

impl Site {
    pub fn serve(&mut self) -> Served {
        let port = free_port();
        self.set(&format!("http.listen = '127.0.0.1:{port}'"));
        let mut process = self.notifier(&[]);
        wait_for("the notifier to listen", || {
            assert!(process.is_running(), "{}", process.log());
            process.log().contains("listening on")
        });
        let scheme = if process.log().contains("listening on https") {
            "https"
        } else {
            "http"
        };
        Served {
            port,
            url: format!("{scheme}://127.0.0.1:{port}"),
            process,
            options: Vec::new(),
        }
    }

    /// The header that carries a new token with these scopes.
    pub fn bearer(&self, scopes: &str) -> String {
        let token = self.ask(&["token", "create", scopes, "--scope", scopes]);
        format!("Authorization: Bearer {}", token["token"].as_str().unwrap())
    }
}

impl Served {
    /// `input` is there for `@-`.
    pub fn curl(&self, path: &str, arguments: &[&str], input: &str) -> Http {
        let mut curl = command("curl");
        curl.args([
            "--disable",
            "--silent",
            "--show-error",
            "--include",
            "--noproxy",
            "*",
            "--header",
            "Expect:",
        ]);
        let answer = run(
            curl.args(&self.options)
                .args(arguments)
                .arg(format!("{}{path}", self.url)),
            input,
        );
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        Http {
            head: format!("{head}\r\n"),
            body: body.into(),
            at: Instant::now(),
        }
    }

    pub fn get(&self, path: &str, header: &str) -> Http {
        self.curl(path, &["--header", header], "")
    }

    pub fn post(&self, path: &str, header: &str, body: impl ToString) -> Http {
        self.curl(
            path,
            &["--header", header, "--data-binary", "@-"],
            &body.to_string(),
        )
    }
}
