//! The server: what its routes share, and where they are assembled.

use crate::listener::Listener;
use crate::problem::Problem;
use crate::tokens::KnownTokens;
use crate::{Tokens, WebError, api, health, metrics};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use csf_codedecode::CodeDecode;
use csf_core::Settings;
use csf_data_access::Datasources;
use csf_message_handling::MessageHandler;
use csf_notification::internal::Monitor;
use csf_notification::{Inspector, Notifier};
use csf_parameterization::ParameterStore;
use std::sync::Arc;

pub(crate) struct Shared {
    pub(crate) settings: Settings,
    pub(crate) datasources: Datasources,
    pub(crate) handler: MessageHandler,
    pub(crate) inspector: Inspector,
    pub(crate) codes: CodeDecode,
    pub(crate) parameters: ParameterStore,
    pub(crate) tokens: KnownTokens,
    pub(crate) monitor: Monitor,
    pub(crate) backlogs: health::Backlogs,
    pub(crate) raised: api::Raised,
}

pub(crate) type App = State<Arc<Shared>>;

/// The HTTP server of one notifier.
#[must_use = "a server answers nothing until it is run"]
pub struct Server {
    listener: Listener,
    shared: Arc<Shared>,
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Server").field(&self.url()).finish()
    }
}

impl Server {
    /// Listens on `address`, with the limits and the TLS of `[http]`. It starts while the database or NATS is down.
    pub async fn bind(address: &str, settings: &Settings, notifier: &Notifier) -> Result<Self, WebError> {
        let (inspector, monitor) = (notifier.inspector(), notifier.monitor());
        let (handler, tokens) = tokio::join!(MessageHandler::connect(settings), Tokens::new(settings)?.watch(settings));
        let shared = Shared {
            settings: settings.clone(),
            datasources: Datasources::new(settings),
            handler: handler?,
            backlogs: health::Backlogs::new(inspector.queues()?),
            inspector,
            codes: CodeDecode::new(settings)?,
            parameters: ParameterStore::new(settings)?,
            tokens,
            monitor,
            raised: api::Raised::default(),
        };
        Ok(Self { listener: Listener::bind(address, &settings.http).await?, shared: Arc::new(shared) })
    }

    /// Where it listens, such as `http://127.0.0.1:8080`.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.listener.has_tls() { "https" } else { "http" }, self.listener.address)
    }

    /// Serves until `stop` completes, and then gives the requests under way 5 seconds.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        let router = Router::new()
            .route("/healthz", get(health::alive))
            .route("/readyz", get(health::ready))
            .route("/metrics", get(metrics::scrape))
            .merge(api::routes())
            .fallback(async || Problem::not_found("there is no such route; /api/v1/openapi.json lists them"))
            .method_not_allowed_fallback(async || {
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
            })
            .layer(middleware::from_fn_with_state(self.shared.clone(), around_each_request))
            .with_state(self.shared.clone());
        self.listener.serve(router, stop).await;
        // Nothing was emitted, so there is nothing that closing could lose.
        let _ = self.shared.handler.close().await;
    }
}

async fn around_each_request(State(shared): App, request: Request, next: Next) -> Response {
    let late = |_| {
        Problem::unavailable("the request took longer than http.timeout; events in it may have been accepted")
            .into_response()
    };
    let mut response = tokio::time::timeout(shared.settings.http.timeout, next.run(request)).await.unwrap_or_else(late);
    let headers = response.headers_mut();
    headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
