use super::libraries::{Pointer, Text};
use super::session::url_of;
use super::{Access, Libraries, Owned, ReadOnly, Session};
use crate::files::Files;
use csf_core::internal::lock;
use std::ffi::{CString, c_int};
use std::ptr::{null, null_mut};
use std::sync::Arc;

/// Writing a file, making a folder, and reading from or writing to the network. Reading a file is
/// left to the session.
const FORBIDDEN: [c_int; 4] = [2, 3, 4, 5];
const NO_MEMORY: &str = "out of memory";

pub(crate) struct Stylesheet {
    libraries: &'static Libraries,
    compiled: ReadOnly,
    security: ReadOnly,
    files: Arc<Files>,
    /// Names and values in turn.
    params: Vec<CString>,
}

/// Near the end of `xsltTransformContext`, since 1.1.34. No function sets them.
#[repr(C)]
struct Limits {
    depth_and_variables: [c_int; 2],
    steps: u64,
    steps_taken: u64,
}

impl Limits {
    const OFFSET: usize = 464;
    const USUAL: [c_int; 2] = [3000, 15_000];

    /// `None` on a platform or in a version where they are not found at their place.
    ///
    /// # Safety
    /// `context` is a transform context that nothing else is using.
    unsafe fn of<'a>(libraries: &Libraries, context: &'a mut Owned) -> Option<&'a mut Self> {
        let is_long_enough = libraries.version >= 10134 && size_of::<std::ffi::c_long>() == 8;
        is_long_enough
            .then(|| unsafe { &mut *context.0.byte_add(Self::OFFSET).cast::<Self>() })
            .filter(|limits| limits.depth_and_variables == Self::USUAL)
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
        let (url, mut printed) = (url_of(file)?, lock(&libraries.compiling));
        printed.take();
        let session = Session::begin(libraries, files, Access::SettingUp)?;
        // SAFETY: the URL outlives the call, and both results are ours.
        unsafe {
            let compiled = session.end_with(
                (libraries.xsltParseStylesheetFile)(url.as_ptr()),
                libraries.xsltFreeStylesheet,
            );
            let compiled = compiled.map_err(|errors| {
                [errors, printed.take()]
                    .join("; ")
                    .trim_matches([';', ' '])
                    .to_owned()
            })?;
            let security = Owned::new(
                (libraries.xsltNewSecurityPrefs)(),
                libraries.xsltFreeSecurityPrefs,
            )
            .ok_or(NO_MEMORY)?;
            if FORBIDDEN.iter().any(|what| {
                (libraries.xsltSetSecurityPrefs)(security.0, *what, libraries.xsltSecurityForbid)
                    != 0
            }) {
                return Err("libxslt does not take our restrictions".into());
            }
            Ok(Self {
                libraries,
                compiled: ReadOnly(compiled),
                security: ReadOnly(security),
                files: files.clone(),
                params,
            })
        }
    }

    /// The result in the stylesheet's output encoding, cut at `limit`.
    pub(crate) fn transform(
        &self,
        payload: &[u8],
        max_steps: u64,
        limit: usize,
    ) -> Result<Vec<u8>, String> {
        let (libraries, stylesheet) = (self.libraries, self.compiled.0.0);
        let (document, params) = (
            libraries.parse(&self.files, payload)?,
            Vec::from_iter(
                self.params
                    .iter()
                    .map(|text| text.as_ptr())
                    .chain([null() as Text]),
            ),
        );
        let session = Session::begin(libraries, &self.files, Access::Transforming)?;
        // SAFETY: the context is dropped before the document and the session's buffer, and the
        // result is ours.
        let (result, is_exhausted) = unsafe {
            let mut context = Owned::new(
                (libraries.xsltNewTransformContext)(stylesheet, document.0),
                libraries.xsltFreeTransformContext,
            )
            .ok_or(NO_MEMORY)?;
            (libraries.xsltSetTransformErrorFunc)(
                context.0,
                session.printed.stream(),
                libc::fprintf as Pointer,
            );
            Limits::of(libraries, &mut context)
                .into_iter()
                .for_each(|limits| limits.steps = max_steps);
            let is_ready = (libraries.xsltSetCtxtSecurityPrefs)(self.security.0.0, context.0) == 0
                && (libraries.xsltQuoteUserParams)(context.0, params.as_ptr()) == 0;
            let apply = || {
                (libraries.xsltApplyStylesheetUser)(
                    stylesheet,
                    document.0,
                    null(),
                    null(),
                    null_mut(),
                    context.0,
                )
            };
            let result = Owned::new(
                if is_ready { apply() } else { null_mut() },
                libraries.xmlFreeDoc,
            );
            (
                result.and_then(|result| self.serialize(&result, limit)),
                Limits::of(libraries, &mut context)
                    .is_some_and(|limits| limits.steps_taken >= max_steps),
            )
        };
        session.end(result, true).map_err(|error| {
            if is_exhausted {
                format!("it takes more than {max_steps} steps; see the Param max_steps")
            } else {
                error
            }
        })
    }

    /// # Safety
    /// `result` is a document that this stylesheet has made.
    unsafe fn serialize(&self, result: &Owned, limit: usize) -> Option<Vec<u8>> {
        let (mut text, mut length) = (null_mut(), 0);
        unsafe {
            let is_saved = (self.libraries.xsltSaveResultToString)(
                &raw mut text,
                &raw mut length,
                result.0,
                self.compiled.0.0,
            ) == 0;
            let bytes = Owned::new(text, self.libraries.xmlFree).map(|text| {
                std::slice::from_raw_parts(text.0.cast(), limit.min(length.max(0) as usize))
                    .to_vec()
            });
            is_saved.then(|| bytes.unwrap_or_default())
        }
    }
}
