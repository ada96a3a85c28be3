//! Mail addresses, as people write them and as servers take them.

use crate::error::SendError;
use csf_core::SettingsError;
use csf_core::internal::text::{one_line, truncate};
use csf_core::settings::SmtpSettings;
use email_address::EmailAddress;
use url::Host;

const MAX_ADDRESS_BYTES: usize = 400;
const MAX_DISPLAY_NAME_BYTES: usize = 200;
const SEPARATORS: [char; 7] = [',', ';', '|', '\n', '\r', '\u{ff0c}', '\u{ff1b}'];

/// A mail address, with the name that is shown for it.
#[derive(Debug, Clone, PartialEq)]
pub struct Mailbox {
    /// The address without the name. It is not checked until the mailbox is used.
    pub address: String,
    name: String,
}

impl Mailbox {
    /// Creates a mailbox. `address` may also be written as `Name <address>`, and that name is used
    /// if `name` is empty.
    pub fn new(address: &str, name: &str) -> Self {
        let (inline_name, address) = address
            .trim()
            .strip_suffix('>')
            .and_then(|rest| rest.rsplit_once('<'))
            .unwrap_or(("", address));
        let name = if name.is_empty() {
            inline_name.trim().trim_matches('"')
        } else {
            name
        };
        Self {
            address: truncate(address.trim(), MAX_ADDRESS_BYTES).into(),
            name: header_text(name, MAX_DISPLAY_NAME_BYTES),
        }
    }

    /// Returns a mailbox for each address in a text. `name` is used if there is only one.
    pub fn list(text: &str, name: &str) -> Vec<Self> {
        let mailboxes = split(text).unwrap_or_default();
        let whole = Self::new(text, name);
        match mailboxes.as_slice() {
            [only] if only.address != whole.address && only.validate().is_ok() => {
                vec![Self::new(
                    &only.address,
                    if name.is_empty() { &only.name } else { name },
                )]
            }
            [_, _, ..] if text.contains('@') => mailboxes,
            _ => vec![whole],
        }
    }

    /// Returns `smtp.from`, else the login if that is an address, else `csf` at this host.
    pub(super) fn default_sender(settings: &SmtpSettings) -> Result<Self, SettingsError> {
        if let Some(from) = &settings.from {
            let sender = Self::new(from, "");
            let invalid = |error: SendError| SettingsError::invalid("smtp.from", error.to_string());
            return sender.validate().map(|()| sender).map_err(invalid);
        }
        let host = hostname::get().unwrap_or_default();
        let at_this_host = format!("csf@{}", host.to_string_lossy());
        let addresses = settings.user.iter().chain([&at_this_host]);
        let mut senders = addresses.map(|address| Self::new(address, "CSF"));
        let sender = senders.find(|sender| sender.validate().is_ok());
        Ok(sender.unwrap_or_else(|| Self::new("csf@localhost", "CSF")))
    }

    /// Returns the name that is shown, which may be empty.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Checks that the address can be used.
    ///
    /// # Errors
    ///
    /// Returns a permanent error if the address is malformed or has a control character.
    pub fn validate(&self) -> Result<(), SendError> {
        self.address_to_send()?;
        Ok(())
    }

    /// Returns the address with its domain in ASCII, which every server takes.
    pub(super) fn address_to_send(&self) -> Result<String, SendError> {
        let (local_part, domain) = self.address.rsplit_once('@').unwrap_or_default();
        let domain = match Host::parse(domain) {
            _ if domain.is_ascii() => domain.to_owned(),
            Ok(Host::Domain(punycode)) => punycode,
            _ => String::new(),
        };
        let is_valid = !self
            .address
            .contains(|letter: char| letter.is_control() || "<>".contains(letter))
            && EmailAddress::is_valid_local_part(local_part)
            && EmailAddress::is_valid_domain(&domain);
        if is_valid {
            return Ok(format!("{local_part}@{domain}"));
        }
        Err(SendError::permanent(format_args!(
            "{:?} is not a mail address; write one like ops@example.com",
            self.address
        )))
    }
}

/// Turns a user's text into one line of at most `max_bytes`, not counting the spaces that are added
/// to break up `=?`. A mail reader would decode `=?…?=`, and so show something other than what the
/// user wrote.
pub(super) fn header_text(text: &str, max_bytes: usize) -> String {
    // The first cut only limits the work. The second is needed since escaping makes text longer.
    let line = one_line(&truncate(text, max_bytes + 4));
    truncate(&line, max_bytes).replace("=?", "= ?")
}

