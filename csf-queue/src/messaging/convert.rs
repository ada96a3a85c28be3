//! Converting values to messages and back.

use crate::Message;
use csf_core::Cause;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde::de::value::StrDeserializer;

/// Converts values to messages, and messages to values.
pub trait Converter: Clone + Send + Sync + 'static {
    /// Returns a message with this value as its body, and with any headers that describe the body.
    ///
    /// # Errors
    ///
    /// Fails if the converter's format cannot represent the value.
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Message, Cause>;

    /// Returns the value in a message, which another program may have sent.
    ///
    /// # Errors
    ///
    /// Fails if the message's body is not a `T` in the converter's format.
    fn decode<T: DeserializeOwned>(&self, message: &Message) -> Result<T, Cause>;
}

/// The default converter. It sends a string as plain text and every other type as JSON, and sets
/// `Content-Type` to match.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct TextOrJson;

const TEXT_CONTENT_TYPE: &str = "text/plain";
const JSON_CONTENT_TYPE: &str = "application/json";
const BYTE_ORDER_MARK: char = '\u{feff}';

impl Converter for TextOrJson {
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Message, Cause> {
        let json = serde_json::to_vec(value)?;
        let is_string = json.starts_with(b"\"");
        if is_string {
            let text: String = serde_json::from_slice(&json)?;
            Ok(Message::new(text).with_header(Message::CONTENT_TYPE, TEXT_CONTENT_TYPE))
        } else {
            Ok(Message::new(json).with_header(Message::CONTENT_TYPE, JSON_CONTENT_TYPE))
        }
    }

    /// Tries both text and JSON. `Content-Type` only decides which comes first, since other senders
    /// may leave that header out.
    fn decode<T: DeserializeOwned>(&self, message: &Message) -> Result<T, Cause> {
        let text = std::str::from_utf8(message.body()).map_err(|_| "its body is not UTF-8")?;
        let parse_json = || serde_json::from_str(text.trim_start_matches(BYTE_ORDER_MARK));
        let content_type = message.header(Message::CONTENT_TYPE).unwrap_or_default();
        if content_type.starts_with(TEXT_CONTENT_TYPE) {
            let value = serde_json::from_value(text.into()).or_else(|_| parse_json())?;
            return Ok(value);
        }
        match parse_json() {
            Ok(value) => Ok(value),
            Err(json_error) => {
                let deserializer = StrDeserializer::<serde_json::Error>::new(text);
                T::deserialize(deserializer).map_err(|_| json_error.into())
            }
        }
    }
}
