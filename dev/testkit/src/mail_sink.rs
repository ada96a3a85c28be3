//! A mock SMTP server.

use crate::tcp_server::TcpServer;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

/// A mail that a [`MailSink`] has received.
#[derive(Debug, Clone)]
pub struct Mail {
    pub recipients: Vec<String>,
    pub data: String,
}

impl Mail {
    /// Returns the first line of a header's value.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.data.lines().take_while(|line| !line.is_empty());
        headers.find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }
}

/// What a [`MailSink`] does instead of sending its normal reply.
#[derive(Debug, Clone, Copy)]
pub enum Reply {
    /// Sends this reply line.
    Say(&'static str),
    /// Keeps the connection open, and never replies.
    Silence,
    /// Closes the connection. If that happens after the final dot, the mail is still recorded.
    HangUp,
}

type Script = Box<dyn Fn(&str, &str) -> Option<Reply> + Send>;

#[derive(Default)]
struct Shared {
    mails: Mutex<Vec<Mail>>,
    script: Mutex<Option<Script>>,
    connections: AtomicUsize,
}

/// An SMTP server that records the mails that it accepts, and misbehaves on demand.
pub struct MailSink {
    server: TcpServer,
    shared: Arc<Shared>,
}

impl MailSink {
    pub fn start() -> Self {
        let shared = Arc::<Shared>::default();
        let server_state = shared.clone();
        let server = TcpServer::start(move |stream| {
            let shared = server_state.clone();
            std::thread::spawn(move || serve_connection(&stream, &shared));
        });
        Self { server, shared }
    }

    /// Returns the setting that points CSF at this server.
    pub fn setting(&self) -> String {
        format!("smtp.url = 'smtp://127.0.0.1:{}'\n", self.server.port)
    }

    /// Sets a script that can override replies. It is called with each step (`CONNECT`, an SMTP
    /// verb, or `.` for the final dot) and the recipients so far. `None` means the normal reply.
    pub fn script(&self, script: impl Fn(&str, &str) -> Option<Reply> + Send + 'static) {
        *self.shared.script.lock().unwrap() = Some(Box::new(script));
    }

    /// Removes the script, so that the server accepts every mail.
    pub fn clear_script(&self) {
        self.script(|_, _| None);
    }

    pub fn mails(&self) -> Vec<Mail> {
        self.shared.mails.lock().unwrap().clone()
    }

    /// Returns the recipients of all mails, sorted.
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

impl Shared {
    fn scripted_reply(&self, step: &str, recipients: &[String]) -> Option<Reply> {
        let script = self.script.lock().unwrap();
        script.as_ref()?(step, &recipients.join(" "))
    }
}

fn serve_connection(mut stream: &TcpStream, shared: &Shared) -> io::Result<()> {
    shared.connections.fetch_add(1, SeqCst);
    let mut reader = BufReader::new(stream);
    let mut step = "CONNECT".to_owned();
    let mut recipients = Vec::<String>::new();
    let mut pending_mail = None;
    loop {
        let scripted = shared.scripted_reply(&step, &recipients);
        if let Some(mail) = pending_mail.take()
            && matches!(scripted, None | Some(Reply::HangUp))
        {
            shared.mails.lock().unwrap().push(mail);
        }
        let reply = match scripted {
            Some(Reply::HangUp) => return Ok(()),
            Some(Reply::Silence) => loop {
                read_line(&mut reader)?;
            },
            Some(Reply::Say(reply)) => reply,
            None => normal_reply(&step),
        };
        stream.write_all(format!("{reply}\r\n").as_bytes())?;
        if reply.starts_with("354") {
            pending_mail = Some(Mail {
                recipients: recipients.clone(),
                data: read_data(&mut reader)?,
            });
            step = ".".into();
            continue;
        }
        let line = read_line(&mut reader)?;
        step = line.chars().take(4).collect();
        if step == "MAIL" {
            recipients.clear();
        } else if step == "RCPT"
            && let Some(address) = line.split(['<', '>']).nth(1)
        {
            recipients.push(address.into());
        }
    }
}

fn normal_reply(step: &str) -> &'static str {
    match step {
        "CONNECT" => "220 sink",
        "DATA" => "354 go on",
        _ => "250 fine",
    }
}

fn read_line(reader: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    if reader.read_line(&mut line)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(line)
}

/// Reads a mail's content up to the final dot, and undoes the dot-stuffing.
fn read_data(reader: &mut impl BufRead) -> io::Result<String> {
    let mut data = String::new();
    loop {
        let line = read_line(reader)?;
        if line == ".\r\n" {
            return Ok(data);
        }
        data += line.strip_prefix('.').unwrap_or(&line);
    }
}
