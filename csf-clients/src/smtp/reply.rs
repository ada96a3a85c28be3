//! Turning the mail server's replies and lettre's errors into text for people.

use csf_core::describe;
use lettre::transport::smtp::Error;
use lettre::transport::smtp::response::Response;

/// Returns true if the server has replied, but lettre cannot parse the reply. lettre rejects some
/// codes, such as 571, and any text that is not UTF-8.
pub(super) fn is_unreadable_reply(error: &Error) -> bool {
    let description = describe(error);
    let is_complete_reply = error.is_response() && !description.contains("incomplete");
    is_complete_reply || description.contains("UTF-8")
}

/// Returns a reply's code and text on one line.
pub(super) fn describe_reply(response: &Response) -> String {
    let lines: Vec<_> = response.message().collect();
    format!("{} {}", response.code(), lines.join(" "))
}

/// Returns the server's code and text if the server has refused a command. For other errors,
/// replaces the library's wording with a remedy where one is known.
pub(super) fn describe_error(error: &Error) -> String {
    if let Some(code) = error.status()
        && let Some(text) = std::error::Error::source(error)
    {
        return format!("{code} {text}");
    }
    let description = describe(error);
    if description.contains("InvalidContentType") {
        return "it speaks no TLS on this port; see smtp.url and smtp.tls".into();
    }
    let ca_remedy = "it is an authority's; the server needs one with CA:FALSE";
    description
        .replace("internal client error", "see smtp.tls")
        .replace("CaUsedAsEndEntity", ca_remedy)
}
