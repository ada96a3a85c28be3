//! The server, which connects the components and gives each group of routes the ones it needs.

use crate::WebError;
use crate::accounts::{Logins, Users};
use crate::api::{self, ApiState};
use crate::backlogs::Backlogs;
use crate::health::{self, HealthState};
use crate::listener::Listener;
use crate::metrics::{self, MetricsState};
use crate::pages::{self, ChartCache, PagesState};
use crate::posted_events::PostedEvents;
use crate::problem::Problem;
use crate::runtime::ServerRuntime;
use crate::tokens::{TokenCache, Tokens};
use axum::Router;
use axum::http::StatusCode;
use csf_codedecode::CodeDecode;
use csf_core::internal::KnownSettings;
use csf_core::{Settings, describe};
use csf_data_access::Datasources;
use csf_helpdesk::Helpdesk;
use csf_jobs::internal::{JobSection, Jobs, Reporter};
use csf_message_handling::MessageHandler;
use csf_notification::internal::EventLog;
use csf_notification::internal::{InspectorExt, Monitor, NotifierExt};
use csf_notification::{DeadLetters, Inspector, Notifier, Silences};
use csf_parameterization::ParameterStore;
use csf_site::internal::Site;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

/// The HTTP server of one notifier.
#[must_use = "a server answers nothing until it is run"]
pub struct Server {
    listener: Listener,
    app: App,
    runtime: ServerRuntime,
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Server").field(&self.url()).finish()
    }
}

impl Server {
    /// Listens on `address`, with the limits and the TLS settings of `[http]`. The server starts
    /// even while the database or NATS is down.
    ///
    /// # Errors
    ///
    /// - [`WebError::Listen`] if the address is invalid, is in use or may not be bound.
    /// - [`WebError::Settings`] if the TLS certificate or key cannot be used.
    /// - [`WebError::NoThreads`] if the server's threads cannot be started.
    /// - The error of a component that cannot be made from `settings`, for example because they
    ///   name a datasource that is not defined.
    pub async fn bind(
        address: &str,
        settings: &Settings,
        notifier: &Notifier,
    ) -> Result<Self, WebError> {
        let inspector = notifier.inspector();
        let monitor = notifier.monitor();
        let runtime = ServerRuntime::start()?;
        let address = address.to_owned();
        let settings = settings.clone();
        let start = async move {
            let app = App::connect(&settings, inspector, monitor).await?;
            let listener = Listener::bind(&address, &settings.http).await?;
            Ok::<_, WebError>((listener, app))
        };
        let (listener, app) = runtime.run(start).await??;
        Ok(Self {
            listener,
            app,
            runtime,
        })
    }

    /// Returns the URL that the server listens on, such as `http://127.0.0.1:8080`.
    pub fn url(&self) -> String {
        let scheme = if self.listener.has_tls() {
            "https"
        } else {
            "http"
        };
        format!("{scheme}://{}", self.listener.address)
    }

    /// Serves until `stop` completes, and then gives the requests in progress 5 seconds to finish.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        let Self {
            listener,
            app,
            runtime,
        } = self;
        let stopping = CancellationToken::new();
        let stopped = stopping.clone().cancelled_owned();
        let serve = runtime.run(async move {
            listener.serve(app.router, stopped).await;
            // The API awaits each event and never calls `emit`, so a failed close loses nothing.
            let _ = app.handler.close().await;
        });
        let forward_stop = async {
            stop.await;
            stopping.cancel();
        };
        let _ = tokio::join!(serve, forward_stop);
    }
}

/// All routes, and the message handler that must be closed once they have stopped.
struct App {
    router: Router,
    handler: MessageHandler,
}

impl App {
    async fn connect(
        settings: &Settings,
        inspector: Inspector,
        monitor: Monitor,
    ) -> Result<Self, WebError> {
        settings.require_known(&["http"])?;
        let tokens = Tokens::new(settings)?;
        let (handler, tokens) = tokio::join!(
            MessageHandler::connect(settings),
            TokenCache::start(tokens, settings)
        );
        let handler = handler?;
        let datasources = Datasources::new(settings);
        let backlogs = Arc::new(Backlogs::new(inspector.queues()?));
        let codes = CodeDecode::new(settings)?;
        let parameters = ParameterStore::new(settings)?;
        let logins = Logins::new(Users::new(settings)?, settings.http.login_lifetime);
        let helpdesk =
            Helpdesk::new(settings).map_err(|error| WebError::invalid(describe(&error)))?;
        let invalid = |error| WebError::invalid(describe(&error));
        let jobs = Jobs::new(settings).map_err(invalid)?;
        let job_reports = Reporter::new(settings).map_err(invalid)?;
        let posted = Arc::new(PostedEvents::default());

        let health = health::routes(HealthState {
            monitor: monitor.clone(),
            backlogs: backlogs.clone(),
        });
        let metrics = metrics::routes(MetricsState {
            monitor: monitor.clone(),
            backlogs: backlogs.clone(),
            posted: posted.clone(),
            jobs: jobs.clone(),
            message_queue: settings.message_handling.queue.clone(),
            dead_letter_queue: format!("{}.dead", settings.notification.queue),
        });
        let api = api::routes(ApiState {
            settings: settings.clone(),
            datasources: datasources.clone(),
            handler: handler.clone(),
            inspector: inspector.clone(),
            codes: codes.clone(),
            parameters: parameters.clone(),
            jobs: jobs.clone(),
            job_reports,
            tokens,
            posted,
        });
        let pages = pages::routes(PagesState {
            settings: settings.clone(),
            event_log: EventLog::new(settings, &datasources),
            site: Site::new(settings, inspector.clone()).with_section(JobSection),
            jobs,
            datasources,
            inspector,
            codes,
            parameters,
            monitor,
            backlogs,
            logins,
            helpdesk,
            silences: Silences::new(settings),
            dead_letters: DeadLetters::new(settings)?,
            charts: ChartCache::default(),
        });
        let router = health
            .merge(metrics)
            .merge(api)
            .merge(pages)
            .fallback(no_such_route)
            .method_not_allowed_fallback(wrong_method)
            // This builds the fallbacks' services once, instead of for each request.
            .with_state(());
        Ok(Self { router, handler })
    }
}

async fn no_such_route() -> Problem {
    Problem::not_found("there is no such route; /api/v1/openapi.json lists them")
}

async fn wrong_method() -> Problem {
    Problem::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "this route takes another method",
    )
}
