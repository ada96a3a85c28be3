//! A mail server's reply, and what it says about the mail and about the server.

use crate::error::SendErrorKind;

/// The step of a mail that a reply answers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Step {
    Sender,
    Recipient,
    Content,
}

/// Words, in lower case, with which providers say that the sender has reached a limit that lifts by
/// itself. Gmail has the first code, and Microsoft 365 the others.
const SENDER_LIMITS: [&str; 10] = [
    "5.4.5 ",
    "5.1.90 ",
    "5.7.232 ",
    "5.7.233 ",
    "submissionquotaexceeded",
    "sending limit",
    "sending quota",
    "daily limit",
    "daily message quota",
    "daily user sending",
];
const TOO_FAST: [&str; 4] = ["rate limit", "ratelimit", "sending rate", "too many"];

#[derive(Debug, Clone)]
pub(super) struct Reply {
    pub(super) code: u16,
    /// The text of each line, after the code.
    pub(super) lines: Vec<String>,
}

impl Reply {
    pub(super) fn is_success(&self) -> bool {
        (200..300).contains(&self.code)
    }

    /// Classifies a reply that is not the expected one.
    pub(super) fn error_kind(&self, step: Step) -> SendErrorKind {
        let text = format!("{} ", self.lines.join(" ").to_lowercase());
        let has_any = |words: &[&str]| words.iter().any(|word| text.contains(word));
        match self.code {
            // Microsoft 365 answers so to a fourth connection.
            432 => SendErrorKind::Throttled,
            400..500 if step != Step::Recipient && has_any(&TOO_FAST) => SendErrorKind::Throttled,
            400.. if has_any(&SENDER_LIMITS) => SendErrorKind::Unreachable,
            // The server is closing, or demands a login or TLS, which the operator must set up.
            421 | 530 | 534 | 535 | 538 => SendErrorKind::Unreachable,
            400..500 => SendErrorKind::Temporary,
            // Postfix delays its refusal of a client or a sender until it has seen a recipient.
            500..
                if step == Step::Recipient
                    && !has_any(&["relay", "sender address", "helo", "client host"]) =>
            {
                SendErrorKind::Permanent
            }
            500.. => SendErrorKind::Refused(self.code),
            _ => SendErrorKind::Unreachable,
        }
    }
}

/// Shows the code and the text on one line.
impl std::fmt::Display for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.code, self.lines.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use SendErrorKind::*;
    use Step::*;

    #[test]
    fn a_limit_of_the_sender_is_not_the_fault_of_the_mail() {
        for (step, code, text, expected) in [
            (
                Content,
                550,
                "5.4.5 Daily user sending limit exceeded.",
                Unreachable,
            ),
            (
                Content,
                554,
                "5.2.0 STOREDRV.Submission.Exception:SubmissionQuotaExceededException",
                Unreachable,
            ),
            (
                Recipient,
                550,
                "5.1.90 You've reached your limit for message recipients",
                Unreachable,
            ),
            (
                Sender,
                454,
                "Throttling failure: Maximum sending rate exceeded",
                Throttled,
            ),
            (
                Content,
                432,
                "4.3.2 Concurrent connections limit exceeded",
                Throttled,
            ),
            (
                Recipient,
                450,
                "4.2.1 The user is receiving too many mails",
                Temporary,
            ),
            (Recipient, 552, "5.2.2 Mailbox quota exceeded", Permanent),
            (Recipient, 571, "Delivery not authorized", Permanent),
            (Recipient, 471, "Try again", Temporary),
            (Recipient, 554, "5.7.1 Relay access denied", Refused(554)),
            (Content, 552, "5.3.4 Message too big", Refused(552)),
            (Sender, 530, "5.7.0 Must issue STARTTLS first", Unreachable),
            (Recipient, 354, "go on", Unreachable),
        ] {
            let reply = Reply {
                code,
                lines: vec![text.into()],
            };
            assert_eq!(reply.error_kind(step), expected, "{reply}");
        }
    }
}
