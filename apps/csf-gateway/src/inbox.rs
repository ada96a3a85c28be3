//! Keeps the payloads that came together with another one, until later calls take them.
//!
//! Each file holds what one connection brought. It starts with [`SIGNATURE`] and the position of
//! the next payload, and each payload follows its length. Numbers have eight bytes, big-endian.

use crate::files::escape_for_file_name;
use csf_core::Settings;
use csf_data_access::internal::create_private;
use csf_message_handling::EventId;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

const SIGNATURE: &[u8] = b"csf inbox 1\n";
const EXTENSION: &str = "payloads";
const NUMBER_BYTES: u64 = 8;
const POSITION_AT: u64 = SIGNATURE.len() as u64;

/// The waiting payloads of one service. Several processes may share them. The methods block.
#[derive(Clone)]
pub(crate) struct Inbox {
    folder: PathBuf,
}

impl Inbox {
    pub(crate) fn of(settings: &Settings, service: &str) -> Self {
        Self {
            folder: settings
                .gateway
                .state_folder
                .join("inbox")
                .join(escape_for_file_name(service)),
        }
    }

    pub(crate) fn add(&self, payloads: &[Vec<u8>]) -> io::Result<()> {
        let mut content = SIGNATURE.to_vec();
        content.extend((POSITION_AT + NUMBER_BYTES).to_be_bytes());
        for payload in payloads {
            content.extend((payload.len() as u64).to_be_bytes());
            content.extend(payload);
        }
        // These ids sort by their time.
        let path = self
            .folder
            .join(format!("{}.{EXTENSION}", EventId::generate()));
        create_private(&path, &content).map_err(io::Error::other)?;
        Ok(())
    }

    /// Removes the oldest payload, and returns it.
    pub(crate) fn take(&self) -> io::Result<Option<Vec<u8>>> {
        let entries = match std::fs::read_dir(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            entries => entries?,
        };
        let mut paths = Vec::from_iter(entries.flatten().map(|entry| entry.path()));
        paths.retain(|path| {
            path.extension()
                .is_some_and(|extension| extension == EXTENSION)
        });
        paths.sort();
        for path in paths {
            match take_from(&path) {
                Ok(Some(payload)) => return Ok(Some(payload)),
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(io::Error::other(format!("{}: {error}", path.display())));
                }
                // Another process has taken the rest.
                _ => {}
            }
        }
        Ok(None)
    }
}

fn read_number(file: &File, position: u64) -> io::Result<u64> {
    let mut bytes = [0; NUMBER_BYTES as usize];
    file.read_exact_at(&mut bytes, position)?;
    Ok(u64::from_be_bytes(bytes))
}

fn take_from(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let file = File::options().read(true).write(true).open(path)?;
    file.lock()?;
    let end = file.metadata()?.len();
    let position = read_number(&file, POSITION_AT)?;
    if position == end {
        return std::fs::remove_file(path).map(|()| None);
    }
    let length = read_number(&file, position)?;
    let start = position + NUMBER_BYTES;
    if length > end - start {
        return Err(io::Error::other("it is damaged; move it away"));
    }
    let mut payload = vec![0; length as usize];
    file.read_exact_at(&mut payload, start)?;
    // This is not synced, so a power cut can only bring a payload a second time.
    file.write_all_at(&(start + length).to_be_bytes(), POSITION_AT)?;
    if start + length == end {
        let _ = std::fs::remove_file(path);
    }
    Ok(Some(payload))
}
