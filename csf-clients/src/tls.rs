//! TLS for the clients: whom we trust, and the certificate that we show.

use crate::error::InvalidSetting;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

/// The PEM files of a TLS client.
#[derive(Debug, Clone, Default)]
pub struct TlsFiles {
    /// A private certificate authority, trusted beside the system's.
    pub ca_file: Option<PathBuf>,
    /// Our certificate and its chain, for a server that verifies its clients.
    pub cert_file: Option<PathBuf>,
    /// The key of `cert_file`.
    pub key_file: Option<PathBuf>,
}

struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

fn read_certificates(
    setting: &'static str,
    file: &Path,
) -> Result<Vec<CertificateDer<'static>>, InvalidSetting> {
    let invalid = |problem: &dyn std::fmt::Display| {
        InvalidSetting::new(setting, format_args!("{}: {problem}", file.display()))
    };
    let pem = std::fs::read(file).map_err(|error| invalid(&error))?;
    match Result::<Vec<_>, _>::from_iter(CertificateDer::pem_slice_iter(without_bom(&pem))) {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(invalid(&"it holds no PEM certificate")),
    }
}

fn without_bom(pem: &[u8]) -> &[u8] {
    pem.strip_prefix(b"\xef\xbb\xbf").unwrap_or(pem)
}

impl TlsFiles {
    fn authorities(&self) -> Result<Vec<CertificateDer<'static>>, InvalidSetting> {
        self.ca_file
            .as_deref()
            .map_or(Ok(Vec::new()), |file| read_certificates("ca_file", file))
    }

    fn identity(&self) -> Result<Option<Identity>, InvalidSetting> {
        let (cert_file, key_file) = match (&self.cert_file, &self.key_file) {
            (Some(cert_file), Some(key_file)) => (cert_file, key_file),
            (None, None) => return Ok(None),
            _ => return Err(InvalidSetting::new("cert_file", "goes with key_file")),
        };
        let chain = read_certificates("cert_file", cert_file)?;
        // The parser's error is left out, since it might quote a line of the key.
        let key = std::fs::read(key_file)
            .ok()
            .and_then(|pem| PrivateKeyDer::from_pem_slice(without_bom(&pem)).ok());
        let problem = || format!("{} cannot be read as a PEM private key", key_file.display());
        let key = key.ok_or_else(|| InvalidSetting::new("key_file", problem()))?;
        Ok(Some(Identity { chain, key }))
    }

    /// Reads the files, and returns a configuration that verifies the server.
    pub(crate) fn config(&self) -> Result<ClientConfig, InvalidSetting> {
        let mut roots = system_roots().clone();
        for certificate in self.authorities()? {
            roots
                .add(certificate)
                .map_err(|error| InvalidSetting::new("ca_file", error))?;
        }
        let builder = config_builder()?.with_root_certificates(roots);
        match self.identity()? {
            Some(Identity { chain, key }) => builder
                .with_client_auth_cert(chain, key)
                .map_err(|error| InvalidSetting::new("key_file", error)),
            None => Ok(builder.with_no_client_auth()),
        }
    }
}

/// Loading these takes a while, so it is done once.
fn system_roots() -> &'static RootCertStore {
    static ROOTS: OnceLock<RootCertStore> = OnceLock::new();
    ROOTS.get_or_init(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots
    })
}

fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

fn config_builder()
-> Result<rustls::ConfigBuilder<ClientConfig, rustls::WantsVerifier>, InvalidSetting> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    builder.map_err(|error| InvalidSetting::new("url", error))
}

/// Sets up TLS on connections to one host.
pub struct TlsClient {
    connector: TlsConnector,
    server_name: ServerName<'static>,
}

impl TlsClient {
    /// Makes a client that verifies the host's certificate.
    ///
    /// # Errors
    ///
    /// Fails if the host is not a name or an address, or if one of the files cannot be used.
    pub fn new(host: &str, files: &TlsFiles) -> Result<Self, InvalidSetting> {
        Self::with_config(host, files.config()?)
    }

    /// Makes a client that takes any certificate. That is no worse than clear text.
    pub(crate) fn unverified(host: &str) -> Result<Self, InvalidSetting> {
        let verifier = Arc::new(AnyCertificate(provider()));
        let config = config_builder()?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        Self::with_config(host, config.with_no_client_auth())
    }

    fn with_config(host: &str, config: ClientConfig) -> Result<Self, InvalidSetting> {
        // A URL has an IPv6 address in brackets, but a server name does not.
        let server_name = host.trim_matches(['[', ']']).to_owned().try_into();
        Ok(Self {
            connector: Arc::new(config).into(),
            server_name: server_name.map_err(|error| InvalidSetting::new("url", error))?,
        })
    }

    /// Makes the handshake. In TLS 1.3, a server refuses our certificate only after it, so that
    /// shows in the first read.
    ///
    /// # Errors
    ///
    /// Fails if the connection breaks, or the server cannot be trusted.
    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
    ) -> std::io::Result<TlsStream<S>> {
        self.connector
            .connect(self.server_name.clone(), stream)
            .await
    }
}

#[derive(Debug)]
struct AnyCertificate(Arc<CryptoProvider>);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(
            message,
            certificate,
            signature,
            &self.0.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.0.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.signature_verification_algorithms.supported_schemes()
    }
}
