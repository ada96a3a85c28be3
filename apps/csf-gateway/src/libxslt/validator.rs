use super::session::url_of;
use super::{Access, Libraries, Owned, Pointer, ReadOnly, Session};
use crate::files::Files;
use csf_core::internal::lock;
use std::ffi::c_int;
use std::sync::{Arc, Mutex};

const ELEMENT_DECLARATION: c_int = 15;

/// The start of `xmlNode`.
#[repr(C)]
struct XmlNode {
    private: Pointer,
    kind: c_int,
    name: Pointer,
    children: *mut Self,
    last: Pointer,
    parent: Pointer,
    next: *mut Self,
}

pub(crate) struct Validator {
    libraries: &'static Libraries,
    files: Arc<Files>,
    rules: Rules,
}

enum Rules {
    Schema(ReadOnly),
    /// libxml2 compiles its parts while it validates.
    Dtd(Mutex<Owned>),
}

impl Validator {
    pub(crate) fn by_schema(
        libraries: &'static Libraries,
        files: &Arc<Files>,
        file: &str,
    ) -> Result<Self, String> {
        let (url, session) = (
            url_of(file)?,
            Session::begin(libraries, files, Access::SettingUp)?,
        );
        // SAFETY: the URL outlives the parser, and the schema is ours.
        let schema = unsafe {
            let parser = Owned::new(
                (libraries.xmlSchemaNewParserCtxt)(url.as_ptr()),
                libraries.xmlSchemaFreeParserCtxt,
            )
            .ok_or("out of memory")?;
            session.end_with(
                (libraries.xmlSchemaParse)(parser.0),
                libraries.xmlSchemaFree,
            )?
        };
        Ok(Self {
            libraries,
            files: files.clone(),
            rules: Rules::Schema(ReadOnly(schema)),
        })
    }

    pub(crate) fn by_dtd(
        libraries: &'static Libraries,
        files: &Arc<Files>,
        file: &str,
    ) -> Result<Self, String> {
        let (url, session) = (
            url_of(file)?,
            Session::begin(libraries, files, Access::SettingUp)?,
        );
        // SAFETY: the URL outlives the call, and the DTD is ours.
        let dtd = unsafe {
            session.end_with(
                (libraries.xmlParseDTD)(std::ptr::null(), url.as_ptr()),
                libraries.xmlFreeDtd,
            )?
        };
        // libxml2 would pass any content of an element whose model is ambiguous, so such a DTD is
        // refused here.
        let (session, mut is_sound) = (Session::begin(libraries, files, Access::Nothing)?, true);
        // SAFETY: a DTD and its declarations start as every node does, and nobody else has them
        // yet.
        unsafe {
            let context = Owned::new((libraries.xmlNewValidCtxt)(), libraries.xmlFreeValidCtxt)
                .ok_or("out of memory")?;
            let mut next = (*dtd.0.cast::<XmlNode>()).children;
            while !next.is_null() {
                is_sound &= (*next).kind != ELEMENT_DECLARATION
                    || (libraries.xmlValidBuildContentModel)(context.0, next.cast()) == 1;
                next = (*next).next;
            }
        }
        session.end(is_sound.then_some(()), false)?;
        Ok(Self {
            libraries,
            files: files.clone(),
            rules: Rules::Dtd(dtd.into()),
        })
    }

    pub(crate) fn validate(&self, payload: &[u8]) -> Result<(), String> {
        let (libraries, document) = (self.libraries, self.libraries.parse(&self.files, payload)?);
        let session = Session::begin(libraries, &self.files, Access::DtdOnly)?;
        // SAFETY: each context is ours, and goes before the rules and the document do.
        let is_valid = unsafe {
            match &self.rules {
                Rules::Schema(schema) => Owned::new(
                    (libraries.xmlSchemaNewValidCtxt)(schema.0.0),
                    libraries.xmlSchemaFreeValidCtxt,
                )
                .is_some_and(|context| {
                    (libraries.xmlSchemaValidateDoc)(context.0, document.0) == 0
                }),
                Rules::Dtd(dtd) => {
                    Owned::new((libraries.xmlNewValidCtxt)(), libraries.xmlFreeValidCtxt)
                        .is_some_and(|context| {
                            (libraries.xmlValidateDtd)(context.0, document.0, lock(dtd).0) == 1
                        })
                }
            }
        };
        session.end(is_valid.then_some(()), false)
    }
}
