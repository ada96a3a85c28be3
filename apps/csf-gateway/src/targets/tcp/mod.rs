//! The targets `tcp://` and `tls://`, which make a new connection for each call.

mod connection;
mod receive;
mod send;

pub(crate) use receive::{Acknowledgement, Frames};

use super::framing::Framing;
use super::limits::Limits;
use super::{Failure, hl7};
use crate::Completion;
use crate::files::Files;
use crate::profile::Params;
use connection::Connection;
use csf_clients::internal::TlsClient;
use csf_core::Cause;
use csf_core::internal::text::{flag, same_name};
use tokio::io::AsyncWriteExt;

pub(super) struct Tcp {
    /// The host and the port.
    pub(super) address: String,
    tls: Option<TlsClient>,
    framing: Framing,
    /// Whether a send fails unless the peer answers.
    needs_ack: bool,
}

impl Tcp {
    pub(super) fn new(url: &str, params: &Params, files: &Files) -> Result<Self, Cause> {
        const EXPECTED: &str = "expected tcp://HOST:PORT or tls://HOST:PORT, with nothing after it";
        let url = url::Url::parse(url).map_err(|_| EXPECTED)?;
        if url.path().len() > 1 || url.query().is_some() {
            return Err(EXPECTED.into());
        }
        let host = url.host_str().ok_or(EXPECTED)?;
        let port = url.port().ok_or(EXPECTED)?;
        let tls = if url.scheme() == "tls" {
            params.allow_only(&["framing", "ack", "ca_file", "cert_file", "key_file"])?;
            Some(TlsClient::new(host, &files.for_tls(params))?)
        } else {
            params.allow_only(&["framing", "ack"])?;
            None
        };
        let ack = params.get("ack").unwrap_or("false");
        Ok(Self {
            address: format!("{host}:{port}"),
            tls,
            framing: Framing::from_name(params.get("framing").unwrap_or("close"))?,
            needs_ack: same_name(ack, "required")
                || flag(ack).ok_or("the Param ack must be true or false")?,
        })
    }

    async fn connect(&self) -> Result<Connection, Failure> {
        Ok(Connection::open(&self.address, self.tls.as_ref()).await?)
    }

    /// Sends a payload, and returns the reply. A rejection in HL7 has the completion code 1.
    pub(super) async fn request(
        &self,
        payload: &[u8],
        limits: Limits,
    ) -> Result<Completion, Failure> {
        let reply = limits.enforce(self.ask(payload, limits.max_bytes)).await?;
        let is_rejected = self.framing == Framing::MLLP && hl7::rejection(&reply).is_some();
        Ok(Completion::new(is_rejected.into()).with_reply(reply))
    }

    /// Sends one frame, and reads one.
    async fn ask(&self, payload: &[u8], max_bytes: usize) -> Result<Vec<u8>, Failure> {
        let frame = self.framing.wrap(payload)?;
        let mut connection = self.connect().await?;
        let Connection { reader, writer, .. } = &mut connection;
        let write = async {
            writer.write_all(&frame).await?;
            match self.framing {
                Framing::Close => Ok(writer.shutdown().await?),
                _ => Ok(writer.flush().await?),
            }
        };
        let read = async {
            // With the framing `close`, a connection that closes at once is an empty reply.
            if !self.framing.wait_for_frame(reader).await? && self.framing != Framing::Close {
                return Err(no_reply());
            }
            self.framing.read(reader, max_bytes).await
        };
        // Write and read at once, since the other side may answer while it is still reading.
        let ((), reply) = tokio::try_join!(write, read)?;
        connection.close().await;
        Ok(reply)
    }
}

fn no_reply() -> Failure {
    Failure::unavailable("it has closed the connection with no reply")
}
