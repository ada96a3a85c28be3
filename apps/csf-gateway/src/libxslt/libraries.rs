//! Loads the libraries, and looks up their functions.

use super::print_buffer::PrintBuffer;
use super::session::{XmlError, XmlInput, load_entity};
use csf_core::describe;
use csf_core::internal::lock;
use libloading::Library;
use std::ffi::{OsStr, c_char, c_int, c_void};
use std::path::Path;
use std::sync::{Mutex, OnceLock};

pub(super) type Pointer = *mut c_void;
pub(super) type CText = *const c_char;
pub(super) type FreeFn = unsafe extern "C" fn(Pointer);
pub(super) type LoaderFn = unsafe extern "C" fn(CText, CText, Pointer) -> Pointer;
type ErrorFn = unsafe extern "C" fn(Pointer, *const XmlError);
type SecurityCheckFn = unsafe extern "C" fn(Pointer, Pointer, CText) -> c_int;

/// libexslt depends on libxslt and libxml2, so its handle finds their functions too.
const LIBEXSLT_NAMES: [&str; 3] = ["libexslt.so.0", "libexslt.0.dylib", "libexslt.so"];

pub(super) static LOADED: OnceLock<Libraries> = OnceLock::new();

/// Defines [`Libraries`] with a field for each of the listed C functions.
macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        #[allow(non_snake_case, reason = "the fields have the names of the C functions")]
        pub(crate) struct Libraries {
            $(pub(super) $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            pub(super) xmlFree: FreeFn,
            /// The version of libxslt. For example, 10134 is 1.1.34.
            pub(super) version: c_int,
            /// The entity loader that ours replaced. It still loads the application's documents, if
            /// the application uses libxml2 too.
            pub(super) previous_loader: Option<LoaderFn>,
            /// libxslt prints the errors of compiling a stylesheet to one stream for the whole
            /// process, so only the holder of this lock may compile.
            pub(super) compile_errors: Mutex<PrintBuffer>,
            _library: Library,
        }

        impl Libraries {
            /// # Safety
            /// `library` is libexslt, so that these names have these types.
            unsafe fn bind(
                library: Library,
                compile_errors: PrintBuffer,
            ) -> Result<Self, libloading::Error> {
                unsafe {
                    Ok(Self {
                        $($name: *library.get(stringify!($name))?,)*
                        xmlFree: **library.get::<*const FreeFn>("xmlFree")?,
                        version: **library.get::<*const c_int>("xsltLibxsltVersion")?,
                        previous_loader: None,
                        compile_errors: compile_errors.into(),
                        _library: library,
                    })
                }
            }
        }
    };
}

functions! {
    exsltRegisterAll();
    xmlFreeDoc(Pointer);
    xmlFreeDtd(Pointer);
    xmlFreeValidCtxt(Pointer);
    xmlGetExternalEntityLoader() -> Option<LoaderFn>;
    xmlInitParser();
    xmlNewIOInputStream(Pointer, Pointer, c_int) -> *mut XmlInput;
    xmlNewValidCtxt() -> Pointer;
    xmlParseDTD(CText, CText) -> Pointer;
    xmlParserInputBufferCreateMem(*const u8, c_int, c_int) -> Pointer;
    xmlReadMemory(*const u8, c_int, CText, CText, c_int) -> Pointer;
    xmlSchemaFree(Pointer);
    xmlSchemaFreeParserCtxt(Pointer);
    xmlSchemaFreeValidCtxt(Pointer);
    xmlSchemaNewParserCtxt(CText) -> Pointer;
    xmlSchemaNewValidCtxt(Pointer) -> Pointer;
    xmlSchemaParse(Pointer) -> Pointer;
    xmlSchemaValidateDoc(Pointer, Pointer) -> c_int;
    xmlSetExternalEntityLoader(LoaderFn);
    xmlSetGenericErrorFunc(Pointer, Pointer);
    xmlSetStructuredErrorFunc(Pointer, Option<ErrorFn>);
    xmlStrdup(CText) -> CText;
    xmlValidBuildContentModel(Pointer, Pointer) -> c_int;
    xmlValidateDtd(Pointer, Pointer, Pointer) -> c_int;
    xsltApplyStylesheetUser(Pointer, Pointer, *const CText, CText, Pointer, Pointer) -> Pointer;
    xsltFreeSecurityPrefs(Pointer);
    xsltFreeStylesheet(Pointer);
    xsltFreeTransformContext(Pointer);
    xsltInit();
    xsltNewSecurityPrefs() -> Pointer;
    xsltNewTransformContext(Pointer, Pointer) -> Pointer;
    xsltParseStylesheetFile(CText) -> Pointer;
    xsltQuoteUserParams(Pointer, *const CText) -> c_int;
    xsltSaveResultToString(*mut Pointer, *mut c_int, Pointer, Pointer) -> c_int;
    xsltSecurityForbid(Pointer, Pointer, CText) -> c_int;
    xsltSetCtxtSecurityPrefs(Pointer, Pointer) -> c_int;
    xsltSetGenericErrorFunc(Pointer, Pointer);
    xsltSetSecurityPrefs(Pointer, c_int, SecurityCheckFn) -> c_int;
    xsltSetTransformErrorFunc(Pointer, Pointer, Pointer);
}

impl Libraries {
    /// Returns the libraries. The first call loads them, from `file` if one is given, and they stay
    /// loaded until the process ends.
    pub(crate) fn get(file: Option<&Path>) -> Result<&'static Self, String> {
        static LOADING: Mutex<()> = Mutex::new(());
        let _loading_guard = lock(&LOADING);
        if let Some(loaded) = LOADED.get() {
            return Ok(loaded);
        }
        let library = open_libexslt(file).map_err(missing_library_message)?;
        let compile_errors = PrintBuffer::new()?;
        // SAFETY: the only pointer that these calls take is that of the buffer, which is never
        // freed. `LOADED` is set before the loader is installed, so the loader finds it set.
        unsafe {
            let mut libraries =
                Self::bind(library, compile_errors).map_err(missing_library_message)?;
            (libraries.xmlInitParser)();
            (libraries.xsltInit)();
            (libraries.exsltRegisterAll)();
            libraries.previous_loader = (libraries.xmlGetExternalEntityLoader)();
            let libraries = LOADED.get_or_init(|| libraries);
            (libraries.xsltSetGenericErrorFunc)(
                lock(&libraries.compile_errors).stream(),
                std::ptr::null_mut(),
            );
            (libraries.xmlSetExternalEntityLoader)(load_entity);
            Ok(libraries)
        }
    }
}

/// Opens `file`, or else the first of [`LIBEXSLT_NAMES`] that loads. If none does, the error is
/// that of the first name.
fn open_libexslt(file: Option<&Path>) -> Result<Library, libloading::Error> {
    // SAFETY: these libraries do nothing when they are loaded, and the operator vouches for `file`.
    let open = |name: &OsStr| unsafe { Library::new(name) };
    if let Some(file) = file {
        return open(file.as_ref());
    }
    let [first_name, other_names @ ..] = LIBEXSLT_NAMES;
    let first_error = match open(first_name.as_ref()) {
        Ok(library) => return Ok(library),
        Err(error) => error,
    };
    for name in other_names {
        if let Ok(library) = open(name.as_ref()) {
            return Ok(library);
        }
    }
    Err(first_error)
}

fn missing_library_message(error: libloading::Error) -> String {
    format!(
        "it needs libxslt; install libxslt1.1 (Debian) or libxslt, or set gateway.libexslt ({})",
        describe(&error)
    )
}
