//! Just enough of a mail server and a trap receiver to show what arrives.

use crate::output::fields;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;

const MAX_SMTP_SESSION_BYTES: u64 = 1 << 20;
const MAX_DATAGRAM_BYTES: usize = 1500;
const TRAP_TIMEOUT: Duration = Duration::from_secs(5);

/// The names of the strings in a trap, in the order in which they are encoded.
const TRAP_STRING_NAMES: [&str; 6] = [
    "community",
    "csfSeverity",
    "csfEventType",
    "csfSource",
    "csfMessage",
    "csfEventId",
];

const BER_OCTET_STRING_TAG: u8 = 0x04;
/// This bit of a tag is set if the value consists of further values.
const BER_CONSTRUCTED_BIT: u8 = 0x20;
/// This bit of a length's first byte is set if the length itself is in the bytes that follow.
const BER_LONG_LENGTH_BIT: u8 = 0x80;

type Lines = Vec<String>;

pub(super) struct Receivers {
    pub(super) mail_address: SocketAddr,
    pub(super) trap_address: SocketAddr,
    mails: mpsc::Receiver<Lines>,
    traps: UdpSocket,
}

impl Receivers {
    pub(super) async fn start() -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let traps = UdpSocket::bind("127.0.0.1:0").await?;
        let mail_address = listener.local_addr()?;
        let (sender, mails) = mpsc::channel(8);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve_smtp(stream, sender.clone()));
            }
        });
        Ok(Self {
            mail_address,
            trap_address: traps.local_addr()?,
            mails,
            traps,
        })
    }

    /// Returns the next mail that has arrived, without waiting for one.
    pub(super) fn take_mail(&mut self) -> Option<Lines> {
        self.mails.try_recv().ok()
    }

    /// Waits for a trap, and returns a line for each string in it.
    pub(super) async fn receive_trap(&self) -> Option<Lines> {
        let mut datagram = [0; MAX_DATAGRAM_BYTES];
        let received = tokio::time::timeout(TRAP_TIMEOUT, self.traps.recv(&mut datagram)).await;
        let Ok(Ok(length)) = received else {
            return None;
        };
        let mut strings = Vec::new();
        collect_strings(&datagram[..length], &mut strings)?;
        let values = strings.iter().map(|string| Some(string.as_str()));
        Some(fields(TRAP_STRING_NAMES.into_iter().zip(values)))
    }
}

/// Accepts every command of one SMTP session, and passes each mail on to `mails`.
async fn serve_smtp(mut stream: TcpStream, mails: mpsc::Sender<Lines>) -> io::Result<()> {
    let (reader, mut writer) = stream.split();
    let mut lines = BufReader::new(reader.take(MAX_SMTP_SESSION_BYTES)).lines();
    writer.write_all(b"220 demo\r\n").await?;
    while let Some(command) = lines.next_line().await? {
        if command == "DATA" {
            writer.write_all(b"354 go on\r\n").await?;
            let mut mail = String::new();
            loop {
                let Some(line) = lines.next_line().await? else {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                };
                if line == "." {
                    break;
                }
                mail += &line;
                mail += "\r\n";
            }
            let _ = mails.try_send(decode_mail(&mail).unwrap_or_default());
        }
        writer.write_all(b"250 ok\r\n").await?;
    }
    Ok(())
}

/// Returns the main headers and the body of a mail, decoded as a mail client would show them.
fn decode_mail(raw: &str) -> Option<Lines> {
    let mail = mail_parser::MessageParser::default().parse(raw)?;
    let recipient = mail.to()?.first()?.address();
    let event_id = mail.header_raw("X-CSF-Event-Id").map(str::trim);
    let mut lines = fields([
        ("To", recipient),
        ("Subject", mail.subject()),
        ("X-CSF-Event-Id", event_id),
    ]);
    lines.push(String::new());
    lines.extend(mail.body_text(0)?.lines().map(String::from));
    Some(lines)
}

/// Appends each OCTET STRING in BER-encoded data to `strings`, in order. Returns `None` if the data
/// is cut short.
fn collect_strings(mut ber: &[u8], strings: &mut Vec<String>) -> Option<()> {
    while let [tag, length_byte, after_header @ ..] = ber {
        let mut rest = after_header;
        let mut length = usize::from(*length_byte);
        if length_byte & BER_LONG_LENGTH_BIT != 0 {
            // No length within a datagram needs more than three bytes.
            let byte_count = usize::from(length_byte & 0x03);
            length = 0;
            for byte in rest.split_off(..byte_count)? {
                length = length << 8 | usize::from(*byte);
            }
        }
        let content = rest.split_off(..length)?;
        if *tag == BER_OCTET_STRING_TAG {
            strings.push(String::from_utf8_lossy(content).into());
        } else if tag & BER_CONSTRUCTED_BIT != 0 {
            collect_strings(content, strings)?;
        }
        ber = rest;
    }
    Some(())
}
