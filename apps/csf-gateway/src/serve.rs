//! Listens on a service's queue or topic, and passes each message to a handler.

use crate::call::{Call, Outgoing};
use crate::handler::Handler;
use crate::profile::ServiceType;
use crate::shared::Shared;
use crate::targets::{COMPLETION_CODE_HEADER, Failure, require_success};
use crate::{GatewayError, Request};
use csf_queue::{ListenOptions, Listener, Message, Receiver};
use std::sync::Arc;

const SERVABLE_TYPES: &[ServiceType] = &[ServiceType::Receive, ServiceType::Request];

pub(crate) async fn listen(
    shared: &Arc<Shared>,
    service: &str,
    options: ListenOptions,
    handler: Handler,
) -> Result<Listener, GatewayError> {
    let call = Call::begin(shared, service, "listen", SERVABLE_TYPES).await?;
    let outcome = open_receiver(&call).await;
    let receiver = call.end(outcome).await?;
    let shared = shared.clone();
    let service = service.to_owned();
    let listener = receiver.listen_to_messages(options, move |message| {
        let shared = shared.clone();
        let service = service.clone();
        let handler = handler.clone();
        async move {
            let call = Call::begin(&shared, &service, "serve", SERVABLE_TYPES).await?;
            let outcome = serve_message(&call, &handler, &message).await;
            Ok(call.end(outcome).await?)
        }
    });
    Ok(listener)
}

async fn open_receiver(call: &Call) -> Result<Receiver, GatewayError> {
    let Some(queue) = call.service.target.queue() else {
        return Err(call.unsupported("only a queue or a topic can be listened to".into()));
    };
    let receiver = queue.open_receiver(&call.shared.context.messaging).await;
    receiver.map_err(|error| call.target_error(error))
}

/// Runs the handler on one message, and sends its reply if the message is a request.
async fn serve_message(
    call: &Call,
    handler: &Handler,
    message: &Message,
) -> Result<(), GatewayError> {
    let request = Request {
        service: call.service_name().into(),
        payload: call.after_receiving(message.body().into()).await?,
    };
    let timeout = call.service.profile.call_timeout();
    let mut completion = match tokio::time::timeout(timeout, handler(request)).await {
        Ok(Ok(completion)) => completion,
        Ok(Err(cause)) => return Err(call.target_error(Failure::refused(cause))),
        Err(_) => return Err(call.target_error(Failure::timed_out(timeout))),
    };
    if message.header(Message::REPLY_TO).is_none() {
        return require_success(&completion).map_err(|failure| call.target_error(failure));
    }

    call.log_if_unsuccessful(&completion);
    let reply_body = std::mem::take(&mut completion.reply);
    let outgoing = if reply_body.is_empty() {
        Outgoing::default()
    } else {
        call.before_sending(reply_body).await?
    };
    let code = completion.code().to_string();
    let reply = Message::new(outgoing.payload).with_header(COMPLETION_CODE_HEADER, code);
    let sent = call.shared.context.messaging.reply(message, reply).await;
    sent.map_err(|error| call.target_error(error))?;
    call.after_sending(outgoing.post_send_copy).await;
    Ok(())
}
