//! The journal beside a file: what was written to it, and what is about to be.
//!
//! After a header come records, each with its length and checksum. An intent is synced before its
//! lines are written, and is followed by its outcome. Only the last intent can lack one.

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
/// The magic, the version, and a random number that changes whenever the journal is rewritten.
const HEADER: usize = 16;
const SMALLEST_TO_COMPACT: u64 = 256 << 10;

/// One append, described well enough to find it again after a crash and a rotation.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Intent {
    pub(super) inode: u64,
    pub(super) start: u64,
    pub(super) length: u64,
    pub(super) hash: u64,
    /// The first bytes, which hold an event's id.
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
    header: [u8; HEADER],
    read_up_to: u64,
    summary_length: u64,
    pub(super) written: Written,
    /// Whether `written` also covers origins that were never written. It can then only tell that
    /// one is new.
    pub(super) is_coarse: bool,
    pub(super) unsettled: Option<Intent>,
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

/// The first record and its length, unless it is torn.
fn decode(bytes: &[u8]) -> Option<(Record<'static>, usize)> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (hash, rest) = rest.split_first_chunk()?;
    let body = rest
        .get(..u32::from_le_bytes(*length) as usize)
        .filter(|body| xxh3_64(body).to_le_bytes() == *hash)?;
    Some((postcard::from_bytes(body).ok()?, 12 + body.len()))
}

impl Journal {
    /// Reads what others have added to the locked `file`, and cuts off a torn last record.
    pub(super) fn catch_up(&mut self, mut file: &File) -> io::Result<()> {
        let mut header = [0; HEADER];
        if file.read_at(&mut header, 0)? < HEADER || header == [0; HEADER] {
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
                read_up_to: HEADER as u64,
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
                (self.written, self.summary_length) = (written.into_owned(), length as u64)
            }
            Record::Intent(intent) => self.unsettled = Some(intent.into_owned()),
            Record::Abandoned => self.unsettled = None,
            Record::Done => {
                self.unsettled
                    .take()
                    .into_iter()
                    .flat_map(|intent| intent.runs)
                    .for_each(|run| self.written.insert(run));
            }
        }
    }

    fn add(&mut self, mut file: &File, record: Record<'_>) -> io::Result<()> {
        let bytes = encode(&record)?;
        file.write_all(&bytes)?;
        self.apply(record, bytes.len());
        Ok(())
    }

    pub(super) fn intend(&mut self, file: &File, intent: Intent) -> io::Result<()> {
        self.add(file, Record::Intent(Cow::Owned(intent)))?;
        file.sync_data()
    }

    /// Not synced: if a power cut takes it, the file itself tells how the intent ended.
    pub(super) fn settle(&mut self, file: &File, done: bool) -> io::Result<()> {
        self.add(
            file,
            if done {
                Record::Done
            } else {
                Record::Abandoned
            },
        )
    }

    /// Reads it all again, if it has been coarsened.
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
        if self.read_up_to < SMALLEST_TO_COMPACT.max(2 * self.summary_length) {
            return Ok(());
        }
        self.make_exact(file)?;
        let (header, summary) = (
            new_header(),
            encode(&Record::Summary(Cow::Borrowed(&self.written)))?,
        );
        super::replace_io(path, &[header.as_slice(), &summary].concat())?;
        self.header.copy_from_slice(&header);
        self.summary_length = summary.len() as u64;
        self.read_up_to = HEADER as u64 + self.summary_length;
        Ok(())
    }
}
