use crate::cache::{self, Cache};
use crate::call::Call;
use crate::handler::{Handler, guarded};
use crate::profile::Type;
use crate::service::GatewayContext;
use crate::targets::{COMPLETION_CODE, Failure, Receivers};
use crate::trace_log::{Kind, TraceLog};
use crate::{Completion, GatewayError, Hook, Plugin, Request, Setup, pool};
use csf_core::{Cause, ErrorKind, Finding, Settings, describe};
use csf_message_handling::MessageHandler;
use csf_queue::{Delivery, ListenOptions, Listener, Message};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OnceCell;

/// So that a message that a plugin refuses does not stand in the way of the others.
const KEPT_FOR_LATER: csf_core::Backoff =
    csf_core::Backoff::new(Duration::from_secs(1), Duration::from_secs(3600));

/// The handle through which an application calls services. Clones share their profiles, plugins and
/// connections.
///
/// A call that fails is also raised as a Critical event of code 3 and class 2, from the source
/// `gateway/SERVICE`.
#[derive(Clone)]
pub struct Gateway(Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) cache: Cache,
    pub(crate) receivers: Receivers,
    pub(crate) log: TraceLog,
    /// Connected by the first failure.
    pub(crate) events: OnceCell<MessageHandler>,
}

/// A [`Gateway`] that is still being given plugins and handlers.
#[must_use]
pub struct GatewayBuilder(GatewayContext);

