//! Validates payloads against an XML schema or a DTD.

use super::parse::parse_payload;
use super::session::{Access, OnError, Session, virtual_url};
use super::{Libraries, OUT_OF_MEMORY, Owned, Pointer, ReadOnly};
use crate::files::Files;
use csf_core::internal::lock;
use std::ffi::c_int;
use std::sync::{Arc, Mutex};

/// libxml2's `XML_ELEMENT_DECL`, a kind of node.
const ELEMENT_DECLARATION: c_int = 15;

/// The first fields of libxml2's `xmlNode`.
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
    /// A DTD needs a lock, because libxml2 compiles parts of it while validating.
    Dtd(Mutex<Owned>),
}

impl Validator {
    pub(crate) fn by_schema(
        libraries: &'static Libraries,
        files: &Arc<Files>,
        file: &str,
    ) -> Result<Self, String> {
        let url = virtual_url(file)?;
        let session = Session::begin(libraries, files, Access::Setup)?;
        // SAFETY: the URL outlives the parser, and we own the schema.
        let schema = unsafe {
            let parser = (libraries.xmlSchemaNewParserCtxt)(url.as_ptr());
            let parser =
                Owned::new(parser, libraries.xmlSchemaFreeParserCtxt).ok_or(OUT_OF_MEMORY)?;
            let schema = (libraries.xmlSchemaParse)(parser.pointer);
            session.end_with_object(schema, libraries.xmlSchemaFree)?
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
        let url = virtual_url(file)?;
        let session = Session::begin(libraries, files, Access::Setup)?;
        // SAFETY: the URL outlives the call, and we own the DTD.
        let dtd = unsafe {
            let dtd = (libraries.xmlParseDTD)(std::ptr::null(), url.as_ptr());
            session.end_with_object(dtd, libraries.xmlFreeDtd)?
        };

        // libxml2 would accept any content in an element whose content model is ambiguous, so a DTD
        // with such an element is refused here.
        let session = Session::begin(libraries, files, Access::BlankFiles)?;
        let mut is_unambiguous = true;
        // SAFETY: a DTD and its declarations start with the same fields as every node, and no other
        // thread has them yet.
        unsafe {
            let context = (libraries.xmlNewValidCtxt)();
            let context = Owned::new(context, libraries.xmlFreeValidCtxt).ok_or(OUT_OF_MEMORY)?;
            let mut node = (*dtd.pointer.cast::<XmlNode>()).children;
            while !node.is_null() {
                if (*node).kind == ELEMENT_DECLARATION
                    && (libraries.xmlValidBuildContentModel)(context.pointer, node.cast()) != 1
                {
                    is_unambiguous = false;
                }
                node = (*node).next;
            }
        }
        session.end(is_unambiguous.then_some(()), OnError::KeepResult)?;
        Ok(Self {
            libraries,
            files: files.clone(),
            rules: Rules::Dtd(dtd.into()),
        })
    }

    pub(crate) fn validate(&self, payload: &[u8]) -> Result<(), String> {
        let libraries = self.libraries;
        let document = parse_payload(libraries, &self.files, payload)?;
        let session = Session::begin(libraries, &self.files, Access::DtdOnly)?;
        // SAFETY: we own each context, and it is freed before the rules and the document are.
        let is_valid = unsafe {
            match &self.rules {
                Rules::Schema(schema) => {
                    let context = (libraries.xmlSchemaNewValidCtxt)(schema.pointer());
                    let context = Owned::new(context, libraries.xmlSchemaFreeValidCtxt);
                    context.is_some_and(|context| {
                        (libraries.xmlSchemaValidateDoc)(context.pointer, document.pointer) == 0
                    })
                }
                Rules::Dtd(dtd) => {
                    let context = (libraries.xmlNewValidCtxt)();
                    let context = Owned::new(context, libraries.xmlFreeValidCtxt);
                    context.is_some_and(|context| {
                        let dtd = lock(dtd);
                        (libraries.xmlValidateDtd)(context.pointer, document.pointer, dtd.pointer)
                            == 1
                    })
                }
            }
        };
        session.end(is_valid.then_some(()), OnError::KeepResult)
    }
}
