//! The [`Gateway`] handle and its builder.

use crate::call::{Call, warn_of_last_good};
use crate::context::GatewayContext;
use crate::handler::catch_panics;
use crate::plugins::Factory;
use crate::profile::ServiceType;
use crate::receive::{Received, receive};
use crate::shared::Shared;
use crate::{Completion, GatewayError, Hook, Plugin, Request, Setup, load, pool, serve};
use csf_core::{Cause, Finding, Settings, describe};
use csf_queue::{ListenOptions, Listener};
use std::sync::Arc;

/// The handle through which an application calls services. Clones share their profiles, plugins and
/// connections.
///
/// A call that fails is also raised as a Critical event of code 3 and class 2, from the source
/// `gateway/SERVICE`.
///
/// # Profile errors
///
/// Each call first looks up its service, and fails with:
///
/// - [`GatewayError::UnknownService`] if the file of the profiles has no such service;
/// - [`GatewayError::NoProfiles`] or [`GatewayError::Profile`] if that file is unreadable or
///   invalid, and the service has no last good profile to fall back to.
#[derive(Clone)]
pub struct Gateway {
    shared: Arc<Shared>,
}

/// Collects the application's plugins and handlers for a [`Gateway`].
#[must_use]
pub struct GatewayBuilder {
    context: GatewayContext,
}

