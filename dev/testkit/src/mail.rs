use crate::programs::tool;
use crate::{Certificates, Process, free_port, scratch};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use tempfile::TempDir;

#[derive(Debug, Clone)]
pub struct Mail {
    pub recipients: Vec<String>,
    pub data: String,
}

impl Mail {
    /// The first line of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.data.lines().take_while(|line| !line.is_empty());
        headers.find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }
}

/// What a [`MailSink`] does in place of agreeing.
#[derive(Debug, Clone, Copy)]
pub enum Reply {
    Say(&'static str),
    Silence,
    /// After the final dot, the mail is kept all the same.
    HangUp,
}

type Script = Box<dyn Fn(&str, &str) -> Option<Reply> + Send>;

#[derive(Default)]
struct Shared {
    mails: Mutex<Vec<Mail>>,
    script: Mutex<Option<Script>>,
    connections: AtomicUsize,
    is_stopped: AtomicBool,
}

/// An SMTP server that keeps what it accepts, and misbehaves on demand.
pub struct MailSink {
    port: u16,
    shared: Arc<Shared>,
}

impl MailSink {
    pub fn start() -> Self {
        let (port, shared) = (free_port(), Arc::<Shared>::default());
        let (listener, served) = (
            TcpListener::bind(("127.0.0.1", port)).unwrap(),
            shared.clone(),
        );
        std::thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !served.is_stopped.load(SeqCst))
            {
                let shared = served.clone();
                std::thread::spawn(move || converse(&stream, &shared));
            }
        });
        Self { port, shared }
    }

    pub fn setting(&self) -> String {
        format!("smtp.url = 'smtp://127.0.0.1:{}'\n", self.port)
    }

    /// `script` is asked at each step (`CONNECT`, a verb, or `.` for the final dot), with the
    /// recipient so far.
    pub fn script(&self, script: impl Fn(&str, &str) -> Option<Reply> + Send + 'static) {
        *self.shared.script.lock().unwrap() = Some(Box::new(script));
    }

    pub fn behave(&self) {
        self.script(|_, _| None);
    }

    pub fn mails(&self) -> Vec<Mail> {
        self.shared.mails.lock().unwrap().clone()
    }

    /// Of all mails, sorted.
    pub fn recipients(&self) -> Vec<String> {
        let mut all: Vec<_> = self
            .mails()
            .into_iter()
            .flat_map(|mail| mail.recipients)
            .collect();
        all.sort();
        all
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }
}

impl Drop for MailSink {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn converse(mut stream: &TcpStream, shared: &Shared) -> io::Result<()> {
    shared.connections.fetch_add(1, SeqCst);
    let (mut reader, mut step, mut mail) = (BufReader::new(stream), "CONNECT".to_owned(), None);
    let mut recipients = Vec::<String>::new();
    let mut next_line = || {
        let mut line = String::new();
        if reader.read_line(&mut line)? == 0 {
            Err(io::Error::from(io::ErrorKind::UnexpectedEof))
        } else {
            Ok(line)
        }
    };
    loop {
        let scripted = shared
            .script
            .lock()
            .unwrap()
            .as_ref()
            .and_then(|script| script(&step, &recipients.join(" ")));
        shared.mails.lock().unwrap().extend(
            mail.take()
                .filter(|_| matches!(scripted, None | Some(Reply::HangUp))),
        );
        let answer = match (scripted, step.as_str()) {
            (Some(Reply::HangUp), _) => return Ok(()),
            (Some(Reply::Silence), _) => loop {
                next_line()?;
            },
            (Some(Reply::Say(answer)), _) => answer,
            (None, "CONNECT") => "220 sink",
            (None, "DATA") => "354 go on",
            (None, _) => "250 fine",
        };
        stream.write_all(format!("{answer}\r\n").as_bytes())?;
        let mut line = next_line()?;
        if answer.starts_with("354") {
            let mut data = String::new();
            while line != ".\r\n" {
                data += line.strip_prefix('.').unwrap_or(&line);
                line = next_line()?;
            }
            (step, mail) = (
                ".".into(),
                Some(Mail {
                    recipients: recipients.clone(),
                    data,
                }),
            );
            continue;
        }
        step = line.chars().take(4).collect();
        match step.as_str() {
            "MAIL" => recipients.clear(),
            "RCPT" => recipients.extend(line.split(['<', '>']).nth(1).map(String::from)),
            _ => {}
        }
    }
}

/// aiosmtpd: an SMTP server that is not ours, with TLS and AUTH.
pub struct MailServer {
    pub port: u16,
    process: Process,
    _folder: TempDir,
}

impl MailServer {
    /// `tls` is `none`, `starttls` or `implicit`. With a `mechanism`, it demands the login `csf`,
    /// `s3cret pass`, or the token `fresh`.
    pub fn start(certificates: &Certificates, tls: &str, mechanism: Option<&str>) -> Self {
        let (port, folder, mut python) = (free_port(), scratch(), tool("python"));
        python.args([
            "-c",
            include_str!("mail_server.py"),
            &port.to_string(),
            tls,
            mechanism.unwrap_or_default(),
        ]);
        python.args([&certificates.certificate, &certificates.key]);
        Self {
            port,
            process: Process::serve(&mut python, &folder.path().join("log"), port),
            _folder: folder,
        }
    }

    /// Each with `tls`, `mechanism`, `to`, `subject` and `body`, as Python's mail parser reads
    /// them.
    pub fn mails(&self) -> Vec<serde_json::Value> {
        self.process
            .log()
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .collect()
    }
}