/// One piece of a list of addresses.
#[derive(Debug)]
enum Token<'a> {
    Word(&'a str),
    /// The address between `<` and `>`.
    Bracketed(&'a str),
    Separator,
}

/// Splits a list into its pieces, and drops comments in parentheses. Returns `None` if a quote or a
/// bracket has no partner.
fn tokens(text: &str) -> Option<Vec<Token<'_>>> {
    let mut tokens = Vec::new();
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        let after_first = &rest[first.len_utf8()..];
        if first == '<' {
            let (address, after) = after_first.split_once('>')?;
            tokens.push(Token::Bracketed(address));
            rest = after;
        } else if first == '(' {
            (_, rest) = after_first.split_once(')')?;
        } else if first == '>' {
            return None;
        } else if SEPARATORS.contains(&first) || first == '/' {
            tokens.push(Token::Separator);
            rest = after_first;
        } else if first.is_whitespace() {
            rest = after_first;
        } else {
            let quoted_bytes = if first == '"' {
                after_first.find('"')? + 2
            } else {
                0
            };
            let is_end = |letter: char| {
                letter.is_whitespace() || SEPARATORS.contains(&letter) || "<>(".contains(letter)
            };
            let unquoted = &rest[quoted_bytes..];
            let mut length = unquoted.find(is_end).unwrap_or(unquoted.len());
            // A slash can be part of an address only before its @.
            let at = unquoted[..length].find('@').unwrap_or(length);
            length = unquoted[at..length]
                .find('/')
                .map_or(length, |slash| at + slash);
            let (word, after) = rest.split_at(quoted_bytes + length);
            tokens.push(Token::Word(word));
            rest = after;
        }
    }
    Some(tokens)
}

/// Returns each address of a list with its name. Words that belong to no address come as an address
/// too, which is then refused. Returns `None` for what is not a list at all.
fn split(text: &str) -> Option<Vec<Mailbox>> {
    let tokens = tokens(text)?;
    let mut mailboxes = Vec::new();
    // The words since the last address. The first `separated` of them stood before a separator.
    let mut words: Vec<&str> = Vec::new();
    let mut separated = 0;
    for (position, token) in tokens.iter().enumerate() {
        let joined;
        let address = match token {
            Token::Separator => {
                separated = words.len();
                continue;
            }
            // A name may have a comma, as in Doe, Jo <jo@example.com>.
            Token::Bracketed(address) => {
                separated = 0;
                *address
            }
            // This is the start of a header or of a command.
            Token::Word(word) if word.ends_with(':') => return None,
            Token::Word(word) => {
                // A mail program may repeat the address as its name.
                let is_name = matches!(tokens.get(position + 1), Some(Token::Bracketed(next)) if word.trim_matches('\'').eq_ignore_ascii_case(next));
                if is_name || !word.contains('@') || word.ends_with('"') {
                    words.push(word);
                    continue;
                }
                // `jo doe@example.com` is a typo, and must not send a mail to doe.
                let mut parts = words.split_off(separated);
                if !mailboxes.is_empty() && matches!(parts[..], ["and" | "&" | "+"]) {
                    parts.clear();
                }
                parts.push(word);
                joined = parts.join(" ");
                joined.as_str()
            }
        };
        let name = words.split_off(separated).join(" ");
        mailboxes.extend(words.drain(..).map(|stray| Mailbox::new(stray, "")));
        separated = 0;
        mailboxes.push(Mailbox::new(
            address.trim_start_matches("mailto:"),
            name.trim_matches('"'),
        ));
    }
    mailboxes.extend(words.into_iter().map(|stray| Mailbox::new(stray, "")));
    Some(mailboxes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(cell: &str) -> Vec<String> {
        Mailbox::list(cell, "")
            .into_iter()
            .map(|mailbox| mailbox.address)
            .collect()
    }

    #[test]
    fn a_cell_gives_each_of_its_addresses_however_they_are_separated() {
        for cell in [
            "a@x.org,b@x.org",
            " a@x.org ; b@x.org; ",
            "a@x.org b@x.org",
            "a@x.org\r\nb@x.org\n",
            "a@x.org\tb@x.org",
            "a@x.org | b@x.org",
            "a@x.org/b@x.org",
            "a@x.org and b@x.org",
            "Ann <a@x.org>, Bob <b@x.org>",
            "Ann <a@x.org> Bob <b@x.org>",
            "a@x.org <b@x.org>",
            "\"Doe; c@x.org\" <a@x.org>; Roe, Bob <b@x.org>",
            "a@x.org (Ann, home), 'b@x.org' <b@x.org>",
            "mailto:a@x.org, b@x.org",
        ] {
            assert_eq!(addresses(cell), ["a@x.org", "b@x.org"], "{cell}");
        }
        assert_eq!(addresses("a@x.org;"), ["a@x.org"]);
        assert_eq!(
            addresses("jo doe@x.org, b@x.org"),
            ["jo doe@x.org", "b@x.org"]
        );
        assert_eq!(addresses("ann, b@x.org, carl"), ["ann", "b@x.org", "carl"]);
        assert_eq!(Mailbox::list("Doe, Jo <a@x.org>", "")[0].name(), "Doe, Jo");
    }

    #[test]
    fn a_header_or_a_command_in_a_cell_makes_no_address() {
        for cell in [
            "a@x.org\r\nBcc: b@x.org",
            "a@x.org>\r\nRCPT TO:<b@x.org",
            "",
            "a b",
        ] {
            let mailboxes = Mailbox::list(cell, "");
            assert_eq!(mailboxes.len(), 1, "{cell}");
            assert!(mailboxes[0].validate().is_err(), "{cell}");
        }
    }

    #[test]
    fn an_international_domain_is_sent_as_punycode() {
        for (written, sent) in [
            ("ops@Bücher.example", "ops@xn--bcher-kva.example"),
            ("Jörg@Example.com", "Jörg@Example.com"),
            ("root@[192.0.2.1]", "root@[192.0.2.1]"),
        ] {
            assert_eq!(Mailbox::new(written, "").address_to_send().unwrap(), sent);
        }
    }
}