impl GatewayBuilder {
    /// Adds a plugin under a `UtilName`, or replaces a built-in one. `set_up` is called once for
    /// each profile that names the plugin.
    pub fn plugin<P: Plugin>(
        mut self,
        name: &str,
        set_up: impl Fn(&Setup<'_>) -> Result<P, Cause> + Send + Sync + 'static,
    ) -> Self {
        let name = name.trim().to_lowercase();
        let factory: Factory = Box::new(move |setup| Ok(Box::new(set_up(setup)?)));
        self.context.plugins.insert(name, factory);
        self
    }

    /// Adds a handler, which a profile can use as the target `handler:NAME`.
    pub fn handler<F>(
        mut self,
        name: &str,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Completion, Cause>> + Send + 'static,
    {
        let name = name.trim().to_lowercase();
        self.context.handlers.insert(name, catch_panics(handler));
        self
    }

    /// Creates the gateway. It reads no profile and makes no connection until it is first used.
    pub fn build(self) -> Gateway {
        Gateway {
            shared: Arc::new(Shared::new(self.context)),
        }
    }
}

impl Gateway {
    /// Creates a gateway with the built-in plugins and no handlers.
    pub fn new(settings: &Settings) -> Self {
        Self::builder(settings).build()
    }

    /// Starts to build a gateway that has plugins or handlers of your own.
    pub fn builder(settings: &Settings) -> GatewayBuilder {
        GatewayBuilder {
            context: GatewayContext::new(settings),
        }
    }

    /// Sends a payload to a service of type `SEND`. A failed send is not retried.
    ///
    /// # Errors
    ///
    /// Besides the [profile errors](Gateway#profile-errors), returns:
    ///
    /// - [`GatewayError::Unfit`] if the service has another type;
    /// - [`GatewayError::TooLarge`] or [`GatewayError::Plugin`] if the payload is too large or a
    ///   `PreSend` plugin fails, in which case nothing is sent;
    /// - [`GatewayError::Target`] if the target fails, times out or gives a completion code other
    ///   than 0.
    pub async fn send(
        &self,
        service: &str,
        payload: impl Into<Vec<u8>>,
    ) -> Result<(), GatewayError> {
        let payload = payload.into();
        let call = Call::begin(&self.shared, service, "send", &[ServiceType::Send]).await?;
        let outcome = send(&call, payload).await;
        call.end(outcome).await
    }

    /// Returns the next payload of a service of type `RECV`, or `None` if none arrives in time.
    ///
    /// # Errors
    ///
    /// Besides the [profile errors](Gateway#profile-errors), returns:
    ///
    /// - [`GatewayError::Unfit`] if the service has another type;
    /// - [`GatewayError::Target`] if the target fails;
    /// - [`GatewayError::TooLarge`] or [`GatewayError::Plugin`] if the payload is too large or a
    ///   plugin fails. A message from a queue is offered again later;
    /// - [`GatewayError::Kept`] if a plugin fails on a payload that is not from a queue or a topic.
    ///   The error names the file that holds the payload.
    pub async fn receive(&self, service: &str) -> Result<Option<Received>, GatewayError> {
        let call = Call::begin(&self.shared, service, "receive", &[ServiceType::Receive]).await?;
        let outcome = receive(&call).await;
        call.end(outcome).await
    }

    /// Sends a payload to a service of type `RPRQ`, and waits for its completion code and reply.
    ///
    /// # Errors
    ///
    /// A completion code other than 0 is not an error. Besides the
    /// [profile errors](Gateway#profile-errors), returns:
    ///
    /// - [`GatewayError::Unfit`] if the service has another type;
    /// - [`GatewayError::TooLarge`] or [`GatewayError::Plugin`] if a payload is too large or a
    ///   `PreSend` plugin fails;
    /// - [`GatewayError::Target`] if the target fails or does not answer in time;
    /// - [`GatewayError::Kept`] if a plugin fails on the reply. The error names the file that holds
    ///   the reply.
    pub async fn request(
        &self,
        service: &str,
        payload: impl Into<Vec<u8>>,
    ) -> Result<Completion, GatewayError> {
        let payload = payload.into();
        let call = Call::begin(&self.shared, service, "request", &[ServiceType::Request]).await?;
        let outcome = request(&call, payload).await;
        call.end(outcome).await
    }

    /// Calls `handler` for each message on the queue or topic of a service of type `RECV` or
    /// `RPRQ`.
    ///
    /// The sender of a request gets the handler's completion code and reply, whatever the code is.
    /// For any other message, a code other than 0 is a failure. After a failure the message is
    /// delivered again, and after the last attempt it becomes a dead letter.
    ///
    /// # Errors
    ///
    /// Besides the [profile errors](Gateway#profile-errors), returns:
    ///
    /// - [`GatewayError::Unfit`] if the service has type `SEND`, or its target is not a queue or a
    ///   topic;
    /// - [`GatewayError::Target`] if the queue or topic cannot be opened.
    pub async fn serve<F>(
        &self,
        service: &str,
        options: ListenOptions,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> Result<Listener, GatewayError>
    where
        F: Future<Output = Result<Completion, Cause>> + Send + 'static,
    {
        serve::listen(&self.shared, service, options, catch_panics(handler)).await
    }

    /// Runs the plugins of one hook on a payload, and returns the result. This sends nothing, and
    /// raises no event.
    ///
    /// # Errors
    ///
    /// Besides the [profile errors](Gateway#profile-errors), returns [`GatewayError::TooLarge`] if
    /// the payload or a plugin's result is too large, and [`GatewayError::Plugin`] if a plugin
    /// fails.
    pub async fn apply(
        &self,
        service: &str,
        hook: Hook,
        payload: impl Into<Vec<u8>>,
    ) -> Result<Vec<u8>, GatewayError> {
        let payload = payload.into();
        let lookup = self.shared.cache.get(service).await?;
        let service = lookup.service;
        if let Some(problem) = lookup.new_problem {
            warn_of_last_good(&service, &problem);
        }
        service.check_size(&payload)?;
        pool::run(move || service.run_hook(hook, payload, |_, _, _| {})).await?
    }

    /// Returns what is wrong with the file of the profiles as it is now. This sets up every plugin,
    /// but connects to no target.
    pub async fn check(&self) -> Vec<Finding> {
        let context = self.shared.context.clone();
        let problems = pool::run(move || load::check_all(&context))
            .await
            .unwrap_or_else(|error| vec![error]);
        let mut findings: Vec<_> = problems
            .iter()
            .map(|problem| Finding::error(describe(problem)))
            .collect();
        findings.dedup();
        findings
    }

    /// Writes out the logs and disconnects, for every clone. Call this before the program ends.
    pub async fn close(&self) {
        self.shared.close().await;
    }
}

async fn send(call: &Call, payload: Vec<u8>) -> Result<(), GatewayError> {
    let outgoing = call.before_sending(payload).await?;
    let service = &call.service;
    service
        .target
        .send(&call.shared.context, &service.profile, outgoing.payload)
        .await
        .map_err(|failure| call.target_error(failure))?;
    call.after_sending(outgoing.post_send_copy).await;
    Ok(())
}

async fn request(call: &Call, payload: Vec<u8>) -> Result<Completion, GatewayError> {
    let outgoing = call.before_sending(payload).await?;
    let service = &call.service;
    let mut completion = service
        .target
        .request(&call.shared.context, &service.profile, outgoing.payload)
        .await
        .map_err(|failure| call.target_error(failure))?;
    call.after_sending(outgoing.post_send_copy).await;
    call.log_if_unsuccessful(&completion);
    if completion.reply().is_some() {
        let reply = std::mem::take(&mut completion.reply);
        completion.reply = call.after_receiving_or_keep(reply).await?;
    }
    Ok(completion)
}

impl std::fmt::Debug for Gateway {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Gateway").finish_non_exhaustive()
    }
}

impl std::fmt::Debug for GatewayBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("GatewayBuilder").finish_non_exhaustive()
    }
}
