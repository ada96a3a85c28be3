//! One call of a service: its hooks, its lines in the service's log, and the event that its failure
//! raises.

use crate::files::escape_for_file_name;
use crate::profile::ServiceType;
use crate::service::Service;
use crate::shared::Shared;
use crate::targets::Failure;
use crate::trace_log::LineKind;
use crate::{Completion, GatewayError, Hook, pool};
use csf_core::internal::text::truncate;
use csf_core::{Timestamp, describe};
use csf_data_access::internal::create_private;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

const MAX_LOG_DETAIL_BYTES: usize = 2000;

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) shared: Arc<Shared>,
    pub(crate) service: Arc<Service>,
    operation: &'static str,
    /// Identifies the call among those of this process.
    number: u64,
    started: Instant,
}

/// A payload that has passed the `PreSend` hook.
#[derive(Default)]
pub(crate) struct Outgoing {
    pub(crate) payload: Vec<u8>,
    /// A copy for [`Call::after_sending`], if any plugin runs at the `PostSend` hook.
    pub(crate) post_send_copy: Option<Vec<u8>>,
}

impl Call {
    /// Looks up a service and starts a call of it. Fails unless the service has one of
    /// `allowed_types`. The caller must finish the call with [`Call::end`].
    pub(crate) async fn begin(
        shared: &Arc<Shared>,
        name: &str,
        operation: &'static str,
        allowed_types: &[ServiceType],
    ) -> Result<Self, GatewayError> {
        static NEXT_NUMBER: AtomicU64 = AtomicU64::new(1);
        let lookup = match shared.cache.get(name).await {
            Ok(lookup) => lookup,
            Err(error) => {
                shared.raise_failure(name, operation, &error).await;
                return Err(error);
            }
        };
        let call = Self {
            shared: shared.clone(),
            service: lookup.service,
            operation,
            number: NEXT_NUMBER.fetch_add(1, Relaxed),
            started: Instant::now(),
        };
        call.log(LineKind::Start, format_args!("{}", call.service.target));
        if let Some(problem) = lookup.new_problem {
            warn_of_last_good(&call.service, &problem);
            call.report_warning("the last good profile stays in force", &problem)
                .await;
        }
        let service_type = call.service.profile.service_type;
        if !allowed_types.contains(&service_type) {
            let error = call.unsupported(format!("its <Type> is {}", service_type.name()));
            return call.end(Err(error)).await;
        }
        Ok(call)
    }

    /// Logs the outcome of the call, raises an event if it is an error, and returns it.
    pub(crate) async fn end<T>(self, outcome: Result<T, GatewayError>) -> Result<T, GatewayError> {
        match &outcome {
            Ok(_) => self.log(LineKind::Success, format_args!("{}", self.service.target)),
            Err(error) => {
                self.log(LineKind::Error, format_args!("{}", describe(error)));
                // Boxing this rare and large future keeps the future of every call small.
                Box::pin(self.raise_failure(error)).await;
            }
        }
        let elapsed = self.started.elapsed();
        self.log(LineKind::End, format_args!("after {elapsed:.1?}"));
        outcome
    }

    pub(crate) fn service_name(&self) -> &str {
        &self.service.profile.name
    }

    /// Writes a line to the service's log, if the profile's `LogLevel` includes its kind.
    pub(crate) fn log(&self, kind: LineKind, detail: std::fmt::Arguments<'_>) {
        if kind.level() > self.service.profile.log_level {
            return;
        }
        let line = format!(
            "{kind:?} {service} {operation} {process}.{number}: {detail}",
            service = self.service_name(),
            operation = self.operation,
            process = std::process::id(),
            number = self.number,
            detail = truncate(&detail.to_string(), MAX_LOG_DETAIL_BYTES)
        );
        self.shared.log.write(&self.service.log_file, line);
    }

    /// Logs a warning if a request's completion code is not 0.
    pub(crate) fn log_if_unsuccessful(&self, completion: &Completion) {
        if completion.code() != 0 {
            self.log(LineKind::Warning, format_args!("{completion}"));
        }
    }

    async fn raise_failure(&self, error: &GatewayError) {
        self.shared
            .raise_failure(self.service_name(), self.operation, error)
            .await;
    }

    /// Logs and raises an error that does not fail the call.
    pub(crate) async fn report_warning(&self, summary: &str, error: &GatewayError) {
        let detail = describe(error);
        self.log(LineKind::Warning, format_args!("{summary}: {detail}"));
        self.raise_failure(error).await;
    }

