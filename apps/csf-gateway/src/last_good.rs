//! Keeps the last good profile of each service on disk, with the files that the profile names.
//!
//! Each is a JSON object with `version`, the `service` element as text, and `files`, which maps
//! names to contents in Base64.

use crate::files::{Contents, Files, escape_for_file_name};
use crate::profile::Profile;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use csf_core::Settings;
use csf_data_access::DataAccessError;
use csf_data_access::internal::{create_private, replace};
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

pub(crate) struct SavedProfile {
    /// The source text of the `Service` element.
    pub(crate) xml: String,
    pub(crate) files: Contents,
}

fn path(settings: &Settings, service: &str) -> PathBuf {
    let folder = settings.gateway.state_folder.join("last-good");
    folder.join(escape_for_file_name(service) + ".json")
}

/// Saves a profile in a file that only its owner can read, since a profile may hold a password.
pub(crate) fn save(
    settings: &Settings,
    profile: &Profile,
    files: &Files,
) -> Result<(), DataAccessError> {
    let mut stored = Stored {
        version: VERSION,
        service: profile.xml.clone(),
        files: BTreeMap::new(),
    };
    for (name, bytes) in files.recorded() {
        stored.files.insert(name, BASE64.encode(bytes));
    }
    let json = serde_json::to_vec(&stored).unwrap_or_default();
    let path = path(settings, &profile.name);
    if std::fs::read(&path).is_ok_and(|saved| saved == json) {
        return Ok(());
    }
    let was_created = create_private(&path, &json)?;
    if !was_created {
        replace(&path, &json)?;
    }
    Ok(())
}

/// Returns the saved profile, or `None` if it is missing, is damaged or has another version.
pub(crate) fn load(settings: &Settings, service: &str) -> Option<SavedProfile> {
    let json = std::fs::read(path(settings, service)).ok()?;
    let stored: Stored = serde_json::from_slice(&json).ok()?;
    if stored.version != VERSION {
        return None;
    }
    let mut files = Contents::new();
    for (name, encoded) in stored.files {
        files.insert(name, BASE64.decode(encoded).ok()?);
    }
    Some(SavedProfile {
        xml: stored.service,
        files,
    })
}

pub(crate) fn remove(settings: &Settings, service: &str) {
    let _ = std::fs::remove_file(path(settings, service));
}
