//! The targets `tcp://` and `tls://`, which make a new connection for each call.

use super::Failure;
use super::framing::Framing;
use crate::Completion;
use crate::files::Files;
use crate::profile::{Params, ServiceType};
use csf_core::Cause;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;

/// How long to keep reading after a send. Closing a connection with unread data resets it, and the
/// other side may then lose the end of the payload.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Tcp {
    /// The host and the port.
    pub(super) address: String,
    tls: Option<Tls>,
    framing: Framing,
}

struct Tls {
    connector: TlsConnector,
    server_name: ServerName<'static>,
}

impl Tls {
    /// Trusts the system's certificate authorities, and those in `ca_file`.
    fn new(host: &str, ca_file: Option<&str>, files: &Files) -> Result<Self, Cause> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if let Some(name) = ca_file {
            let certificates: Vec<_> = CertificateDer::pem_file_iter(files.unrecorded_path(name))
                .and_then(Iterator::collect)
                .map_err(|error| format!("{name}: {error}"))?;
            let (added, _ignored) = roots.add_parsable_certificates(certificates);
            if added == 0 {
                return Err(format!("{name} holds no PEM certificate").into());
            }
        }
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let config = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        // A URL has an IPv6 address in brackets, but a server name does not.
        let host = host.trim_matches(['[', ']']).to_owned();
        Ok(Self {
            connector: Arc::new(config).into(),
            server_name: host.try_into()?,
        })
    }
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
        let is_tls = url.scheme() == "tls";
        if is_tls {
            params.allow_only(&["framing", "ca_file"])?;
        } else {
            params.allow_only(&["framing"])?;
        }
        let framing = Framing::from_name(params.get("framing").unwrap_or("close"))?;
        let tls = if is_tls {
            Some(Tls::new(host, params.get("ca_file"), files)?)
        } else {
            None
        };
        Ok(Self {
            address: format!("{host}:{port}"),
            tls,
            framing,
        })
    }

    pub(super) async fn exchange(
        &self,
        service_type: ServiceType,
        payload: &[u8],
        max_bytes: usize,
        deadline: Instant,
    ) -> Result<Completion, Failure> {
        let frame = match service_type {
            ServiceType::Receive => Vec::new(),
            ServiceType::Send | ServiceType::Request => self.framing.wrap(payload)?,
        };
        let stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        let reply = match &self.tls {
            Some(tls) => {
                let server_name = tls.server_name.clone();
                let stream = tls.connector.connect(server_name, stream).await?;
                self.exchange_on(stream, service_type, &frame, max_bytes, deadline)
                    .await?
            }
            None => {
                self.exchange_on(stream, service_type, &frame, max_bytes, deadline)
                    .await?
            }
        };
        Ok(Completion::new(0).with_reply(reply))
    }

    /// Writes the frame to an open connection, and returns the reply. A send has an empty reply.
    async fn exchange_on(
        &self,
        stream: impl AsyncRead + AsyncWrite,
        service_type: ServiceType,
        frame: &[u8],
        max_bytes: usize,
        deadline: Instant,
    ) -> Result<Vec<u8>, Failure> {
        let (reader, mut writer) = tokio::io::split(stream);
        let mut reader = BufReader::new(reader);
        let closes_after_writing = match service_type {
            ServiceType::Send => true,
            ServiceType::Request => self.framing == Framing::Close,
            ServiceType::Receive => false,
        };
        let write = async {
            writer.write_all(frame).await?;
            if closes_after_writing {
                writer.shutdown().await?;
            } else {
                writer.flush().await?;
            }
            Ok::<_, Failure>(())
        };
        if service_type == ServiceType::Send {
            write.await?;
            // The payload has been sent, so lingering must not make the call time out.
            let linger_until = deadline.min(Instant::now() + LINGER_TIMEOUT);
            let mut sink = tokio::io::sink();
            let discard = tokio::io::copy(&mut reader, &mut sink);
            let _ = tokio::time::timeout_at(linger_until, discard).await;
            return Ok(Vec::new());
        }

        // With the framing `close`, a connection that closes at once is an empty reply.
        let needs_frame = service_type == ServiceType::Request && self.framing != Framing::Close;
        let read = async {
            let is_closed = reader.fill_buf().await?.is_empty();
            if is_closed && needs_frame {
                let problem = "it has closed the connection with no reply";
                return Err(Failure::unavailable(problem));
            }
            self.framing.read(&mut reader, max_bytes).await
        };
        // Write and read at once, since the other side may answer while it is still reading.
        let ((), reply) = tokio::try_join!(write, read)?;
        Ok(reply)
    }
}
