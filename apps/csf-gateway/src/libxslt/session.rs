//! A session is one operation of the libraries on the current thread. It controls which files they
//! may read, and collects the errors that they report.
//!
//! The libraries never see a real path. They ask [`load_entity`] for each file by a path in a
//! virtual folder, and get its content from memory.

use super::Owned;
use super::libraries::{CText, FreeFn, LOADED, Libraries, Pointer};
use super::print_buffer::PrintBuffer;
use crate::files::{Files, outside_folder_error};
use csf_core::internal::text::truncate;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use std::cell::RefCell;
use std::ffi::{CStr, CString, c_int};
use std::io;
use std::ptr::null_mut;
use std::sync::Arc;

/// The path under which the libraries see the folder of the profiles.
pub(super) const VIRTUAL_FOLDER: &str = "/csf-profiles/";
pub(super) const PAYLOAD_URL: &CStr = c"/csf-profiles/payload";
const MAX_ERRORS: usize = 3;
const MAX_MESSAGE_BYTES: usize = 1000;

/// libxml2's `XML_ERR_ERROR`. Lower levels are warnings.
const ERROR_LEVEL: c_int = 2;
/// The codes of errors after which the document is still complete: a namespace that is not a URI,
/// a repeated id, and an `xml:id` that is not a name.
const HARMLESS_ERROR_CODES: [c_int; 3] = [99, 513, 539];

/// The first fields of libxml2's `xmlError`.
#[repr(C)]
pub(super) struct XmlError {
    domain: c_int,
    code: c_int,
    message: CText,
    level: c_int,
    file: CText,
    line: c_int,
}

/// The first fields of libxml2's `xmlParserInput`.
#[repr(C)]
pub(super) struct XmlInput {
    buffer: Pointer,
    filename: CText,
}

/// Which files the libraries may read during a session.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    /// Any file in the folder. The file is recorded as a part of the profile.
    Setup,
    /// Any file in the folder. A missing file is left for the stylesheet to handle.
    Transform,
    /// Only the parts of a DTD in the folder. This is the access that a payload has.
    DtdOnly,
    /// No file. Each one appears to hold a single space.
    BlankFiles,
}

/// What to do if libxml2 reports an error, but still returns a result.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OnError {
    /// Fail, unless the error is a harmless one.
    Fail,
    KeepResult,
}

/// The part of a session that the callbacks need. They find it in [`STATE`].
struct State {
    files: Arc<Files>,
    access: Access,
    /// Why the first refused file could not be read.
    refusal: Option<String>,
    errors: Vec<String>,
    has_harmful_error: bool,
}

thread_local!(static STATE: RefCell<Option<State>> = const { RefCell::new(None) });

/// Returns the URL by which the libraries can load a file from the folder of the profiles.
pub(super) fn virtual_url(file: &str) -> Result<CString, String> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'/')
        .remove(b'.')
        .remove(b'-')
        .remove(b'_');
    let path = file.replace('\\', "/");
    let url = format!("{VIRTUAL_FOLDER}{}", utf8_percent_encode(&path, ESCAPED));
    CString::new(url).map_err(|error| error.to_string())
}

/// A session belongs to the thread that began it, and a thread has only one at a time.
pub(super) struct Session {
    libraries: &'static Libraries,
    pub(super) printed: PrintBuffer,
}

impl Session {
    pub(super) fn begin(
        libraries: &'static Libraries,
        files: &Arc<Files>,
        access: Access,
    ) -> Result<Self, String> {
        let session = Self {
            libraries,
            printed: PrintBuffer::new()?,
        };
        STATE.set(Some(State {
            files: files.clone(),
            access,
            refusal: None,
            errors: Vec::new(),
            has_harmful_error: false,
        }));
        // SAFETY: both handlers are set for this thread only, and `drop` resets them before the
        // buffer is closed.
        unsafe {
            (libraries.xmlSetStructuredErrorFunc)(null_mut(), Some(record_error));
            (libraries.xmlSetGenericErrorFunc)(session.printed.stream(), null_mut());
        }
        Ok(session)
    }

    pub(super) fn has_refused_file(&self) -> bool {
        STATE.with_borrow(|state| state.as_ref().is_some_and(|state| state.refusal.is_some()))
    }

    /// Ends the session, and returns the result of its operation.
    ///
    /// Fails if a file was refused, if there is no result, or if `on_error` says to.
    pub(super) fn end<T>(mut self, result: Option<T>, on_error: OnError) -> Result<T, String> {
        let state = STATE.take().ok_or("the session has ended")?;
        if let Some(refusal) = state.refusal {
            return Err(refusal);
        }
        let must_fail = state.has_harmful_error && on_error == OnError::Fail;
        match result {
            Some(result) if !must_fail => Ok(result),
            _ => {
                let mut errors = state.errors;
                let printed = self.printed.take();
                if !printed.is_empty() {
                    errors.push(printed);
                }
                Err(truncate(&errors.join("; "), MAX_MESSAGE_BYTES).into())
            }
        }
    }

