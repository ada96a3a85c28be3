//! One connection to a mail server: sending commands, and reading their replies.

use super::reply::Reply;
use crate::tls::TlsClient;
use std::io;
use std::pin::pin;
use std::task::{Context, Waker};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

const MAX_REPLY_BYTES: u64 = 64 << 10;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(super) struct Connection {
    stream: BufReader<Box<dyn Stream>>,
    pub(super) is_encrypted: bool,
    /// The lines of the reply to EHLO, in upper case.
    extensions: Vec<String>,
    /// Whether the server is waiting for a command.
    is_ready: bool,
}

fn protocol_error(problem: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.into())
}

impl Connection {
    pub(super) fn new(stream: TcpStream) -> Self {
        Self {
            stream: BufReader::new(Box::new(stream)),
            is_encrypted: false,
            extensions: Vec::new(),
            is_ready: false,
        }
    }

    /// Makes the TLS handshake. Whatever the server has sent ahead in clear text is dropped, since
    /// someone on the way could have added it.
    pub(super) async fn encrypt(&mut self, tls: &TlsClient) -> io::Result<()> {
        self.is_ready = false;
        let placeholder = BufReader::new(Box::new(tokio::io::empty()) as Box<dyn Stream>);
        let plain = std::mem::replace(&mut self.stream, placeholder).into_inner();
        self.stream = BufReader::new(Box::new(tls.connect(plain).await?));
        self.is_encrypted = true;
        Ok(())
    }

    /// Reads one reply. It takes any code, and text in any encoding.
    pub(super) async fn read_reply(&mut self) -> io::Result<Reply> {
        let mut limited = (&mut self.stream).take(MAX_REPLY_BYTES);
        let mut lines = Vec::new();
        loop {
            let mut bytes = Vec::new();
            limited.read_until(b'\n', &mut bytes).await?;
            if !bytes.ends_with(b"\n") {
                let is_too_long = limited.limit() == 0;
                return Err(protocol_error(if is_too_long {
                    "its reply is too long"
                } else {
                    "it has closed the connection"
                }));
            }
            let line = String::from_utf8_lossy(&bytes);
            let code = line.get(..3).and_then(|digits| digits.parse().ok());
            let Some(code @ 200..600) = code else {
                return Err(protocol_error(
                    "what it sends is not SMTP; see smtp.url and smtp.tls",
                ));
            };
            let rest = line[3..].trim_end();
            lines.push(rest.strip_prefix(['-', ' ']).unwrap_or(rest).to_owned());
            if !rest.starts_with('-') {
                // After a code of 3xx, the server expects data or a secret.
                self.is_ready = code / 100 != 3;
                return Ok(Reply { code, lines });
            }
        }
    }

    async fn exchange(&mut self, bytes: &[u8]) -> io::Result<Reply> {
        self.is_ready = false;
        self.stream.write_all(bytes).await?;
        self.stream.flush().await?;
        self.read_reply().await
    }

    /// Sends one line, which must have no line break in it.
    pub(super) async fn command(&mut self, line: &str) -> io::Result<Reply> {
        self.exchange(format!("{line}\r\n").as_bytes()).await
    }

    /// Sends a command, and takes any reply but a success for an error.
    pub(super) async fn require(&mut self, line: &str) -> io::Result<Reply> {
        require_success(self.command(line).await?)
    }

    /// Sends a mail's content, and the dot that ends it.
    pub(super) async fn content(&mut self, data: &[u8]) -> io::Result<Reply> {
        self.exchange(&with_transparency(data)).await
    }

    pub(super) async fn greet(&mut self, name: &str) -> io::Result<()> {
        let reply = self.require(&format!("EHLO {name}")).await?;
        self.extensions = reply
            .lines
            .iter()
            .skip(1)
            .map(|line| line.to_uppercase())
            .collect();
        Ok(())
    }

    /// Returns true if the server offers an extension, with the parameter if one is given.
    pub(super) fn offers(&self, extension: &str, parameter: Option<&str>) -> bool {
        self.extensions.iter().any(|line| {
            let mut words = line.split([' ', '=']);
            words.next() == Some(extension)
                && parameter.is_none_or(|wanted| words.any(|word| word == wanted))
        })
    }

    /// Ends the session, and waits for the server to agree.
    pub(super) async fn quit(mut self) {
        let _ = self.command("QUIT").await;
        self.is_ready = false;
        let _ = self.stream.shutdown().await;
    }
}

/// Sends QUIT if that needs no waiting, so that no way of ending looks like a lost connection.
impl Drop for Connection {
    fn drop(&mut self) {
        if self.is_ready {
            let quit = async {
                self.stream.write_all(b"QUIT\r\n").await?;
                self.stream.shutdown().await
            };
            let _ = pin!(quit).poll(&mut Context::from_waker(Waker::noop()));
        }
    }
}

pub(super) fn require_success(reply: Reply) -> io::Result<Reply> {
    if reply.is_success() {
        Ok(reply)
    } else {
        Err(protocol_error(reply.to_string()))
    }
}

/// Doubles each dot at the start of a line, and adds the line that ends the data.
fn with_transparency(data: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(data.len() + 16);
    for line in data.split_inclusive(|byte| *byte == b'\n') {
        if line.starts_with(b".") {
            out.push(b'.');
        }
        out.extend_from_slice(line);
    }
    if !out.ends_with(b"\r\n") {
        out.extend_from_slice(b"\r\n");
    }
    out.extend_from_slice(b".\r\n");
    out
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_line_of_a_mail_can_end_it() {
        assert_eq!(
            super::with_transparency(b".a\r\n.\r\nb\n."),
            b"..a\r\n..\r\nb\n..\r\n.\r\n"
        );
    }
}
