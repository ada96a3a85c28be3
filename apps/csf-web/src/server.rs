//! The server: what its routes share, and where they are assembled.

use crate::accounts::{Logins, Users};
use crate::listener::Listener;
use crate::problem::Problem;
use crate::tokens::{KnownTokens, Tokens};
use crate::{WebError, api, health, metrics, pages};
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use csf_codedecode::CodeDecode;
use csf_core::Settings;
use csf_data_access::Datasources;
use csf_helpdesk::Helpdesk;
use csf_message_handling::MessageHandler;
use csf_notification::internal::{InspectorExt, Monitor, NotifierExt};
use csf_notification::{DeadLetters, Inspector, Notifier, Silences};
use csf_parameterization::ParameterStore;
use std::sync::Arc;
use tokio::runtime::{Builder, Runtime};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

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
    pub(crate) logins: Logins,
    pub(crate) helpdesk: Helpdesk,
    pub(crate) silences: Silences,
    pub(crate) dead_letters: DeadLetters,
    pub(crate) charts: pages::ChartCache,
}

impl Shared {
    async fn connect(
        settings: Settings,
        inspector: Inspector,
        monitor: Monitor,
    ) -> Result<Self, WebError> {
        let (handler, tokens) = tokio::join!(
            MessageHandler::connect(&settings),
            Tokens::new(&settings)?.watch(&settings)
        );
        Ok(Self {
            datasources: Datasources::new(&settings),
            handler: handler?,
            backlogs: health::Backlogs::new(inspector.queues()?),
            inspector,
            codes: CodeDecode::new(&settings)?,
            parameters: ParameterStore::new(&settings)?,
            tokens,
            monitor,
            raised: api::Raised::default(),
            logins: Logins::new(Users::new(&settings)?, settings.http.login_lifetime),
            helpdesk: Helpdesk::new(&settings)
                .map_err(|error| WebError::invalid(csf_core::describe(&error)))?,
            silences: Silences::new(&settings),
            dead_letters: DeadLetters::new(&settings)?,
            charts: pages::ChartCache::default(),
            settings,
        })
    }
}

pub(crate) type App = State<Arc<Shared>>;

/// The HTTP server of one notifier.
#[must_use = "a server answers nothing until it is run"]
pub struct Server {
    listener: Listener,
    shared: Arc<Shared>,
    threads: Threads,
}

/// The server's own, since the notifier's can each be busy with a large batch for many
/// milliseconds.
struct Threads(Option<Runtime>);

impl Threads {
    fn start() -> Result<Self, WebError> {
        // At least two, so that requests are read while the last ones are packed and sent.
        let count =
            std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2).max(2));
        let runtime = Builder::new_multi_thread()
            .worker_threads(count)
            .thread_name("csf-web")
            .enable_all()
            .build();
        Ok(Self(Some(runtime.map_err(|error| {
            WebError::NoThreads {
                source: error.into(),
            }
        })?)))
    }

    /// A task that is cancelled here is cancelled there.
    async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, WebError> {
        let runtime = self.0.as_ref().ok_or_else(|| WebError::NoThreads {
            source: "they have ended".into(),
        })?;
        AbortOnDropHandle::new(runtime.spawn(work))
            .await
            .map_err(|error| WebError::NoThreads {
                source: error.into(),
            })
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.0
            .take()
            .into_iter()
            .for_each(Runtime::shutdown_background);
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Server").field(&self.url()).finish()
    }
}

impl Server {
    /// Listens on `address`, with the limits and the TLS of `[http]`. It starts while the database
    /// or NATS is down.
    pub async fn bind(
        address: &str,
        settings: &Settings,
        notifier: &Notifier,
    ) -> Result<Self, WebError> {
        let (inspector, monitor, threads) =
            (notifier.inspector(), notifier.monitor(), Threads::start()?);
        let (address, settings) = (address.to_owned(), settings.clone());
        let start = async move {
            let shared = Shared::connect(settings, inspector, monitor).await?;
            Ok::<_, WebError>((
                Listener::bind(&address, &shared.settings.http).await?,
                Arc::new(shared),
            ))
        };
        let (listener, shared) = threads.run(start).await??;
        Ok(Self {
            listener,
            shared,
            threads,
        })
    }

    /// Where it listens, such as `http://127.0.0.1:8080`.
    pub fn url(&self) -> String {
        format!(
            "{}://{}",
            if self.listener.has_tls() {
                "https"
            } else {
                "http"
            },
            self.listener.address
        )
    }

    /// Serves until `stop` completes, and then gives the requests under way 5 seconds.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        let router = Router::new()
            .route("/healthz", get(health::alive))
            .route("/readyz", get(health::ready))
            .route("/metrics", get(metrics::scrape))
            .merge(api::routes())
            .merge(pages::routes(&self.shared))
            .fallback(async || {
                Problem::not_found("there is no such route; /api/v1/openapi.json lists them")
            })
            .method_not_allowed_fallback(async || {
                Problem::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "this route takes another method",
                )
            })
            .with_state(self.shared.clone());
        let (
            Self {
                listener,
                shared,
                threads,
            },
            stopping,
        ) = (self, CancellationToken::new());
        let stopped = stopping.clone().cancelled_owned();
        let serve = threads.run(async move {
            listener.serve(router, stopped).await;
            // Nothing was emitted, so there is nothing that closing could lose.
            let _ = shared.handler.close().await;
        });
        let _ = tokio::join!(serve, async { (stop.await, stopping.cancel()) });
    }
}
