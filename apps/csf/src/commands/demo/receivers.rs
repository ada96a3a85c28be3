//! Just enough of a mail server and a trap receiver to show what arrives.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;

const LARGEST_CONVERSATION: u64 = 1 << 20;

type Lines = Vec<String>;

pub(super) struct Receivers {
    pub(super) mail_address: SocketAddr,
    pub(super) trap_address: SocketAddr,
    mails: mpsc::Receiver<Lines>,
    traps: UdpSocket,
}

impl Receivers {
    pub(super) async fn start() -> io::Result<Self> {
        let (listener, traps) = (
            TcpListener::bind("127.0.0.1:0").await?,
            UdpSocket::bind("127.0.0.1:0").await?,
        );
        let ((sender, mails), mail_address) = (mpsc::channel(8), listener.local_addr()?);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(converse(stream, sender.clone()));
            }
        });
        Ok(Self {
            mail_address,
            trap_address: traps.local_addr()?,
            mails,
            traps,
        })
    }

    /// That many mails, and the texts of one trap.
    pub(super) async fn collect(&mut self, count: usize) -> Option<(Vec<Lines>, Lines)> {
        let mails = (0..count)
            .map(|_| self.mails.try_recv().ok())
            .collect::<Option<_>>()?;
        let (mut datagram, mut texts) = ([0; 1500], Vec::new());
        let length = tokio::time::timeout(Duration::from_secs(5), self.traps.recv(&mut datagram))
            .await
            .ok()?
            .ok()?;
        collect_strings(&datagram[..length], &mut texts)?;
        let names = [
            "community",
            "csfSeverity",
            "csfEventType",
            "csfSource",
            "csfMessage",
            "csfEventId",
        ];
        Some((
            mails,
            crate::output::fields(
                names
                    .into_iter()
                    .zip(texts.iter().map(|text| Some(text.as_str()))),
            ),
        ))
    }
}

async fn converse(mut stream: TcpStream, mails: mpsc::Sender<Lines>) -> io::Result<()> {
    let (reader, mut writer) = stream.split();
    let mut lines = BufReader::new(reader.take(LARGEST_CONVERSATION)).lines();
    writer.write_all(b"220 demo\r\n").await?;
    while let Some(command) = lines.next_line().await? {
        if command == "DATA" {
            writer.write_all(b"354 go on\r\n").await?;
            let mut mail = String::new();
            while let line = lines
                .next_line()
                .await?
                .ok_or(io::ErrorKind::UnexpectedEof)?
                && line != "."
            {
                mail += &(line + "\r\n");
            }
            let _ = mails.try_send(as_read(&mail).unwrap_or_default());
        }
        writer.write_all(b"250 ok\r\n").await?;
    }
    Ok(())
}

/// A mail as its reader sees it, with its encodings undone.
fn as_read(mail: &str) -> Option<Lines> {
    let mail = mail_parser::MessageParser::default().parse(mail)?;
    let (to, id) = (
        mail.to()?.first()?.address(),
        mail.header_raw("X-CSF-Event-Id").map(str::trim),
    );
    let mut lines = crate::output::fields([
        ("To", to),
        ("Subject", mail.subject()),
        ("X-CSF-Event-Id", id),
    ]);
    lines.extend(
        [""].into_iter()
            .chain(mail.body_text(0)?.lines())
            .map(String::from),
    );
    Some(lines)
}

/// The OCTET STRINGs of a BER value, in order.
fn collect_strings(mut ber: &[u8], texts: &mut Lines) -> Option<()> {
    while let [tag, first, rest @ ..] = ber {
        let (size, rest) = rest.split_at_checked(if *first < 0x80 {
            0
        } else {
            usize::from(first & 0x03)
        })?;
        let length = if size.is_empty() {
            usize::from(*first)
        } else {
            size.iter()
                .fold(0, |length, byte| length << 8 | usize::from(*byte))
        };
        let content;
        (content, ber) = rest.split_at_checked(length)?;
        match tag {
            0x04 => texts.push(String::from_utf8_lossy(content).into()),
            constructed if constructed & 0x20 != 0 => collect_strings(content, texts)?,
            _ => {}
        }
    }
    Some(())
}
