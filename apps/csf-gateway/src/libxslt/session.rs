//! What the libraries may read during one piece of work on this thread, and what they complain of.
//!
//! They never see a real path. Each file is asked of [`load`] under a made-up folder, and comes
//! from memory.

use super::Owned;
use super::libraries::{LOADED, Libraries, Pointer, Text};
use crate::files::{Files, outside_folder_error};
use csf_core::internal::text::cut;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use std::cell::RefCell;
use std::ffi::{CStr, CString, c_int};
use std::io;
use std::ptr::null_mut;
use std::sync::Arc;

const FOLDER: &str = "/csf-profiles/";
pub(super) const PAYLOAD: &CStr = c"/csf-profiles/payload";
const MOST_ERRORS: usize = 3;

/// The start of `xmlError`.
#[repr(C)]
pub(super) struct XmlError {
    domain: c_int,
    code: c_int,
    message: Text,
    level: c_int,
    file: Text,
    line: c_int,
}

/// The start of `xmlParserInput`.
#[repr(C)]
pub(super) struct XmlInput {
    buffer: Pointer,
    filename: Text,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    /// Any file of the folder, which then is part of the profile.
    SettingUp,
    /// Any file of the folder. One that is missing is the stylesheet's business.
    Transforming,
    /// For a payload.
    DtdOnly,
    /// Every file reads as blank.
    Nothing,
}

struct State {
    files: Arc<Files>,
    access: Access,
    refusal: Option<String>,
    errors: Vec<String>,
    is_spoilt: bool,
}

thread_local!(static STATE: RefCell<Option<State>> = const { RefCell::new(None) });

/// Memory that C prints into. Rust cannot define the variadic function that libxslt reports to, but
/// `fprintf` is one.
pub(super) struct Buffer(*mut libc::FILE);

// SAFETY: a stream locks itself.
unsafe impl Send for Buffer {}

impl Buffer {
    const BYTES: usize = 4096;

    pub(super) fn new() -> Result<Self, String> {
        // SAFETY: with no memory of ours, the stream allocates its own, and what does not fit is
        // dropped.
        let stream = unsafe { libc::fmemopen(null_mut(), Self::BYTES, c"w+".as_ptr()) };
        if stream.is_null() {
            Err("out of memory".into())
        } else {
            Ok(Self(stream))
        }
    }

    pub(super) fn stream(&self) -> Pointer {
        self.0.cast()
    }

    /// What was printed since the last time, as one line.
    pub(super) fn take(&mut self) -> String {
        let mut bytes = [0; Self::BYTES];
        // SAFETY: the stream is open, and no more is read than `bytes` holds.
        let length = unsafe {
            libc::fflush(self.0);
            let written = libc::ftell(self.0).clamp(0, Self::BYTES as _) as usize;
            libc::rewind(self.0);
            let length = libc::fread(bytes.as_mut_ptr().cast(), 1, written, self.0);
            libc::rewind(self.0);
            length
        };
        let text = String::from_utf8_lossy(&bytes[..length]).replace(FOLDER, "");
        // After these come the stacks of templates and variables.
        text.lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .take_while(|line| *line != "Templates:")
            .take(8)
            .collect::<Vec<_>>()
            .join("; ")
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: it is open, and whoever was given it has gone.
        unsafe { libc::fclose(self.0) };
    }
}

pub(super) fn url_of(file: &str) -> Result<CString, String> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'/')
        .remove(b'.')
        .remove(b'-')
        .remove(b'_');
    CString::new(format!(
        "{FOLDER}{}",
        utf8_percent_encode(&file.replace('\\', "/"), ESCAPED)
    ))
    .map_err(|error| error.to_string())
}

/// It belongs to its thread, on which there is one at a time.
pub(super) struct Session {
    libraries: &'static Libraries,
    pub(super) printed: Buffer,
}

impl Session {
    pub(super) fn begin(
        libraries: &'static Libraries,
        files: &Arc<Files>,
        access: Access,
    ) -> Result<Self, String> {
        let session = Self {
            libraries,
            printed: Buffer::new()?,
        };
        STATE.set(Some(State {
            files: files.clone(),
            access,
            refusal: None,
            errors: Vec::new(),
            is_spoilt: false,
        }));
        // SAFETY: both settings are this thread's, and are undone before the buffer goes.
        unsafe {
            (libraries.xmlSetStructuredErrorFunc)(null_mut(), Some(note_error));
            (libraries.xmlSetGenericErrorFunc)(session.printed.stream(), null_mut());
        }
        Ok(session)
    }

    pub(super) fn has_refused(&self) -> bool {
        STATE.with_borrow(|state| state.as_ref().is_some_and(|state| state.refusal.is_some()))
    }

