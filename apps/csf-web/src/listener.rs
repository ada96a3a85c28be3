//! Accepting connections, within the limits on their number and their duration.

use crate::WebError;
use crate::problem::Problem;
use axum::Router;
use axum::http::HeaderValue;
use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};
use csf_core::SettingsError;
use csf_core::settings::HttpSettings;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

/// The limit for the request line and the headers together.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// How long the requests in progress get to finish when the server stops.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
/// At this age a connection is shut down gracefully, and dropped if that takes too long. So a
/// client that never reads cannot occupy one of the limited connections for ever.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(600);
/// How long a client that has been answered may pause before we stop reading from it.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);

pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
    tls: Option<TlsAcceptor>,
    settings: HttpSettings,
}

/// Returns `None` unless the settings name both a certificate and a key.
fn tls_acceptor(settings: &HttpSettings) -> Result<Option<TlsAcceptor>, SettingsError> {
    let (Some(cert_file), Some(key_file)) = (&settings.cert_file, &settings.key_file) else {
        return Ok(None);
    };
    let invalid_certificate = |problem: String| {
        let problem = format!("{}: {problem}", cert_file.display());
        SettingsError::invalid("http.cert_file", problem)
    };
    let chain = CertificateDer::pem_file_iter(cert_file)
        .and_then(Iterator::collect)
        .map_err(|error| invalid_certificate(error.to_string()))?;
    // The parser's error is left out, since it might quote a line of the key.
    let Ok(key) = PrivateKeyDer::from_pem_file(key_file) else {
        let problem = format!("{} cannot be read as a PEM private key", key_file.display());
        return Err(SettingsError::invalid("http.key_file", problem));
    };
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| invalid_certificate(error.to_string()))?;
    Ok(Some(TlsAcceptor::from(Arc::new(config))))
}

impl Listener {
    pub(crate) async fn bind(address: &str, settings: &HttpSettings) -> Result<Self, WebError> {
        let tls = tls_acceptor(settings)?;
        let cannot_listen = |source| WebError::Listen {
            address: address.into(),
            source,
        };
        let socket = TcpListener::bind(address).await.map_err(cannot_listen)?;
        Ok(Self {
            address: socket.local_addr().map_err(cannot_listen)?,
            socket,
            tls,
            settings: settings.clone(),
        })
    }

    pub(crate) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Accepts connections until `stop` completes, and then shuts them down.
    pub(crate) async fn serve(self, router: Router, stop: impl Future<Output = ()>) {
        let mut stop = std::pin::pin!(stop);
        let mut connections = JoinSet::new();
        let closing = CancellationToken::new();
        loop {
            let has_room = connections.len() < self.settings.max_connections.into();
            let accepted = tokio::select! {
                () = &mut stop => break,
                Some(_) = connections.join_next() => continue,
                accepted = self.socket.accept(), if has_room => accepted,
            };
            let Ok((stream, _)) = accepted else {
                // Such errors are temporary, for example when too many files are open.
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let connection = Connection {
                router: router.clone(),
                timeout: self.settings.timeout,
                closing: closing.clone(),
            };
            connections.spawn(connection.serve(stream, self.tls.clone()));
        }
        drop(self.socket);
        closing.cancel();
        let all_closed = async { while connections.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, all_closed).await;
    }
}

/// What is needed to serve one client.
struct Connection {
    router: Router,
    timeout: Duration,
    /// Cancelled when the server stops.
    closing: CancellationToken,
}

impl Connection {
    async fn serve(self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        let Some(tls) = tls else {
            return self.serve_http(stream).await;
        };
        let handshake = tokio::time::timeout(self.timeout, tls.accept(stream));
        if let Ok(Ok(stream)) = handshake.await {
            self.serve_http(stream).await;
        }
    }

    async fn serve_http(self, mut stream: impl AsyncRead + AsyncWrite + Unpin + Send) {
        let closing = self.closing.clone();
        let timeout = self.timeout;
        self.serve_requests(&mut stream).await;
        let _ =
            tokio::time::timeout(timeout, closing.run_until_cancelled(discard_rest(stream))).await;
    }

    async fn serve_requests(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send) {
        let timeout = self.timeout;
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(timeout)
            .max_buf_size(MAX_HEAD_BYTES);
        let router = TowerToHyperService::new(self.router);
        let service = service_fn(move |request| respond(timeout, router.call(request)));
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
        let must_close = tokio::time::timeout(MAX_CONNECTION_AGE, self.closing.cancelled());
        tokio::select! {
            _ = &mut connection => return,
            _ = must_close => connection.as_mut().graceful_shutdown(),
        }
        let _ = tokio::time::timeout(2 * timeout, connection).await;
    }
}

/// Reads what a client is still sending of a request that we have refused. Closing at once would
/// reset the connection, and a client that reads only after it has sent would never see the status.
async fn discard_rest(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let _ = stream.shutdown().await;
    let mut buffer = vec![0; 64 << 10];
    while let Ok(Ok(1..)) = tokio::time::timeout(LINGER_TIMEOUT, stream.read(&mut buffer)).await {}
}

/// Applies the time limit and adds the headers that every route has. This is not a layer of the
/// router, since a layer would be cloned for each request.
async fn respond(
    timeout: Duration,
    handling: impl Future<Output = Result<Response, Infallible>>,
) -> Result<Response, Infallible> {
    let mut response = match tokio::time::timeout(timeout, handling).await {
        Ok(response) => response?,
        Err(_) => {
            let detail =
                "the request took longer than http.timeout; events in it may have been accepted";
            Problem::unavailable(detail).into_response()
        }
    };
    let headers = response.headers_mut();
    headers
        .entry(CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(response)
}
