//! Parses a payload into a document of libxml2.

use super::session::{Access, OnError, PAYLOAD_URL, Session};
use super::{Libraries, Owned, limits};
use crate::files::Files;
use std::ffi::c_int;
use std::sync::Arc;

// These are values of libxml2's `xmlParserOption`.
const SUBSTITUTE_ENTITIES: c_int = 1 << 1;
const LOAD_DTD: c_int = 1 << 2;
const APPLY_DTD_DEFAULTS: c_int = 1 << 3;
const NO_NETWORK: c_int = 1 << 11;
const CDATA_AS_TEXT: c_int = 1 << 14;
const COMPACT: c_int = 1 << 16;
const BIG_LINES: c_int = 1 << 22;

const WITHOUT_DTD: c_int = SUBSTITUTE_ENTITIES | NO_NETWORK | CDATA_AS_TEXT | COMPACT | BIG_LINES;
const WITH_DTD: c_int = WITHOUT_DTD | LOAD_DTD | APPLY_DTD_DEFAULTS;

/// The result of running the parser once.
struct Pass {
    document: Result<Owned, String>,
    /// Whether the payload refers to a file that the session did not let it read.
    was_file_refused: bool,
}

/// Parses a payload as `xsltproc` would, which includes expanding its entities.
///
/// That is safe for two reasons. The session refuses every external entity except the parts of a
/// DTD in the folder of the profiles, and libxml2 stops an expansion that grows too large.
pub(super) fn parse_payload(
    libraries: &'static Libraries,
    files: &Arc<Files>,
    payload: &[u8],
) -> Result<Owned, String> {
    let length = match c_int::try_from(payload.len()) {
        Ok(length) if length > 0 => length,
        _ => return Err("it is empty, and so no XML".into()),
    };
    limits::check(payload)?;
    let parse = |options: c_int, access: Access| -> Result<Pass, String> {
        let session = Session::begin(libraries, files, access)?;
        // SAFETY: the payload and the URL outlive the call, and we own the document.
        let document = unsafe {
            let document = (libraries.xmlReadMemory)(
                payload.as_ptr(),
                length,
                PAYLOAD_URL.as_ptr(),
                std::ptr::null(),
                options,
            );
            Owned::new(document, libraries.xmlFreeDoc)
        };
        let was_file_refused = session.has_refused_file();
        Ok(Pass {
            document: session.end(document, OnError::Fail),
            was_file_refused,
        })
    };

    let first_pass = parse(WITH_DTD, Access::DtdOnly)?;
    if !first_pass.was_file_refused {
        return first_pass.document;
    }
    // A refused DTD is skipped, as a missing one would be, but a refused entity is an error. A pass
    // that does not load the DTD tells the two apart.
    parse(WITHOUT_DTD, Access::DtdOnly)?.document?;
    parse(WITH_DTD, Access::BlankFiles)?.document
}