    /// What was made, unless a file was refused, or an error was noted and `is_strict`.
    pub(super) fn end<T>(mut self, made: Option<T>, is_strict: bool) -> Result<T, String> {
        let State {
            refusal,
            mut errors,
            is_spoilt,
            ..
        } = STATE.take().ok_or("the session has ended")?;
        match (made, refusal) {
            (_, Some(refusal)) => Err(refusal),
            (Some(made), None) if !(is_spoilt && is_strict) => Ok(made),
            _ => {
                errors.extend(Some(self.printed.take()).filter(|printed| !printed.is_empty()));
                Err(cut(&errors.join("; "), 1000).into())
            }
        }
    }

    /// For what the libraries make from a file of the profile.
    ///
    /// # Safety
    /// As for [`Owned::new`].
    pub(super) unsafe fn end_with(self, made: Pointer, free: super::Free) -> Result<Owned, String> {
        self.end(unsafe { Owned::new(made, free) }, false)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        STATE.set(None);
        // SAFETY: null restores the defaults.
        unsafe {
            (self.libraries.xmlSetStructuredErrorFunc)(null_mut(), None);
            (self.libraries.xmlSetGenericErrorFunc)(null_mut(), null_mut());
        }
    }
}

/// # Safety
/// `text` is null, or ends in a zero.
unsafe fn string(text: Text) -> String {
    if text.is_null() {
        String::new()
    } else {
        unsafe { CStr::from_ptr(text) }
            .to_string_lossy()
            .into_owned()
    }
}

unsafe extern "C" fn note_error(_: Pointer, error: *const XmlError) {
    const ERROR: c_int = 2;
    // A namespace that is no URI, a repeated id, and an `xml:id` that is no name. The document is
    // whole all the same.
    const HARMLESS: [c_int; 3] = [99, 513, 539];
    // SAFETY: libxml2 gives a valid error, whose texts are null or end in a zero.
    let Some(error) = (unsafe { error.as_ref() }).filter(|error| error.level >= ERROR) else {
        return;
    };
    let [message, file] = [error.message, error.file].map(|text| unsafe { string(text) });
    let file = Some(&file)
        .filter(|file| file.as_bytes() != PAYLOAD.to_bytes())
        .and_then(|file| file.strip_prefix(FOLDER));
    let place = match (file, error.line) {
        (_, ..=0) => String::new(),
        (Some(file), line) => format!("{file}, line {line}: "),
        (None, line) => format!("line {line}: "),
    };
    STATE.with_borrow_mut(|state| {
        state
            .iter_mut()
            .for_each(|state| state.is_spoilt |= !HARMLESS.contains(&error.code));
        let errors = state
            .iter_mut()
            .map(|state| &mut state.errors)
            .filter(|errors| errors.len() < MOST_ERRORS);
        errors.for_each(|errors| {
            errors.push(format!("{place}{}", message.trim().replace(FOLDER, "")))
        });
    });
}

impl State {
    fn read(&mut self, url: &str) -> Option<Vec<u8>> {
        let name = url
            .strip_prefix(FOLDER)
            .map(|name| percent_decode_str(name).decode_utf8_lossy());
        let is_dtd = |name: &str| {
            [".dtd", ".ent", ".mod"]
                .iter()
                .any(|ending| name.to_ascii_lowercase().ends_with(ending))
        };
        let outcome = match (name, self.access) {
            (_, Access::Nothing) => Ok(b" ".into()),
            (Some(name), Access::SettingUp) => self.files.read_and_record(&name),
            (Some(name), Access::Transforming) => self.files.read(&name),
            (Some(name), Access::DtdOnly) if is_dtd(&name) => self.files.read(&name),
            (_, Access::DtdOnly) => Err(io::Error::other(format!(
                "it has an external entity, {}, which is not allowed",
                cut(url.trim_start_matches(FOLDER), 200)
            ))),
            (None, _) => Err(outside_folder_error(url)),
        };
        let error = outcome.as_ref().err().filter(|error| {
            self.access != Access::Transforming || error.kind() != io::ErrorKind::NotFound
        });
        self.refusal = self.refusal.take().or(error.map(ToString::to_string));
        outcome.ok()
    }
}

/// libxml2 opens every file and URL through this.
pub(super) unsafe extern "C" fn load(url: Text, id: Text, parser: Pointer) -> Pointer {
    let Some(libraries) = LOADED.get() else {
        return null_mut();
    };
    // SAFETY: libxml2 gives a valid URL and parser. It copies the bytes, and frees the input with
    // its name.
    unsafe {
        let Some(content) =
            STATE.with_borrow_mut(|state| state.as_mut().map(|state| state.read(&string(url))))
        else {
            return libraries
                .earlier_loader
                .map_or(null_mut(), |earlier| earlier(url, id, parser));
        };
        let Some(content) = content else {
            return null_mut();
        };
        let buffer =
            (libraries.xmlParserInputBufferCreateMem)(content.as_ptr(), content.len() as c_int, 0);
        let input = if buffer.is_null() {
            null_mut()
        } else {
            (libraries.xmlNewIOInputStream)(parser, buffer, 0)
        };
        if let Some(input) = input.as_mut() {
            // What the file includes is found relative to this.
            input.filename = (libraries.xmlStrdup)(url);
        }
        input.cast()
    }
}
