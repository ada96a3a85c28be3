use super::session::url_of;
use super::{Access, Libraries, Owned, ReadOnly, Session};
use crate::files::Files;
use csf_core::lock;
use std::sync::{Arc, Mutex};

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
    pub(crate) fn by_schema(libraries: &'static Libraries, files: &Arc<Files>, file: &str) -> Result<Self, String> {
        let (url, session) = (url_of(file)?, Session::begin(libraries, files, Access::SettingUp)?);
        // SAFETY: the URL outlives the parser, and the schema is ours.
        let schema = unsafe {
            let parser =
                Owned::new((libraries.xmlSchemaNewParserCtxt)(url.as_ptr()), libraries.xmlSchemaFreeParserCtxt)
                    .ok_or("out of memory")?;
            session.end_with((libraries.xmlSchemaParse)(parser.0), libraries.xmlSchemaFree)?
        };
        Ok(Self { libraries, files: files.clone(), rules: Rules::Schema(ReadOnly(schema)) })
    }

    pub(crate) fn by_dtd(libraries: &'static Libraries, files: &Arc<Files>, file: &str) -> Result<Self, String> {
        let (url, session) = (url_of(file)?, Session::begin(libraries, files, Access::SettingUp)?);
        // SAFETY: the URL outlives the call, and the DTD is ours.
        let dtd =
            unsafe { session.end_with((libraries.xmlParseDTD)(std::ptr::null(), url.as_ptr()), libraries.xmlFreeDtd)? };
        Ok(Self { libraries, files: files.clone(), rules: Rules::Dtd(dtd.into()) })
    }

    pub(crate) fn validate(&self, payload: &[u8]) -> Result<(), String> {
        let (libraries, document) = (self.libraries, self.libraries.parse(&self.files, payload)?);
        let session = Session::begin(libraries, &self.files, Access::DtdOnly)?;
        // SAFETY: each context is ours, and goes before the rules and the document do.
        let is_valid = unsafe {
            match &self.rules {
                Rules::Schema(schema) => {
                    Owned::new((libraries.xmlSchemaNewValidCtxt)(schema.0.0), libraries.xmlSchemaFreeValidCtxt)
                        .is_some_and(|context| (libraries.xmlSchemaValidateDoc)(context.0, document.0) == 0)
                }
                Rules::Dtd(dtd) => Owned::new((libraries.xmlNewValidCtxt)(), libraries.xmlFreeValidCtxt)
                    .is_some_and(|context| (libraries.xmlValidateDtd)(context.0, document.0, lock(dtd).0) == 1),
            }
        };
        session.end(is_valid.then_some(()), false)
    }
}