    /// Creates the error for an operation that this service does not support.
    pub(crate) fn unsupported(&self, reason: String) -> GatewayError {
        GatewayError::Unfit {
            service: self.service_name().into(),
            operation: self.operation,
            reason,
        }
    }

    /// Creates the error for a failure of this service's target.
    pub(crate) fn target_error(&self, failure: impl Into<Failure>) -> GatewayError {
        let Failure { kind, cause } = failure.into();
        GatewayError::Target {
            service: self.service_name().into(),
            target: self.service.target.to_string(),
            kind,
            source: cause,
        }
    }

    async fn run_hook(&self, hook: Hook, payload: Vec<u8>) -> Result<Vec<u8>, GatewayError> {
        if !self.service.has_steps(hook) {
            return Ok(payload);
        }
        let call = self.clone();
        let work = move || {
            call.service
                .run_hook(hook, payload, |plugin, method, size| {
                    let detail = format_args!("{hook} {plugin} {method} gave {size} bytes");
                    call.log(LineKind::Info, detail);
                })
        };
        pool::run(work).await?
    }

    /// Runs the `PreSend` hook.
    pub(crate) async fn before_sending(&self, payload: Vec<u8>) -> Result<Outgoing, GatewayError> {
        let size = payload.len();
        self.log(LineKind::Info, format_args!("{size} bytes to send"));
        self.service.check_size(&payload)?;
        let payload = self.run_hook(Hook::PreSend, payload).await?;
        let needs_copy = self.service.has_steps(Hook::PostSend);
        Ok(Outgoing {
            post_send_copy: needs_copy.then(|| payload.clone()),
            payload,
        })
    }

    /// Runs the `PostSend` hook. A failure is reported but not returned, because the caller would
    /// take it for a failure to send, and would send the payload again.
    pub(crate) async fn after_sending(&self, post_send_copy: Option<Vec<u8>>) {
        let Some(payload) = post_send_copy else {
            return;
        };
        if let Err(error) = self.run_hook(Hook::PostSend, payload).await {
            tracing::warn!(
                service = self.service_name(),
                error = describe(&error),
                "the payload was sent, but the PostSend hook failed"
            );
            Box::pin(self.report_warning("it was sent", &error)).await;
        }
    }

    /// Runs the `PreRcv` and `PostRcv` hooks.
    pub(crate) async fn after_receiving(&self, payload: Vec<u8>) -> Result<Vec<u8>, GatewayError> {
        let size = payload.len();
        self.log(LineKind::Info, format_args!("{size} bytes received"));
        self.service.check_size(&payload)?;
        let payload = self.run_hook(Hook::PreRcv, payload).await?;
        self.run_hook(Hook::PostRcv, payload).await
    }

    /// Runs the receiving hooks on a payload that its source cannot deliver again. If a plugin
    /// fails, the payload is kept in a file.
    pub(crate) async fn after_receiving_or_keep(
        &self,
        payload: Vec<u8>,
    ) -> Result<Vec<u8>, GatewayError> {
        if !self.service.has_steps(Hook::PreRcv) && !self.service.has_steps(Hook::PostRcv) {
            return self.after_receiving(payload).await;
        }
        let original = payload.clone();
        let error = match self.after_receiving(payload).await {
            Ok(payload) => return Ok(payload),
            Err(error) => error,
        };
        let file = self.kept_payload_path();
        let write = move || create_private(&file, &original).map(|_| file);
        match pool::run(write).await? {
            Ok(file) => Err(GatewayError::Kept {
                file,
                source: error.into(),
            }),
            Err(write_error) => {
                tracing::error!(
                    service = self.service_name(),
                    error = describe(&write_error),
                    "cannot keep a received payload in a file, so it is lost"
                );
                Err(error)
            }
        }
    }

    fn kept_payload_path(&self) -> PathBuf {
        let name = format!(
            "{}-{}-{}.{}",
            escape_for_file_name(self.service_name()),
            Timestamp::now(),
            std::process::id(),
            self.number
        );
        let state_folder = &self.shared.context.settings.gateway.state_folder;
        state_folder.join("kept").join(name)
    }
}

/// Warns that `service` runs on its last good profile, because the file has a `problem`.
pub(crate) fn warn_of_last_good(service: &Service, problem: &GatewayError) {
    tracing::warn!(
        service = service.profile.name.as_str(),
        error = describe(problem),
        "the last good profile stays in force"
    );
}
