//! The journal beside a file: what was written to the file, and what is about to be.
//!
//! The journal is a header followed by records, each with its length and checksum. An *intent*
//! record announces an append, and is synced before the lines are written. The record after it
//! gives the outcome. Only the last intent can lack an outcome.

use super::runs::{Run, Written};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use xxhash_rust::xxh3::xxh3_64;

pub(super) const SUFFIX: &str = ".csf-journal";
const MAGIC: &[u8; 7] = b"CSFJRNL";
const VERSION: u8 = 1;
/// The header holds the magic, the version, and a random number that changes whenever the journal
/// is rewritten.
const HEADER_BYTES: usize = 16;
/// Each record starts with a 4-byte length and an 8-byte checksum.
const RECORD_PREFIX_BYTES: usize = 12;
const MIN_BYTES_TO_COMPACT: u64 = 256 << 10;

/// One append, described well enough to find it again after a crash and a rotation.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Intent {
    pub(super) inode: u64,
    pub(super) start: u64,
    pub(super) length: u64,
    pub(super) hash: u64,
    /// The first bytes of the append, which hold an event's id.
    pub(super) head: Vec<u8>,
    pub(super) runs: Vec<Run>,
}

#[derive(Serialize, Deserialize)]
enum Record<'a> {
    Summary(Cow<'a, Written>),
    Intent(Cow<'a, Intent>),
    Done,
    Abandoned,
}

/// What this process has read of a journal.
#[derive(Debug, Default)]
pub(super) struct Journal {
    header: [u8; HEADER_BYTES],
    read_up_to: u64,
    summary_length: u64,
    pub(super) written: Written,
    /// Whether `written` also covers origins that were never written. It can then prove that an
    /// origin is new, but not that an origin was written.
    pub(super) is_coarse: bool,
    pub(super) pending_intent: Option<Intent>,
}

pub(super) fn path_for(file: &Path) -> PathBuf {
    let mut name = std::ffi::OsString::from(".");
    name.push(file.file_name().unwrap_or_default());
    name.push(SUFFIX);
    file.with_file_name(name)
}

fn new_header() -> Vec<u8> {
    [
        MAGIC.as_slice(),
        &[VERSION],
        &fastrand::u64(..).to_le_bytes(),
    ]
    .concat()
}

fn encode(record: &Record<'_>) -> io::Result<Vec<u8>> {
    let body = postcard::to_stdvec(record).map_err(io::Error::other)?;
    Ok([
        &(body.len() as u32).to_le_bytes()[..],
        &xxh3_64(&body).to_le_bytes(),
        &body,
    ]
    .concat())
}

/// Returns the first record and its length, or `None` if the record is torn.
fn decode(bytes: &[u8]) -> Option<(Record<'static>, usize)> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (hash, rest) = rest.split_first_chunk()?;
    let body = rest
        .get(..u32::from_le_bytes(*length) as usize)
        .filter(|body| xxh3_64(body).to_le_bytes() == *hash)?;
    Some((
        postcard::from_bytes(body).ok()?,
        RECORD_PREFIX_BYTES + body.len(),
    ))
}

impl Journal {
    /// Reads what other writers have added to the locked `file`, and cuts off a torn last record.
    pub(super) fn catch_up(&mut self, mut file: &File) -> io::Result<()> {
        let mut header = [0; HEADER_BYTES];
        if file.read_at(&mut header, 0)? < HEADER_BYTES || header == [0; HEADER_BYTES] {
            header.copy_from_slice(&new_header());
            file.set_len(0)?;
            file.write_all(&header)?;
        } else if !header.starts_with(MAGIC) || header[MAGIC.len()] != VERSION {
            let problem = "its journal comes from a newer version, or is not a journal";
            return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
        }
        let length = file.metadata()?.len();
        if header != self.header || length < self.read_up_to {
            *self = Self {
                header,
                read_up_to: HEADER_BYTES as u64,
                ..Self::default()
            };
        }
        let mut added = vec![0; (length - self.read_up_to) as usize];
        file.read_exact_at(&mut added, self.read_up_to)?;
        let mut rest = added.as_slice();
        while let Some((record, length)) = decode(rest) {
            self.apply(record, length);
            rest = &rest[length..];
        }
        if rest.is_empty() {
            Ok(())
        } else {
            file.set_len(self.read_up_to)
        }
    }

    fn apply(&mut self, record: Record<'_>, length: usize) {
        self.read_up_to += length as u64;
        match record {
            Record::Summary(written) => {
                self.written = written.into_owned();
                self.summary_length = length as u64;
            }
            Record::Intent(intent) => self.pending_intent = Some(intent.into_owned()),
            Record::Abandoned => self.pending_intent = None,
            Record::Done => {
                if let Some(intent) = self.pending_intent.take() {
                    for run in intent.runs {
                        self.written.insert(run);
                    }
                }
            }
        }
    }

    fn add(&mut self, mut file: &File, record: Record<'_>) -> io::Result<()> {
        let bytes = encode(&record)?;
        file.write_all(&bytes)?;
        self.apply(record, bytes.len());
        Ok(())
    }

    pub(super) fn record_intent(&mut self, file: &File, intent: Intent) -> io::Result<()> {
        self.add(file, Record::Intent(Cow::Owned(intent)))?;
        file.sync_data()
    }

    /// Records how the pending intent ended. This is not synced: if a power cut loses the record,
    /// the file itself shows the outcome.
    pub(super) fn record_outcome(&mut self, file: &File, done: bool) -> io::Result<()> {
        let outcome = if done {
            Record::Done
        } else {
            Record::Abandoned
        };
        self.add(file, outcome)
    }

    /// Reads the whole journal again if `written` has been coarsened.
    pub(super) fn make_exact(&mut self, file: &File) -> io::Result<()> {
        if self.is_coarse {
            *self = Self::default();
            self.catch_up(file)?;
        }
        Ok(())
    }

    /// Rewrites a journal that has grown to twice what it needs. The caller's lock is then on the
    /// old file.
    pub(super) fn compact(&mut self, file: &File, path: &Path) -> io::Result<()> {
        if self.read_up_to < MIN_BYTES_TO_COMPACT.max(2 * self.summary_length) {
            return Ok(());
        }
        self.make_exact(file)?;
        let header = new_header();
        let summary = encode(&Record::Summary(Cow::Borrowed(&self.written)))?;
        super::replace_io(path, &[header.as_slice(), &summary].concat())?;
        self.header.copy_from_slice(&header);
        self.summary_length = summary.len() as u64;
        self.read_up_to = HEADER_BYTES as u64 + self.summary_length;
        Ok(())
    }
}
