//! HTTP messages, as the tests send and receive them.

use serde_json::Value;
use std::io::{self, BufRead, Read};
use std::time::Instant;

/// A request or a response.
#[derive(Debug, Clone)]
pub struct HttpMessage {
    pub head: String,
    pub body: Vec<u8>,
    /// When the message was received.
    pub at: Instant,
}

impl HttpMessage {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
    }

    /// Returns the path of a request.
    pub fn path(&self) -> &str {
        self.second_word()
    }

    /// Returns the status of a response.
    pub fn status(&self) -> u16 {
        self.second_word().parse().unwrap()
    }

    fn second_word(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    /// Asserts that the response has this status.
    #[track_caller]
    pub fn assert_status(self, status: u16) -> Self {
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

    /// Reads one message. Its body is as long as `Content-Length` says, or empty without that
    /// header.
    ///
    /// # Errors
    ///
    /// Fails if reading fails, or if the stream ends within the headers.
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
