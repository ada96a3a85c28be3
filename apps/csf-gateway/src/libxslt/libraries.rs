//! Finding the libraries and their functions.

use super::session::{self, Buffer};
use libloading::Library;
use std::ffi::{OsStr, c_char, c_int, c_void};
use std::path::Path;
use std::sync::{Mutex, OnceLock};

pub(super) type Pointer = *mut c_void;
pub(super) type Text = *const c_char;
pub(super) type Free = unsafe extern "C" fn(Pointer);
pub(super) type Loader = unsafe extern "C" fn(Text, Text, Pointer) -> Pointer;
type OnError = unsafe extern "C" fn(Pointer, *const session::XmlError);

/// It depends on the other two, so its handle finds their functions too.
const NAMES: [&str; 3] = ["libexslt.so.0", "libexslt.0.dylib", "libexslt.so"];

pub(super) static LOADED: OnceLock<Libraries> = OnceLock::new();

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        #[allow(non_snake_case, reason = "as the libraries spell them")]
        pub(crate) struct Libraries {
            $(pub(super) $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            pub(super) xmlFree: Free,
            pub(super) version: c_int,
            /// For documents of the application's own, if it uses libxml2 too.
            pub(super) earlier_loader: Option<Loader>,
            /// libxslt has one place for the whole process to which it prints what is wrong with a
            /// stylesheet.
            pub(super) compiling: Mutex<Buffer>,
            _library: Library,
        }

        impl Libraries {
            /// # Safety
            /// The library is libexslt, so that these names have these types.
            unsafe fn bind(library: Library, compiling: Buffer) -> Result<Self, libloading::Error> {
                unsafe {
                    Ok(Self {
                        $($name: *library.get(stringify!($name))?,)*
                        xmlFree: **library.get::<*const Free>("xmlFree")?,
                        version: **library.get::<*const c_int>("xsltLibxsltVersion")?,
                        earlier_loader: None,
                        compiling: compiling.into(),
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
    xmlGetExternalEntityLoader() -> Option<Loader>;
    xmlInitParser();
    xmlNewIOInputStream(Pointer, Pointer, c_int) -> *mut session::XmlInput;
    xmlNewValidCtxt() -> Pointer;
    xmlParseDTD(Text, Text) -> Pointer;
    xmlParserInputBufferCreateMem(*const u8, c_int, c_int) -> Pointer;
    xmlReadMemory(*const u8, c_int, Text, Text, c_int) -> Pointer;
    xmlSchemaFree(Pointer);
    xmlSchemaFreeParserCtxt(Pointer);
    xmlSchemaFreeValidCtxt(Pointer);
    xmlSchemaNewParserCtxt(Text) -> Pointer;
    xmlSchemaNewValidCtxt(Pointer) -> Pointer;
    xmlSchemaParse(Pointer) -> Pointer;
    xmlSchemaValidateDoc(Pointer, Pointer) -> c_int;
    xmlSetExternalEntityLoader(Loader);
    xmlSetGenericErrorFunc(Pointer, Pointer);
    xmlSetStructuredErrorFunc(Pointer, Option<OnError>);
    xmlStrdup(Text) -> Text;
    xmlValidBuildContentModel(Pointer, Pointer) -> c_int;
    xmlValidateDtd(Pointer, Pointer, Pointer) -> c_int;
    xsltApplyStylesheetUser(Pointer, Pointer, *const Text, Text, Pointer, Pointer) -> Pointer;
    xsltFreeSecurityPrefs(Pointer);
    xsltFreeStylesheet(Pointer);
    xsltFreeTransformContext(Pointer);
    xsltInit();
    xsltNewSecurityPrefs() -> Pointer;
    xsltNewTransformContext(Pointer, Pointer) -> Pointer;
    xsltParseStylesheetFile(Text) -> Pointer;
    xsltQuoteUserParams(Pointer, *const Text) -> c_int;
    xsltSaveResultToString(*mut Pointer, *mut c_int, Pointer, Pointer) -> c_int;
    xsltSecurityForbid(Pointer, Pointer, Text) -> c_int;
    xsltSetCtxtSecurityPrefs(Pointer, Pointer) -> c_int;
    xsltSetGenericErrorFunc(Pointer, Pointer);
    xsltSetSecurityPrefs(Pointer, c_int, unsafe extern "C" fn(Pointer, Pointer, Text) -> c_int) -> c_int;
    xsltSetTransformErrorFunc(Pointer, Pointer, Pointer);
}

impl Libraries {
    /// A process loads them once, and keeps them.
    pub(crate) fn get(file: Option<&Path>) -> Result<&'static Self, String> {
        static LOADING: Mutex<()> = Mutex::new(());
        let _alone = csf_core::internal::lock(&LOADING);
        if let Some(loaded) = LOADED.get() {
            return Ok(loaded);
        }
        let missing = |error: libloading::Error| {
            format!(
                "it needs libxslt; install libxslt1.1 (Debian) or libxslt, or set gateway.libexslt ({})",
                csf_core::describe(&error)
            )
        };
        // SAFETY: these libraries do nothing when they are loaded, and the operator vouches for
        // `file`.
        let open = |name: &OsStr| unsafe { Library::new(name) };
        let usual = || {
            open(NAMES[0].as_ref()).or_else(|error| {
                NAMES
                    .iter()
                    .find_map(|name| open(name.as_ref()).ok())
                    .ok_or(error)
            })
        };
        let library = file
            .map_or_else(usual, |file| open(file.as_ref()))
            .map_err(missing)?;
        // SAFETY: the calls take no pointers but the buffer's, which is never freed. The loader
        // finds `LOADED` set.
        unsafe {
            let mut libraries = Self::bind(library, Buffer::new()?).map_err(missing)?;
            (libraries.xmlInitParser)();
            (libraries.xsltInit)();
            (libraries.exsltRegisterAll)();
            libraries.earlier_loader = (libraries.xmlGetExternalEntityLoader)();
            let libraries = LOADED.get_or_init(|| libraries);
            (libraries.xsltSetGenericErrorFunc)(
                csf_core::internal::lock(&libraries.compiling).stream(),
                std::ptr::null_mut(),
            );
            (libraries.xmlSetExternalEntityLoader)(session::load);
            Ok(libraries)
        }
    }
}
