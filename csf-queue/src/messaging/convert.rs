use crate::Message;
use csf_core::Cause;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde::de::value::StrDeserializer;

/// The way from values to messages and back.
pub trait Converter: Clone + Send + Sync + 'static {
    /// A message with this value as its body, and whatever headers describe it.
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Message, Cause>;

    /// The value in a message, which another program may have sent.
    fn decode<T: DeserializeOwned>(&self, message: &Message) -> Result<T, Cause>;
}

/// Text goes as it is, and maps and every other type as JSON, each with its `Content-Type`.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct TextOrJson;

const TEXT: &str = "text/plain";

impl Converter for TextOrJson {
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Message, Cause> {
        let json = serde_json::to_vec(value)?;
        Ok(match json.first() {
            Some(b'"') => Message::new(serde_json::from_slice::<String>(&json)?)
                .with_header(Message::CONTENT_TYPE, TEXT),
            _ => Message::new(json).with_header(Message::CONTENT_TYPE, "application/json"),
        })
    }

    /// The header only says what to try first: other senders leave it out.
    fn decode<T: DeserializeOwned>(&self, message: &Message) -> Result<T, Cause> {
        let text = std::str::from_utf8(message.body()).map_err(|_| "its body is not UTF-8")?;
        let as_text = || T::deserialize(StrDeserializer::<serde_json::Error>::new(text));
        let as_json = || serde_json::from_str(text.trim_start_matches('\u{feff}'));
        Ok(
            match message
                .header(Message::CONTENT_TYPE)
                .is_some_and(|kind| kind.starts_with(TEXT))
            {
                true => serde_json::from_value(text.into()).or_else(|_| as_json())?,
                false => as_json().or_else(|error| as_text().or(Err(error)))?,
            },
        )
    }
}
