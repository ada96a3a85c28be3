//! One connection, with or without TLS.

use csf_clients::internal::TlsClient;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::time::Instant;

const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

pub(super) struct Connection {
    pub(super) reader: BufReader<ReadHalf<Box<dyn Stream>>>,
    pub(super) writer: WriteHalf<Box<dyn Stream>>,
    /// A second handle, to ask for an error that no read reports any more.
    socket: std::net::TcpStream,
    /// How long connecting took.
    pub(super) round_trip: Duration,
}

impl Connection {
    pub(super) async fn open(address: &str, tls: Option<&TlsClient>) -> io::Result<Self> {
        let addresses = Vec::from_iter(tokio::net::lookup_host(address).await?);
        let started = Instant::now();
        let stream = TcpStream::connect(addresses.as_slice()).await?;
        let round_trip = started.elapsed();
        stream.set_nodelay(true)?;
        // Otherwise a write would end with megabytes still in our own buffer.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_notsent_lowat(16 << 10)?;
        let socket = stream.as_fd().try_clone_to_owned()?.into();
        let stream: Box<dyn Stream> = match tls {
            Some(tls) => Box::new(tls.connect(stream).await?),
            None => Box::new(stream),
        };
        let (reader, writer) = tokio::io::split(stream);
        Ok(Self {
            reader: BufReader::new(reader),
            writer,
            socket,
            round_trip,
        })
    }

    pub(super) async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.writer.write_all(bytes).await?;
        self.writer.flush().await
    }

    /// Fails if the peer has reset the connection after closing it, since data came too late.
    pub(super) fn require_not_reset(&self) -> io::Result<()> {
        self.socket.take_error()?.map_or(Ok(()), Err)
    }

    /// Ends our side of the connection, which in TLS sends close_notify. The peer may be gone.
    pub(super) async fn close(&mut self) {
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, self.writer.shutdown()).await;
    }
}
