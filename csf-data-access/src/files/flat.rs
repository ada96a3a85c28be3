use super::{ends_a_line, open_locked, replace_io};
use crate::DataAccessError;
use csf_core::internal::text::{decode_unicode, push_one_line};
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

/// The largest file that is read whole.
const MAX_FILE_BYTES: u64 = 512 << 20;

/// A text file of lines that several threads and processes may change at once. Its methods block.
#[derive(Debug, Clone)]
pub struct FlatFile {
    path: PathBuf,
}

impl FlatFile {
    /// Creates a handle for the file at `path`. The first write creates the file and its folders.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    /// Returns the file's path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Creates the file with this content and returns true. If the file exists, it is left alone
    /// and the result is false.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::File`] if the file or its folders cannot be created.
    pub fn create(&self, content: &str) -> Result<bool, DataAccessError> {
        super::create(&self.path, content.as_bytes(), 0o666)
    }

    /// Appends one line and syncs it. Control characters are escaped, so that it stays one line.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::File`] if the file cannot be opened, written or synced.
    pub fn append(&self, line: &str) -> Result<(), DataAccessError> {
        self.append_all([line])
    }

    /// Appends several lines with one sync.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::File`] if the file cannot be opened, written or synced.
    pub fn append_all(
        &self,
        lines: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), DataAccessError> {
        let append = || {
            let mut file = open_locked(&self.path)?;
            let length = file.metadata()?.len();
            let mut text = String::new();
            if !ends_a_line(&file, length)? {
                text.push('\n');
            }
            for line in lines {
                push_line(&mut text, line.as_ref());
            }
            if let Err(error) = file.write_all(text.as_bytes()) {
                // A full disk must not leave half a line.
                let _ = file.set_len(length);
                return Err(error);
            }
            file.sync_data()
        };
        append().map_err(DataAccessError::file("append to", &self.path))
    }

    /// Reads all lines. The file may be UTF-8 or UTF-16, with any line ending.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::File`] if the file cannot be read, is larger than 512 MiB, or is
    /// neither UTF-8 nor UTF-16.
    pub fn read(&self) -> Result<Vec<String>, DataAccessError> {
        self.search(|_| true)
    }

    /// Returns the lines that `matches` accepts.
    ///
    /// # Errors
    ///
    /// Fails as [`read`](Self::read) does.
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
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::File`] if the file cannot be read as [`read`](Self::read)
    /// requires, or cannot be replaced.
    pub fn update<T>(
        &self,
        change: impl FnOnce(&mut Vec<String>) -> T,
    ) -> Result<T, DataAccessError> {
        let update = || {
            let file = open_locked(&self.path)?;
            let mut lines = read_text(&file)?.lines().map(String::from).collect();
            let outcome = change(&mut lines);
            let mut text = String::new();
            for line in &lines {
                push_line(&mut text, line);
            }
            replace_io(&self.path, text.as_bytes())?;
            Ok(outcome)
        };
        update().map_err(DataAccessError::file("update", &self.path))
    }
}

/// Appends `line` with its control characters escaped. Tabs stay, since they separate the fields of
/// many flat files.
fn push_line(text: &mut String, line: &str) {
    for (index, field) in line.split('\t').enumerate() {
        if index > 0 {
            text.push('\t');
        }
        push_one_line(text, field);
    }
    text.push('\n');
}

pub(crate) fn read_bytes(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if file.metadata()?.len() > MAX_FILE_BYTES
        || file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES
    {
        return Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            "it is larger than the limit of 512 MiB",
        ));
    }
    Ok(bytes)
}

fn read_text(file: &File) -> io::Result<String> {
    let bytes = read_bytes(file)?;
    let Some(text) = decode_unicode(&bytes) else {
        let problem = "it is neither UTF-8 nor UTF-16";
        return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
    };
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
