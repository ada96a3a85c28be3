//! TCP and TLS, with a connection for each call.

use super::Failure;
use crate::Completion;
use crate::files::Files;
use crate::profile::{Params, Type};
use csf_core::{Cause, ErrorKind};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader,
};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;

/// Closing with something unread resets the connection, and the other side may then lose the end of
/// the payload.
const LINGER: Duration = Duration::from_secs(1);

/// How the other side knows where a payload ends.
#[derive(Clone, Copy, PartialEq)]
enum Framing {
    /// Its sender stops sending.
    Close,
    /// Its length comes first, in this many bytes, the highest first.
    Length(usize),
    /// It stands between these, and cannot hold the first byte of the second.
    Between(&'static [u8], &'static [u8]),
}

const FRAMINGS: [(&str, Framing); 5] = [
    ("close", Framing::Close),
    ("length16", Framing::Length(2)),
    ("length32", Framing::Length(4)),
    ("line", Framing::Between(b"", b"\n")),
    ("mllp", Framing::Between(b"\x0b", b"\x1c\r")),
];

impl Framing {
    fn wrap(self, payload: &[u8]) -> Result<Vec<u8>, Failure> {
        let unfit = |problem: String| Err(Failure(ErrorKind::InvalidInput, problem.into()));
        let length = (payload.len() as u64).to_be_bytes();
        match self {
            Self::Close => Ok(payload.into()),
            Self::Length(bytes) if length[..8 - bytes].iter().any(|byte| *byte != 0) => {
                unfit(format!(
                    "a payload of {} bytes is too long for its framing",
                    payload.len()
                ))
            }
            Self::Length(bytes) => Ok([&length[8 - bytes..], payload].concat()),
            Self::Between(start, end) => match payload.strip_suffix(end).unwrap_or(payload) {
                payload if payload.contains(&end[0]) => unfit(format!(
                    "the payload holds the byte {:#04x}, which would end its frame",
                    end[0]
                )),
                payload => Ok([start, payload, end].concat()),
            },
        }
    }

    /// Empty if the other side closes before it begins.
    async fn read(
        self,
        stream: &mut (impl AsyncBufRead + Unpin),
        limit: usize,
    ) -> Result<Vec<u8>, Failure> {
        let (mut payload, cut_short) = (Vec::new(), || {
            Failure::unavailable("the connection has ended within a frame")
        });
        match self {
            _ if stream.fill_buf().await?.is_empty() => {}
            Self::Close => drop(
                stream
                    .take(limit as u64 + 1)
                    .read_to_end(&mut payload)
                    .await?,
            ),
            Self::Length(bytes) => {
                let mut length = [0; 8];
                stream
                    .read_exact(&mut length[8 - bytes..])
                    .await
                    .map_err(|_| cut_short())?;
                let length = Some(u64::from_be_bytes(length))
                    .filter(|length| *length <= limit as u64)
                    .ok_or_else(|| Failure::too_large(limit))?;
                if stream.take(length).read_to_end(&mut payload).await? as u64 != length {
                    return Err(cut_short());
                }
            }
            Self::Between(start, end) => {
                stream
                    .take((start.len() + limit + 1) as u64)
                    .read_until(end[0], &mut payload)
                    .await?;
                if payload.pop_if(|last| *last == end[0]).is_none() {
                    return Err(if payload.len() > limit {
                        Failure::too_large(limit)
                    } else {
                        cut_short()
                    });
                }
                payload = payload
                    .strip_prefix(start)
                    .ok_or_else(|| {
                        Failure::unavailable("what it sends does not start like a frame")
                    })?
                    .into();
            }
        }
        if payload.len() > limit {
            Err(Failure::too_large(limit))
        } else {
            Ok(payload)
        }
    }
}

pub(super) struct Tcp {
    pub(super) address: String,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    framing: Framing,
}

fn connector(ca_file: Option<&str>, files: &Files) -> Result<TlsConnector, Cause> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if let Some(name) = ca_file {
        let own: Vec<_> = CertificateDer::pem_file_iter(files.unrecorded_path(name))
            .and_then(Iterator::collect)
            .map_err(|error| format!("{name}: {error}"))?;
        if roots.add_parsable_certificates(own).0 == 0 {
            return Err(format!("{name} holds no PEM certificate").into());
        }
    }
    let config = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    Ok(Arc::new(
        config
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth(),
    )
    .into())
}

impl Tcp {
    pub(super) fn new(url: &str, params: &Params, files: &Files) -> Result<Self, Cause> {
        const EXPECTED: &str = "expected tcp://HOST:PORT or tls://HOST:PORT, with nothing after it";
        let url = url::Url::parse(url)
            .ok()
            .filter(|url| url.path().len() <= 1 && url.query().is_none())
            .ok_or(EXPECTED)?;
        let ((host, port), is_tls) = (
            url.host_str().zip(url.port()).ok_or(EXPECTED)?,
            url.scheme() == "tls",
        );
        params.allow_only(if is_tls {
            &["framing", "ca_file"]
        } else {
            &["framing"]
        })?;
        let framing = FRAMINGS
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(params.get("framing").unwrap_or("close")));
        let (_, framing) =
            framing.ok_or("the Param framing is one of close, length16, length32, line, mllp")?;
        let tls = || {
            Ok::<_, Cause>((
                connector(params.get("ca_file"), files)?,
                host.trim_matches(['[', ']']).to_owned().try_into()?,
            ))
        };
        Ok(Self {
            address: format!("{host}:{port}"),
            tls: is_tls.then(tls).transpose()?,
            framing: *framing,
        })
    }

    pub(super) async fn exchange(
        &self,
        kind: Type,
        payload: &[u8],
        limit: usize,
        deadline: Instant,
    ) -> Result<Completion, Failure> {
        let frame = if kind == Type::Receive {
            Vec::new()
        } else {
            self.framing.wrap(payload)?
        };
        let stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        let reply = match &self.tls {
            Some((connector, name)) => {
                self.converse(
                    connector.connect(name.clone(), stream).await?,
                    kind,
                    &frame,
                    limit,
                    deadline,
                )
                .await
            }
            None => self.converse(stream, kind, &frame, limit, deadline).await,
        };
        reply.map(|reply| Completion::new(0).with_reply(reply))
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite,
        kind: Type,
        frame: &[u8],
        limit: usize,
        deadline: Instant,
    ) -> Result<Vec<u8>, Failure> {
        let (reader, mut writer) = tokio::io::split(stream);
        let mut reader = BufReader::new(reader);
        let write = async {
            writer.write_all(frame).await?;
            let ends_with_close =
                kind == Type::Send || kind == Type::Request && self.framing == Framing::Close;
            Ok::<_, Failure>(if ends_with_close {
                writer.shutdown().await
            } else {
                writer.flush().await
            }?)
        };
        if kind == Type::Send {
            write.await?;
            // It has been sent, so lingering must not make the call late.
            let until = deadline.min(Instant::now() + LINGER);
            let _ = tokio::time::timeout_at(
                until,
                tokio::io::copy(&mut reader, &mut tokio::io::sink()),
            )
            .await;
            return Ok(Vec::new());
        }
        // Both at once, since the other side may answer while it reads.
        let read = async {
            match reader.fill_buf().await?.is_empty()
                && kind == Type::Request
                && self.framing != Framing::Close
            {
                true => Err(Failure::unavailable(
                    "it has closed the connection with no reply",
                )),
                false => self.framing.read(&mut reader, limit).await,
            }
        };
        tokio::try_join!(write, read).map(|((), reply)| reply)
    }
}
