//! Compiles and applies XSLT stylesheets.

use super::libraries::{CText, Pointer};
use super::parse::parse_payload;
use super::session::{Access, OnError, Session, virtual_url};
use super::{Libraries, OUT_OF_MEMORY, Owned, ReadOnly};
use crate::files::Files;
use csf_core::internal::lock;
use std::ffi::{CString, c_int};
use std::ptr::{null, null_mut};
use std::sync::Arc;

// These are values of libxslt's `xsltSecurityOption`.
const WRITE_FILE: c_int = 2;
const CREATE_DIRECTORY: c_int = 3;
const READ_NETWORK: c_int = 4;
const WRITE_NETWORK: c_int = 5;

/// What no stylesheet may do. Reading a file is not listed, because the session controls that.
const FORBIDDEN: [c_int; 4] = [WRITE_FILE, CREATE_DIRECTORY, READ_NETWORK, WRITE_NETWORK];

pub(crate) struct Stylesheet {
    libraries: &'static Libraries,
    compiled: ReadOnly,
    security: ReadOnly,
    files: Arc<Files>,
    /// The stylesheet's parameters as libxslt takes them: a name, its value, the next name, and so
    /// on.
    params: Vec<CString>,
}

/// Fields near the end of `xsltTransformContext`, which has had them since libxslt 1.1.34. They are
/// accessed in place, because no function sets them.
#[repr(C)]
struct ContextLimits {
    max_template_depth: c_int,
    max_template_variables: c_int,
    max_steps: u64,
    steps_taken: u64,
}

impl ContextLimits {
    const OFFSET_BYTES: usize = 464;
    const FIRST_VERSION: c_int = 10134;
    const DEFAULT_MAX_TEMPLATE_DEPTH: c_int = 3000;
    const DEFAULT_MAX_TEMPLATE_VARIABLES: c_int = 15_000;

    /// Returns the limits inside `context`, or `None` if this platform or version of libxslt does
    /// not have them at the expected offset.
    ///
    /// # Safety
    /// `context` is a transform context that nothing else is using.
    unsafe fn find<'a>(libraries: &Libraries, context: &'a mut Owned) -> Option<&'a mut Self> {
        let is_long_enough =
            libraries.version >= Self::FIRST_VERSION && size_of::<std::ffi::c_long>() == 8;
        if !is_long_enough {
            return None;
        }
        // SAFETY: the context is long enough to hold these fields, and nothing else is using it.
        let limits = unsafe { &mut *context.pointer.byte_add(Self::OFFSET_BYTES).cast::<Self>() };
        // Finding libxslt's defaults here confirms the offset.
        let has_defaults = limits.max_template_depth == Self::DEFAULT_MAX_TEMPLATE_DEPTH
            && limits.max_template_variables == Self::DEFAULT_MAX_TEMPLATE_VARIABLES;
        has_defaults.then_some(limits)
    }
}

/// Creates the security preferences that deny everything in [`FORBIDDEN`].
fn security_preferences(libraries: &Libraries) -> Result<Owned, String> {
    // SAFETY: we own the new preferences, and they are not null when they are changed.
    unsafe {
        let security = (libraries.xsltNewSecurityPrefs)();
        let security =
            Owned::new(security, libraries.xsltFreeSecurityPrefs).ok_or(OUT_OF_MEMORY)?;
        for action in FORBIDDEN {
            let forbid = libraries.xsltSecurityForbid;
            if (libraries.xsltSetSecurityPrefs)(security.pointer, action, forbid) != 0 {
                return Err("libxslt does not take our restrictions".into());
            }
        }
        Ok(security)
    }
}

