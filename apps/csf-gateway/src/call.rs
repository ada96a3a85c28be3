//! One call of a service: its steps, its lines in the log, and the event that its failure raises.

use crate::gateway::Shared;
use crate::profile::Type;
use crate::service::Service;
use crate::targets::Failure;
use crate::trace_log::Kind;
use crate::{GatewayError, Hook, last_good, pool};
use csf_core::internal::text::{cut, one_line};
use csf_core::{Timestamp, describe};
use csf_message_handling::{Class, Event, MessageHandler, Severity};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) shared: Arc<Shared>,
    pub(crate) service: Arc<Service>,
    operation: &'static str,
    number: u64,
    started: Instant,
}

impl Shared {
    async fn report(&self, service: &str, operation: &str, error: &GatewayError) {
        let event = Event::from_error(error, Severity::CRITICAL, Class::INTERFACES)
            .source(format!("gateway/{}", cut(service, 100)));
        let events = self
            .events
            .get_or_try_init(|| MessageHandler::connect(&self.cache.context.settings));
        if let Err(error) = async { events.await?.raise(event.event_type(operation)).await }.await {
            tracing::warn!(
                "a failure of the gateway could not be raised as an event: {}",
                describe(&error)
            );
        }
    }
}

impl Call {
    /// A call that is neither logged nor reported.
    pub(crate) async fn on_trial(
        shared: &Arc<Shared>,
        name: &str,
    ) -> Result<Arc<Service>, GatewayError> {
        let (service, problem) = shared.cache.get(name).await?;
        problem.inspect(warn_of_stand_in);
        Ok(service)
    }

    pub(crate) async fn begin(
        shared: &Arc<Shared>,
        name: &str,
        operation: &'static str,
        types: &[Type],
    ) -> Result<Self, GatewayError> {
        static CALLS: AtomicU64 = AtomicU64::new(1);
        let (service, problem) = match shared.cache.get(name).await {
            Ok(found) => found,
            Err(error) => {
                shared.report(name, operation, &error).await;
                return Err(error);
            }
        };
        let call = Self {
            shared: shared.clone(),
            service,
            operation,
            number: CALLS.fetch_add(1, Relaxed),
            started: Instant::now(),
        };
        call.log(Kind::Start, format_args!("{}", call.service.target));
        if let Some(problem) = problem {
            warn_of_stand_in(&problem);
            call.warn("the last good profile stays in force", &problem)
                .await;
        }
        match call.service.profile.kind {
            kind if types.contains(&kind) => Ok(call),
            kind => {
                call.clone()
                    .end(Err(call.unfit(format!("its <Type> is {}", kind.name()))))
                    .await
            }
        }
    }

    pub(crate) fn log(&self, kind: Kind, detail: std::fmt::Arguments<'_>) {
        let Self {
            service,
            operation,
            number,
            ..
        } = self;
        if kind.level() <= service.profile.log_level {
            let line = format!(
                "{kind:?} {} {operation} {}.{number}: {}",
                service.profile.name,
                std::process::id(),
                cut(&detail.to_string(), 2000)
            );
            self.shared.log.write(&service.log_file, line);
        }
    }

    /// For what is wrong, and does not fail the call.
    async fn warn(&self, what: &str, error: &GatewayError) {
        self.log(Kind::Warning, format_args!("{what}: {}", describe(error)));
        self.shared
            .report(&self.service.profile.name, self.operation, error)
            .await;
    }

    pub(crate) async fn end<T>(self, outcome: Result<T, GatewayError>) -> Result<T, GatewayError> {
        match &outcome {
            Ok(_) => self.log(Kind::Success, format_args!("{}", self.service.target)),
            Err(error) => {
                self.log(Kind::Error, format_args!("{}", describe(error)));
                Box::pin(
                    self.shared
                        .report(&self.service.profile.name, self.operation, error),
                )
                .await;
            }
        }
        self.log(
            Kind::End,
            format_args!("after {:.1?}", self.started.elapsed()),
        );
        outcome
    }