impl GatewayBuilder {
    /// Adds a plugin under a `UtilName`, or replaces a built-in one. `set_up` is called once for
    /// each profile that names it.
    pub fn plugin<P: Plugin>(
        mut self,
        name: &str,
        set_up: impl Fn(&Setup<'_>) -> Result<P, Cause> + Send + Sync + 'static,
    ) -> Self {
        self.0.plugins.insert(
            name.trim().to_lowercase(),
            Box::new(move |setup| Ok(Box::new(set_up(setup)?))),
        );
        self
    }

    /// Adds the target `handler:NAME`.
    pub fn handler<F>(
        mut self,
        name: &str,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Completion, Cause>> + Send + 'static,
    {
        self.0
            .handlers
            .insert(name.trim().to_lowercase(), guarded(handler));
        self
    }

    /// The gateway. It reads and connects when it is first used.
    pub fn build(self) -> Gateway {
        Gateway(Arc::new(Shared {
            cache: Cache::new(self.0),
            receivers: Receivers::default(),
            log: TraceLog::default(),
            events: OnceCell::new(),
        }))
    }
}

/// A payload that has passed its plugins. If it came from a queue or a topic, it comes again unless
/// it is acknowledged.
#[must_use = "a message that is not acknowledged comes back"]
pub struct Received {
    payload: Vec<u8>,
    source: Option<(Delivery, Call)>,
}

impl Received {
    /// The payload.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// Removes the message from its queue. After an error it may come again.
    pub async fn ack(self) -> Result<(), GatewayError> {
        let Some((delivery, call)) = self.source else {
            return Ok(());
        };
        delivery.ack().await.map_err(|error| call.failed(error))
    }
}

impl Gateway {
    /// A gateway with the built-in plugins, and no handlers.
    pub fn new(settings: &Settings) -> Self {
        Self::builder(settings).build()
    }

    /// For a gateway with plugins or handlers of your own.
    pub fn builder(settings: &Settings) -> GatewayBuilder {
        GatewayBuilder(GatewayContext::new(settings))
    }

    /// Sends a payload to a service of type `SEND`. It is tried once.
    pub async fn send(
        &self,
        service: &str,
        payload: impl Into<Vec<u8>>,
    ) -> Result<(), GatewayError> {
        let (payload, call) = (
            payload.into(),
            Call::begin(&self.0, service, "send", &[Type::Send]).await?,
        );
        let work = async {
            let (payload, copy) = call.before_sending(payload).await?;
            call.service
                .target
                .send(&call, payload)
                .await
                .map_err(|failure| call.failed(failure))?;
            call.after_sending(copy).await;
            Ok(())
        };
        let outcome = work.await;
        call.end(outcome).await
    }

    /// The next payload of a service of type `RECV`, or `None` if none has come in time.
    pub async fn receive(&self, service: &str) -> Result<Option<Received>, GatewayError> {
        let call = Call::begin(&self.0, service, "receive", &[Type::Receive]).await?;
        let outcome = receive(&call).await;
        call.end(outcome).await
    }

    /// Sends a payload to a service of type `RPRQ`, and waits for how it ends there.
    pub async fn request(
        &self,
        service: &str,
        payload: impl Into<Vec<u8>>,
    ) -> Result<Completion, GatewayError> {
        let (payload, call) = (
            payload.into(),
            Call::begin(&self.0, service, "request", &[Type::Request]).await?,
        );
        let work = async {
            let (payload, copy) = call.before_sending(payload).await?;
            let mut completion = call
                .service
                .target
                .request(&call, payload)
                .await
                .map_err(|failure| call.failed(failure))?;
            call.after_sending(copy).await;
            if completion.code() != 0 {
                call.log(Kind::Warning, format_args!("{completion}"));
            }
            if completion.reply().is_some() {
                completion.reply = call
                    .after_taking(std::mem::take(&mut completion.reply))
                    .await?;
            }
            Ok(completion)
        };
        let outcome = work.await;
        call.end(outcome).await
    }

    /// Calls `handler` for each message on the queue or topic of a service of type `RECV` or
    /// `RPRQ`.
    ///
    /// A request gets the handler's completion code and reply, whatever the code. For any other
    /// message a code but 0 is a failure. After a failure the message comes again, and in the end
    /// it is a dead letter.
    pub async fn serve<F>(
        &self,
        service: &str,
        options: ListenOptions,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> Result<Listener, GatewayError>
    where
        F: Future<Output = Result<Completion, Cause>> + Send + 'static,
    {
        const TYPES: &[Type] = &[Type::Receive, Type::Request];
        let call = Call::begin(&self.0, service, "listen", TYPES).await?;
        let receiver = match call.service.target.queue() {
            Some(queue) => queue.open(&call).await.map_err(|error| call.failed(error)),
            None => Err(call.unfit("only a queue or a topic can be listened to".into())),
        };
        let (shared, name, handler) = (self.0.clone(), service.to_owned(), guarded(handler));
        Ok(call
            .end(receiver)
            .await?
            .listen_to_messages(options, move |message| {
                let (shared, name, handler) = (shared.clone(), name.clone(), handler.clone());
                async move {
                    let call = Call::begin(&shared, &name, "serve", TYPES).await?;
                    let outcome = serve_one(&call, &handler, &message).await;
                    Ok(call.end(outcome).await?)
                }
            }))
    }

    /// Runs one hook's plugins on a payload. It sends nothing, and raises no event.
    pub async fn apply(
        &self,
        service: &str,
        hook: Hook,
        payload: impl Into<Vec<u8>>,
    ) -> Result<Vec<u8>, GatewayError> {
        let (payload, service) = (payload.into(), Call::on_trial(&self.0, service).await?);
        pool::run(move || service.run(hook, service.within_limit(payload)?, |_, _, _| {})).await?
    }

    /// What is wrong with the profiles as they are now. It sets up every plugin, and reaches no
    /// target.
    pub async fn check(&self) -> Vec<Finding> {
        let context = self.0.cache.context.clone();
        let problems = pool::run(move || cache::problems(&context))
            .await
            .unwrap_or_else(|error| vec![error]);
        let mut findings: Vec<_> = problems
            .iter()
            .map(|problem| Finding::error(describe(problem)))
            .collect();
        findings.dedup();
        findings
    }

    /// Writes out the logs and disconnects, for every clone. Call it before a program ends.
    pub async fn close(&self) {
        self.0.receivers.close().await;
        self.0.cache.context.messaging.close().await;
        if let Some(events) = self.0.events.get() {
            // Each was awaited when it was raised.
            let _ = events.close().await;
        }
        self.0.log.flush().await;
    }
}

async fn receive(call: &Call) -> Result<Option<Received>, GatewayError> {
    let Some(queue) = call.service.target.queue() else {
        let Some(payload) = call
            .service
            .target
            .fetch(call)
            .await
            .map_err(|failure| call.failed(failure))?
        else {
            return Ok(None);
        };
        return Ok(Some(Received {
            payload: call.after_taking(payload).await?,
            source: None,
        }));
    };
    let Some(delivery) = queue
        .receive(call)
        .await
        .map_err(|error| call.failed(error))?
    else {
        call.log(Kind::Warning, format_args!("no message has come"));
        return Ok(None);
    };
    match call.after_receiving(delivery.message().body().into()).await {
        Ok(payload) => Ok(Some(Received {
            payload,
            source: Some((delivery, call.clone())),
        })),
        Err(error) => {
            // If this fails, its lease ends by itself.
            let delay = KEPT_FOR_LATER.delay(delivery.attempt());
            let _ = delivery.retry_after(delay).await;
            Err(error)
        }
    }
}

async fn serve_one(call: &Call, handler: &Handler, message: &Message) -> Result<(), GatewayError> {
    let request = Request {
        service: call.service.profile.name.clone(),
        payload: call.after_receiving(message.body().into()).await?,
    };
    let handled = tokio::time::timeout(call.timeout(), handler(request)).await;
    let mut completion = handled
        .map_err(|_| call.failed(Failure::late(call)))?
        .map_err(|cause| call.failed(Failure(ErrorKind::Refused, cause)))?;
    if message.header(Message::REPLY_TO).is_none() {
        return Failure::unless_success(&completion).map_err(|failure| call.failed(failure));
    }
    if completion.code() != 0 {
        call.log(Kind::Warning, format_args!("{completion}"));
    }
    let (reply, copy) = match std::mem::take(&mut completion.reply) {
        reply if reply.is_empty() => (reply, None),
        reply => call.before_sending(reply).await?,
    };
    let reply = Message::new(reply).with_header(COMPLETION_CODE, completion.code().to_string());
    call.shared
        .cache
        .context
        .messaging
        .reply(message, reply)
        .await
        .map_err(|error| call.failed(error))?;
    call.after_sending(copy).await;
    Ok(())
}

macro_rules! opaque_debug {
    ($($name:ident),*) => {
        $(impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        })*
    };
}

opaque_debug!(Gateway, GatewayBuilder, Received);
