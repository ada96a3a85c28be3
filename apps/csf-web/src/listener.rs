//! Accepting connections, within the limits on their number and their time.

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
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

const LARGEST_HEAD: usize = 64 << 10;
/// How long the requests that are under way get at a stop.
const GRACE: Duration = Duration::from_secs(5);
/// A connection is then asked to end, and cut if it does not, so that a client that never reads
/// cannot keep its place.
const LONGEST_CONNECTION: Duration = Duration::from_secs(600);

pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
    tls: Option<TlsAcceptor>,
    settings: HttpSettings,
}

fn tls(settings: &HttpSettings) -> Result<Option<TlsAcceptor>, SettingsError> {
    let (Some(certificate), Some(key)) = (&settings.cert_file, &settings.key_file) else {
        return Ok(None);
    };
    let unusable = |problem: String| {
        SettingsError::invalid(
            "http.cert_file",
            format!("{}: {problem}", certificate.display()),
        )
    };
    let chain = CertificateDer::pem_file_iter(certificate)
        .and_then(Iterator::collect)
        .map_err(|error| unusable(error.to_string()))?;
    // The parser's own words might quote a line of the key.
    let unreadable = |_| {
        SettingsError::invalid(
            "http.key_file",
            format!("{} cannot be read as a PEM private key", key.display()),
        )
    };
    let key = PrivateKeyDer::from_pem_file(key).map_err(unreadable)?;
    let config = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    Ok(Some(
        Arc::new(config.map_err(|error| unusable(error.to_string()))?).into(),
    ))
}

impl Listener {
    pub(crate) async fn bind(address: &str, settings: &HttpSettings) -> Result<Self, WebError> {
        let (tls, failed) = (tls(settings)?, |source| WebError::Listen {
            address: address.into(),
            source,
        });
        let socket = TcpListener::bind(address).await.map_err(failed)?;
        Ok(Self {
            address: socket.local_addr().map_err(failed)?,
            socket,
            tls,
            settings: settings.clone(),
        })
    }

    pub(crate) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub(crate) async fn serve(self, router: Router, stop: impl Future<Output = ()>) {
        let (mut stop, mut connections, closing) = (
            std::pin::pin!(stop),
            JoinSet::new(),
            CancellationToken::new(),
        );
        loop {
            let accepted = tokio::select! {
                () = &mut stop => break,
                Some(_) = connections.join_next() => continue,
                accepted = self.socket.accept(), if connections.len() < self.settings.max_connections.into() => accepted,
            };
            let Ok((stream, _)) = accepted else {
                // Such as too many open files, which passes.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let (tls, conversation) = (
                self.tls.clone(),
                Conversation {
                    router: router.clone(),
                    timeout: self.settings.timeout,
                    closing: closing.clone(),
                },
            );
            connections.spawn(async move {
                match tls {
                    None => conversation.hold(stream).await,
                    Some(tls) => {
                        if let Ok(Ok(stream)) =
                            tokio::time::timeout(conversation.timeout, tls.accept(stream)).await
                        {
                            conversation.hold(stream).await;
                        }
                    }
                }
            });
        }
        drop(self.socket);
        closing.cancel();
        let _ = tokio::time::timeout(GRACE, async {
            while connections.join_next().await.is_some() {}
        })
        .await;
    }
}

struct Conversation {
    router: Router,
    timeout: Duration,
    closing: CancellationToken,
}

impl Conversation {
    async fn hold(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(self.timeout)
            .max_buf_size(LARGEST_HEAD);
        let (router, timeout) = (TowerToHyperService::new(self.router), self.timeout);
        let service = service_fn(move |request| answer(timeout, router.call(request)));
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            _ = &mut connection => return,
            _ = tokio::time::timeout(LONGEST_CONNECTION, self.closing.cancelled()) => connection.as_mut().graceful_shutdown(),
        }
        let _ = tokio::time::timeout(2 * self.timeout, connection).await;
    }
}

/// What holds for every route. As a layer of the router it would be copied for each request.
async fn answer(
    timeout: Duration,
    routed: impl Future<Output = Result<Response, Infallible>>,
) -> Result<Response, Infallible> {
    let late = |_| {
        Ok(Problem::unavailable(
            "the request took longer than http.timeout; events in it may have been accepted",
        )
        .into_response())
    };
    let mut response = tokio::time::timeout(timeout, routed)
        .await
        .unwrap_or_else(late)?;
    let headers = response.headers_mut();
    headers
        .entry(CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(response)
}