    pub(crate) fn unfit(&self, reason: String) -> GatewayError {
        GatewayError::Unfit {
            service: self.service.profile.name.clone(),
            operation: self.operation,
            reason,
        }
    }

    pub(crate) fn failed(&self, failure: impl Into<Failure>) -> GatewayError {
        let Failure(kind, source) = failure.into();
        GatewayError::Target {
            service: self.service.profile.name.clone(),
            target: self.service.target.to_string(),
            kind,
            source,
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.service.profile.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    async fn hook(&self, hook: Hook, payload: Vec<u8>) -> Result<Vec<u8>, GatewayError> {
        if !self.service.has_steps(hook) {
            return Ok(payload);
        }
        let call = self.clone();
        let run = move || {
            call.service.run(hook, payload, |plugin, method, size| {
                call.log(
                    Kind::Info,
                    format_args!("{hook} {plugin} {method} gave {size} bytes"),
                )
            })
        };
        pool::run(run).await?
    }

    /// Gives what is to be sent, and a copy for [`after_sending`](Self::after_sending) if that
    /// needs one.
    pub(crate) async fn before_sending(
        &self,
        payload: Vec<u8>,
    ) -> Result<(Vec<u8>, Option<Vec<u8>>), GatewayError> {
        self.log(Kind::Info, format_args!("{} bytes to send", payload.len()));
        let payload = self
            .hook(Hook::PreSend, self.service.within_limit(payload)?)
            .await?;
        let copy = self
            .service
            .has_steps(Hook::PostSend)
            .then(|| payload.clone());
        Ok((payload, copy))
    }

    /// A failure here must not look like one of the sending, or the caller would send again.
    pub(crate) async fn after_sending(&self, sent: Option<Vec<u8>>) {
        if let Some(sent) = sent
            && let Err(error) = self.hook(Hook::PostSend, sent).await
        {
            tracing::warn!("it was sent, but {}", one_line(&describe(&error)));
            Box::pin(self.warn("it was sent", &error)).await;
        }
    }

    pub(crate) async fn after_receiving(&self, payload: Vec<u8>) -> Result<Vec<u8>, GatewayError> {
        self.log(Kind::Info, format_args!("{} bytes received", payload.len()));
        self.hook(
            Hook::PostRcv,
            self.hook(Hook::PreRcv, self.service.within_limit(payload)?)
                .await?,
        )
        .await
    }

    /// For what cannot be handed back to where it came from: if a plugin fails, it goes into a
    /// file.
    pub(crate) async fn after_taking(&self, payload: Vec<u8>) -> Result<Vec<u8>, GatewayError> {
        let copy = [Hook::PreRcv, Hook::PostRcv]
            .into_iter()
            .any(|hook| self.service.has_steps(hook))
            .then(|| payload.clone());
        let (error, copy) = match (self.after_receiving(payload).await, copy) {
            (Err(error), Some(copy)) => (error, copy),
            (outcome, _) => return outcome,
        };
        let name = format!(
            "{}-{}-{}.{}",
            last_good::file_name(&self.service.profile.name),
            Timestamp::now(),
            std::process::id(),
            self.number
        );
        let file = self
            .shared
            .cache
            .context
            .settings
            .gateway
            .state_folder
            .join("kept")
            .join(name);
        match pool::run(move || {
            csf_data_access::internal::create_private(&file, &copy).map(|_| file)
        })
        .await?
        {
            Ok(file) => Err(GatewayError::Kept {
                file,
                source: error.into(),
            }),
            Err(unkept) => {
                tracing::error!("what was received is lost: {}", describe(&unkept));
                Err(error)
            }
        }
    }
}

fn warn_of_stand_in(problem: &GatewayError) {
    tracing::warn!(
        "the last good profile stays in force: {}",
        one_line(&describe(problem))
    );
}
