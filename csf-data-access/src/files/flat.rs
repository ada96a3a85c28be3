use super::{ends_a_line, open_locked, replace_io};
use crate::DataAccessError;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

/// The largest file that is read whole.
const LARGEST: u64 = 512 << 20;

/// A text file of lines that several threads and processes may change at once. Its methods block.
#[derive(Debug, Clone)]
pub struct FlatFile {
    path: PathBuf,
}

impl FlatFile {
    /// The file at `path`. It and its folders are made by the first write.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes the file with this content, and says whether it did: one that exists is left alone.
    pub fn create(&self, content: &str) -> Result<bool, DataAccessError> {
        super::create(&self.path, content.as_bytes(), 0o666)
    }

    /// Appends one line and syncs it. Control characters are escaped, so that it stays one line.
    pub fn append(&self, line: &str) -> Result<(), DataAccessError> {
        self.append_all([line])
    }

    /// Appends several lines with one sync.
    pub fn append_all(
        &self,
        lines: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), DataAccessError> {
        let append = || {
            let mut file = open_locked(&self.path)?;
            let length = file.metadata()?.len();
            let mut text = String::from(if ends_a_line(&file, length)? {
                ""
            } else {
                "\n"
            });
            lines
                .into_iter()
                .for_each(|line| push_line(&mut text, line.as_ref()));
            // A full disk must not leave half a line.
            file.write_all(text.as_bytes())
                .inspect_err(|_| drop(file.set_len(length)))?;
            file.sync_data()
        };
        append().map_err(DataAccessError::file("append to", &self.path))
    }

    /// All lines, from UTF-8 or UTF-16 with any line ending. The limit is 512 MiB.
    pub fn read(&self) -> Result<Vec<String>, DataAccessError> {
        self.search(|_| true)
    }

    /// The lines that `matches` accepts.
    pub fn search(
        &self,
        mut matches: impl FnMut(&str) -> bool,
    ) -> Result<Vec<String>, DataAccessError> {
        let read = || {
            let file = File::open(&self.path)?;
            file.lock_shared()?;
            read_text(&file)
        };
        let text = read().map_err(DataAccessError::file("read", &self.path))?;
        Ok(text
            .lines()
            .filter(|line| matches(line))
            .map(String::from)
            .collect())
    }

    /// Lets `change` edit the lines, and replaces the file in one step, as UTF-8. Other writers
    /// wait meanwhile.
    pub fn update<T>(
        &self,
        change: impl FnOnce(&mut Vec<String>) -> T,
    ) -> Result<T, DataAccessError> {
        let update = || {
            let file = open_locked(&self.path)?;
            let mut lines = read_text(&file)?.lines().map(String::from).collect();
            let (outcome, mut text) = (change(&mut lines), String::new());
            lines.iter().for_each(|line| push_line(&mut text, line));
            replace_io(&self.path, text.as_bytes()).map(|()| outcome)
        };
        update().map_err(DataAccessError::file("update", &self.path))
    }
}

/// Tabs stay, since they separate the fields of many flat files.
fn push_line(text: &mut String, line: &str) {
    for (index, field) in line.split('\t').enumerate() {
        text.push_str(if index > 0 { "\t" } else { "" });
        csf_core::internal::text::push_one_line(text, field);
    }
    text.push('\n');
}

pub(crate) fn read_bytes(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if file.metadata()?.len() > LARGEST
        || file.take(LARGEST + 1).read_to_end(&mut bytes)? as u64 > LARGEST
    {
        return Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            "it is larger than the limit of 512 MiB",
        ));
    }
    Ok(bytes)
}

fn read_text(file: &File) -> io::Result<String> {
    let unreadable =
        || io::Error::new(io::ErrorKind::InvalidData, "it is neither UTF-8 nor UTF-16");
    Ok(csf_core::internal::text::decode_unicode(&read_bytes(file)?)
        .ok_or_else(unreadable)?
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}
