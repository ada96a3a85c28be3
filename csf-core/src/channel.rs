use crate::settings::TransportCodes;
use crate::text::same_name;

/// A built-in transport, by the word that teams and routes use for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs, reason = "each variant is the name of a transport")]
pub enum Channel {
    Mail,
    Pager,
    Webhook,
    File,
    Database,
    Snmp,
    Case,
}

impl Channel {
    /// Every channel, in the order in which they are shown.
    pub const ALL: [Self; 7] = [
        Self::Mail,
        Self::Pager,
        Self::Webhook,
        Self::File,
        Self::Database,
        Self::Snmp,
        Self::Case,
    ];

    /// Returns the channel's word, such as `mail`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Mail => "mail",
            Self::Pager => "pager",
            Self::Webhook => "webhook",
            Self::File => "file",
            Self::Database => "database",
            Self::Snmp => "snmp",
            Self::Case => "case",
        }
    }

    /// Returns the site's transport code for the channel, such as `EM`.
    pub fn code(self, codes: &TransportCodes) -> &str {
        match self {
            Self::Mail => &codes.mail,
            Self::Pager => &codes.pager,
            Self::Webhook => &codes.webhook,
            Self::File => &codes.file,
            Self::Database => &codes.database,
            Self::Snmp => &codes.snmp,
            Self::Case => &codes.case,
        }
    }

    /// Returns the channel with this word, in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|channel| same_name(channel.name(), name))
    }

    /// Returns the channel with this transport code.
    pub fn with_code(code: &str, codes: &TransportCodes) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|channel| same_name(channel.code(codes), code))
    }

    /// Returns true for a file or a table, which gets every event despite digests and silences.
    pub fn is_bulk(self) -> bool {
        matches!(self, Self::File | Self::Database)
    }
}