impl Stylesheet {
    pub(crate) fn compile<'a>(
        libraries: &'static Libraries,
        files: &Arc<Files>,
        file: &str,
        params: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, String> {
        let params = params
            .flat_map(|(name, value)| [name, value])
            .map(CString::new)
            .collect::<Result<_, _>>()
            .map_err(|error| error.to_string())?;
        let url = virtual_url(file)?;
        let mut compile_errors = lock(&libraries.compile_errors);
        // Discard whatever an earlier stylesheet left in the buffer.
        compile_errors.take();
        let session = Session::begin(libraries, files, Access::Setup)?;
        // SAFETY: the URL outlives the call, and we own the compiled stylesheet.
        let compiled = unsafe {
            let compiled = (libraries.xsltParseStylesheetFile)(url.as_ptr());
            session.end_with_object(compiled, libraries.xsltFreeStylesheet)
        };
        let compiled = compiled.map_err(|session_errors| {
            let errors = format!("{session_errors}; {}", compile_errors.take());
            errors.trim_matches([';', ' ']).to_owned()
        })?;
        let security = security_preferences(libraries)?;
        Ok(Self {
            libraries,
            compiled: ReadOnly(compiled),
            security: ReadOnly(security),
            files: files.clone(),
            params,
        })
    }

    /// Transforms a payload. The result is in the stylesheet's output encoding, and is truncated to
    /// `max_bytes`.
    pub(crate) fn transform(
        &self,
        payload: &[u8],
        max_steps: u64,
        max_bytes: usize,
    ) -> Result<Vec<u8>, String> {
        let libraries = self.libraries;
        let stylesheet = self.compiled.pointer();
        let document = parse_payload(libraries, &self.files, payload)?;
        let params = self.param_pointers();
        let session = Session::begin(libraries, &self.files, Access::Transform)?;
        let output;
        let is_out_of_steps;
        // SAFETY: the context is dropped at the end of this block, and so before the document and
        // the session's buffer. We own the result.
        unsafe {
            let context = (libraries.xsltNewTransformContext)(stylesheet, document.pointer);
            let mut context =
                Owned::new(context, libraries.xsltFreeTransformContext).ok_or(OUT_OF_MEMORY)?;
            (libraries.xsltSetTransformErrorFunc)(
                context.pointer,
                session.printed.stream(),
                libc::fprintf as Pointer,
            );
            if let Some(limits) = ContextLimits::find(libraries, &mut context) {
                limits.max_steps = max_steps;
            }
            let security = self.security.pointer();
            let is_ready = (libraries.xsltSetCtxtSecurityPrefs)(security, context.pointer) == 0
                && (libraries.xsltQuoteUserParams)(context.pointer, params.as_ptr()) == 0;
            let result = if is_ready {
                (libraries.xsltApplyStylesheetUser)(
                    stylesheet,
                    document.pointer,
                    null(),
                    null(),
                    null_mut(),
                    context.pointer,
                )
            } else {
                null_mut()
            };
            // The result is freed as soon as it is serialized, and so before the context.
            output = Owned::new(result, libraries.xmlFreeDoc)
                .and_then(|result| self.serialize(&result, max_bytes));
            is_out_of_steps = ContextLimits::find(libraries, &mut context)
                .is_some_and(|limits| limits.steps_taken >= max_steps);
        }
        match session.end(output, OnError::Fail) {
            Err(_) if is_out_of_steps => Err(format!(
                "it takes more than {max_steps} steps; see the Param max_steps"
            )),
            outcome => outcome,
        }
    }

    /// Returns the parameters as a C array that ends in a null pointer.
    fn param_pointers(&self) -> Vec<CText> {
        let pointers = self.params.iter().map(|text| text.as_ptr());
        pointers.chain([null()]).collect()
    }

    /// Returns the first `max_bytes` of a result's text, or `None` if libxslt cannot write it.
    ///
    /// # Safety
    /// `result` is a document that this stylesheet has produced.
    unsafe fn serialize(&self, result: &Owned, max_bytes: usize) -> Option<Vec<u8>> {
        let mut text = null_mut();
        let mut length = 0;
        // SAFETY: libxslt leaves `text` null, or points it to `length` bytes that we then own.
        unsafe {
            let status = (self.libraries.xsltSaveResultToString)(
                &raw mut text,
                &raw mut length,
                result.pointer,
                self.compiled.pointer(),
            );
            let text = Owned::new(text, self.libraries.xmlFree);
            if status != 0 {
                return None;
            }
            let Some(text) = text else {
                return Some(Vec::new());
            };
            let length = max_bytes.min(length.max(0) as usize);
            Some(std::slice::from_raw_parts(text.pointer.cast::<u8>(), length).to_vec())
        }
    }
}
