//! Converting messages to and from the types of the NATS client.

use crate::Message;
use async_nats::HeaderMap;
use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;

/// Converts a message for a publish that JetStream confirms.
pub(super) fn to_publish(message: &Message) -> PublishMessage {
    let mut publish = PublishMessage::build().payload(message.body.clone());
    for (name, value) in message.headers() {
        publish = publish.header(name, value);
    }
    if let Some(id) = message.id() {
        publish = publish.message_id(id);
    }
    publish
}

/// Returns a message's id and headers as NATS headers.
pub(super) fn to_headers(message: &Message) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in message.headers() {
        headers.insert(name, value);
    }
    if let Some(id) = message.id() {
        headers.insert(NATS_MESSAGE_ID, id);
    }
    headers
}

/// Builds a message from what NATS has delivered. The headers that belong to NATS are left out.
pub(super) fn from_nats(headers: Option<&HeaderMap>, body: Bytes) -> Message {
    let mut message = Message {
        body,
        ..Message::default()
    };
    let Some(headers) = headers else {
        return message;
    };
    message.id = headers.get(NATS_MESSAGE_ID).map(ToString::to_string);
    for (name, values) in headers.iter() {
        let name = name.to_string();
        if !name.starts_with("Nats-")
            && let Some(value) = values.first()
        {
            message.headers.insert(name, value.to_string());
        }
    }
    message
}
