//! Profiles as types. A field has the name of its column; an empty cell is `None`.

use crate::row::{KEY, VALUE};
use crate::{
    FileMode, FtpType, ListingStyle, ParameterKind, ParameterRow, ParameterizationError, PostAction,
};
use csf_core::Secret;
use csf_core::internal::text::{flag, whole_number};

const FTP_PORT: u16 = 21;
const SFTP_PORT: u16 = 22;

/// What publish and subscribe profiles have in common.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ConnectionProfile {
    /// The profile's name.
    pub key: String,
    /// The server.
    pub hostname: String,
    /// The server's port: 21 for FTP and 22 for SFTP, unless the row says otherwise.
    pub port: u16,
    /// The user to log in as.
    pub username: Option<String>,
    /// The password in clear text.
    pub password: Option<Secret>,
    /// The protocol.
    pub ftp_type: FtpType,
    /// How a file's bytes are transferred.
    pub file_mode: FileMode,
    /// How the server lists a directory. It is always `None` for SFTP.
    pub directory_listing_style: Option<ListingStyle>,
    /// The local folder that holds [`inbound_directory`](Self::inbound_directory).
    pub eai_directory_prefix: Option<String>,
    /// What is done with a file after its transfer.
    pub post_action_type: PostAction,
    /// The directory that a rename moves the file to.
    pub post_directory_name: Option<String>,
    /// The name that a rename gives the file.
    pub post_file_name: Option<String>,
}

impl ConnectionProfile {
    fn read(row: &ParameterRow, password: Option<Secret>) -> Result<Self, ParameterizationError> {
        let ftp_type = row.choice("ftp_type")?.unwrap_or(FtpType::Ftp);
        let Some(hostname) = row.optional("hostname") else {
            return Err(row.column_error("hostname", "it must not be empty"));
        };
        let default_port = match ftp_type {
            FtpType::Ftp => FTP_PORT,
            FtpType::Sftp => SFTP_PORT,
        };
        let port = row.parsed("port", "1 to 65535, or nothing", parse_port)?;
        let file_mode = row.choice("file_mode")?.unwrap_or(FileMode::Binary);
        let listing_style = row.choice("directory_listing_style")?;
        let profile = Self {
            key: row.key().into(),
            hostname,
            port: port.unwrap_or(default_port),
            username: row.optional("username"),
            password,
            ftp_type,
            file_mode,
            directory_listing_style: listing_style.filter(|_| ftp_type == FtpType::Ftp),
            eai_directory_prefix: row.optional("eai_directory_prefix"),
            post_action_type: row.choice("post_action_type")?.unwrap_or(PostAction::None),
            post_directory_name: row.optional("post_directory_name"),
            post_file_name: row.optional("post_file_name"),
        };
        if profile.post_action_type == PostAction::Rename
            && profile.post_directory_name.is_none()
            && profile.post_file_name.is_none()
        {
            return Err(row.column_error(
                "post_action_type",
                "RENAME needs post_directory_name or post_file_name; set one, or use NONE",
            ));
        }
        Ok(profile)
    }

    /// Returns the folder in which files arrive, which is `Inbound` under `eai_directory_prefix`.
    pub fn inbound_directory(&self) -> Option<std::path::PathBuf> {
        let prefix = self.eai_directory_prefix.as_ref()?;
        Some(std::path::Path::new(prefix).join("Inbound"))
    }
}

fn parse_port(text: &str) -> Option<u16> {
    let port = u16::try_from(whole_number(text)?).ok()?;
    (port > 0).then_some(port)
}

/// How to fetch files and publish them.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PublishProfile {
    /// The server, and what follows a transfer.
    pub connection: ConnectionProfile,
    /// The directory to fetch from.
    pub pre_directory_name: Option<String>,
    /// The file to fetch.
    pub pre_file_name: Option<String>,
    /// Whether the file must be transformed before it is published.
    pub transform_required: bool,
    /// Where the request to transform the file goes.
    pub transform_msg_destination: Option<String>,
    /// The selector of that request.
    pub transform_msg_selector: Option<String>,
    /// Where the file is published.
    pub publish_message_destination: Option<String>,
    /// The selector that the file is published with.
    pub publish_message_selector: Option<String>,
}

impl PublishProfile {
    pub(crate) fn read(
        row: &ParameterRow,
        password: Option<Secret>,
    ) -> Result<Self, ParameterizationError> {
        Ok(Self {
            connection: ConnectionProfile::read(row, password)?,
            pre_directory_name: row.optional("pre_directory_name"),
            pre_file_name: row.optional("pre_file_name"),
            transform_required: row
                .parsed("transform_required", "Y or N", flag)?
                .unwrap_or(false),
            transform_msg_destination: row.optional("transform_msg_destination"),
            transform_msg_selector: row.optional("transform_msg_selector"),
            publish_message_destination: row.optional("publish_message_destination"),
            publish_message_selector: row.optional("publish_message_selector"),
        })
    }
}

/// How to deliver files to a subscriber.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SubscribeProfile {
    /// The server, and what follows a transfer.
    pub connection: ConnectionProfile,
    /// The directory to deliver to.
    pub target_directory_name: Option<String>,
    /// The name to deliver under.
    pub target_file_name: Option<String>,
    /// The local directory to deliver from.
    pub eai_directory_name: Option<String>,
}

impl SubscribeProfile {
    pub(crate) fn read(
        row: &ParameterRow,
        password: Option<Secret>,
    ) -> Result<Self, ParameterizationError> {
        Ok(Self {
            connection: ConnectionProfile::read(row, password)?,
            target_directory_name: row.optional("target_directory_name"),
            target_file_name: row.optional("target_file_name"),
            eai_directory_name: row.optional("eai_directory_name"),
        })
    }
}

/// Checks that an application could read the row. The password is not checked.
pub(crate) fn validate(row: &ParameterRow) -> Result<(), ParameterizationError> {
    if row.key().is_empty() {
        return Err(row.column_error(KEY, "it must not be empty"));
    }
    match row.kind {
        ParameterKind::Publish => PublishProfile::read(row, None).map(drop),
        ParameterKind::Subscribe => SubscribeProfile::read(row, None).map(drop),
        ParameterKind::Value => match row.get(VALUE) {
            Some(_) => Ok(()),
            None => Err(row.column_error(VALUE, "it is missing")),
        },
    }
}