    /// Ends the session, and takes ownership of the object that the libraries compiled from a file
    /// of the profile.
    ///
    /// # Safety
    /// `object` and `free` meet the requirements of [`Owned::new`].
    pub(super) unsafe fn end_with_object(
        self,
        object: Pointer,
        free: FreeFn,
    ) -> Result<Owned, String> {
        // SAFETY: the caller guarantees what `Owned::new` requires.
        let object = unsafe { Owned::new(object, free) };
        self.end(object, OnError::KeepResult)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        STATE.set(None);
        // SAFETY: null pointers restore the default handlers.
        unsafe {
            (self.libraries.xmlSetStructuredErrorFunc)(null_mut(), None);
            (self.libraries.xmlSetGenericErrorFunc)(null_mut(), null_mut());
        }
    }
}

/// Copies a C string. A null pointer gives an empty string.
///
/// # Safety
/// `text` is null, or points to a string that ends in a zero byte.
unsafe fn copy_string(text: CText) -> String {
    if text.is_null() {
        return String::new();
    }
    // SAFETY: the pointer is not null, so the caller guarantees that the string is terminated.
    let text = unsafe { CStr::from_ptr(text) };
    text.to_string_lossy().into_owned()
}

/// The callback to which libxml2 reports each error and warning.
unsafe extern "C" fn record_error(_: Pointer, error: *const XmlError) {
    // SAFETY: libxml2 passes a valid error.
    let Some(error) = (unsafe { error.as_ref() }) else {
        return;
    };
    if error.level < ERROR_LEVEL {
        return;
    }
    // SAFETY: each string of an error is null or ends in a zero byte.
    let message = unsafe { copy_string(error.message) };
    // SAFETY: as for the message.
    let url = unsafe { copy_string(error.file) };
    let location = location_prefix(&url, error.line);
    STATE.with_borrow_mut(|state| {
        let Some(state) = state else {
            return;
        };
        if !HARMLESS_ERROR_CODES.contains(&error.code) {
            state.has_harmful_error = true;
        }
        if state.errors.len() < MAX_ERRORS {
            let message = message.trim().replace(VIRTUAL_FOLDER, "");
            state.errors.push(format!("{location}{message}"));
        }
    });
}

/// Returns the start of an error message, such as `a.xsl, line 2: `. The payload is not named.
fn location_prefix(url: &str, line: c_int) -> String {
    if line <= 0 {
        return String::new();
    }
    let is_payload = url.as_bytes() == PAYLOAD_URL.to_bytes();
    match url.strip_prefix(VIRTUAL_FOLDER) {
        Some(file) if !is_payload => format!("{file}, line {line}: "),
        _ => format!("line {line}: "),
    }
}

fn is_dtd_part(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let extensions = [".dtd", ".ent", ".mod"];
    extensions.iter().any(|extension| name.ends_with(extension))
}

impl State {
    /// Returns the content of a file. If the file cannot be read, records the reason.
    fn read(&mut self, url: &str) -> Option<Vec<u8>> {
        let error = match self.read_if_allowed(url) {
            Ok(content) => return Some(content),
            Err(error) => error,
        };
        let is_left_to_stylesheet =
            self.access == Access::Transform && error.kind() == io::ErrorKind::NotFound;
        if !is_left_to_stylesheet && self.refusal.is_none() {
            self.refusal = Some(error.to_string());
        }
        None
    }

    fn read_if_allowed(&self, url: &str) -> io::Result<Vec<u8>> {
        let name = url
            .strip_prefix(VIRTUAL_FOLDER)
            .map(|name| percent_decode_str(name).decode_utf8_lossy());
        match (name, self.access) {
            (_, Access::BlankFiles) => Ok(b" ".into()),
            (Some(name), Access::Setup) => self.files.read_and_record(&name),
            (Some(name), Access::Transform) => self.files.read(&name),
            (Some(name), Access::DtdOnly) if is_dtd_part(&name) => self.files.read(&name),
            (_, Access::DtdOnly) => Err(io::Error::other(format!(
                "it has an external entity, {}, which is not allowed",
                truncate(url.trim_start_matches(VIRTUAL_FOLDER), 200)
            ))),
            (None, _) => Err(outside_folder_error(url)),
        }
    }
}

/// The callback through which libxml2 opens every file and URL.
pub(super) unsafe extern "C" fn load_entity(url: CText, id: CText, parser: Pointer) -> Pointer {
    let Some(libraries) = LOADED.get() else {
        return null_mut();
    };
    let read_in_session = STATE.with_borrow_mut(|state| {
        let state = state.as_mut()?;
        // SAFETY: libxml2 passes a valid URL.
        let url = unsafe { copy_string(url) };
        Some(state.read(&url))
    });
    let Some(content) = read_in_session else {
        // This thread has no session, so the application itself is using libxml2.
        return match libraries.previous_loader {
            // SAFETY: the arguments are passed on as libxml2 gave them.
            Some(previous_loader) => unsafe { previous_loader(url, id, parser) },
            None => null_mut(),
        };
    };
    let Some(content) = content else {
        return null_mut();
    };
    // SAFETY: libxml2 passes a valid URL and parser. It copies the content, and it frees the input
    // together with the input's file name.
    unsafe {
        let length = content.len() as c_int;
        let buffer = (libraries.xmlParserInputBufferCreateMem)(content.as_ptr(), length, 0);
        if buffer.is_null() {
            return null_mut();
        }
        let input = (libraries.xmlNewIOInputStream)(parser, buffer, 0);
        if let Some(input) = input.as_mut() {
            // The files that this file includes are found relative to this name.
            input.filename = (libraries.xmlStrdup)(url);
        }
        input.cast()
    }
}
