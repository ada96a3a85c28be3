//! The last good profile of each service on disk, with the files that it names.
//!
//! It is a JSON object with `version`, the `service` element as text, and `files` in Base64 by
//! name.

use crate::files::Contents;
use crate::service::Service;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use csf_core::Settings;
use csf_data_access::DataAccessError;
use csf_data_access::internal::{create_private, replace};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    service: String,
    files: BTreeMap<String, String>,
}

/// A service's name as part of a file's.
pub(crate) fn file_name(service: &str) -> String {
    const UNSAFE: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(&service.to_lowercase(), UNSAFE).to_string()
}

fn path(settings: &Settings, service: &str) -> PathBuf {
    settings
        .gateway
        .state_folder
        .join("last-good")
        .join(file_name(service) + ".json")
}

/// Only its owner can read it, since a profile may hold a password.
pub(crate) fn keep(settings: &Settings, service: &Service) -> Result<(), DataAccessError> {
    let files = service
        .files
        .recorded()
        .into_iter()
        .map(|(name, bytes)| (name, BASE64.encode(bytes)))
        .collect();
    let json = serde_json::to_vec(&Stored {
        version: VERSION,
        service: service.profile.text.clone(),
        files,
    })
    .unwrap_or_default();
    let path = path(settings, &service.profile.name);
    if std::fs::read(&path).is_ok_and(|kept| kept == json) || create_private(&path, &json)? {
        Ok(())
    } else {
        replace(&path, &json)
    }
}

pub(crate) fn recall(settings: &Settings, service: &str) -> Option<(String, Contents)> {
    let stored: Stored =
        serde_json::from_slice(&std::fs::read(path(settings, service)).ok()?).ok()?;
    let files = stored
        .files
        .into_iter()
        .map(|(name, text)| Some((name, BASE64.decode(text).ok()?)));
    Some((stored.service, files.collect::<Option<_>>()?)).filter(|_| stored.version == VERSION)
}

pub(crate) fn forget(settings: &Settings, service: &str) {
    let _ = std::fs::remove_file(path(settings, service));
}
