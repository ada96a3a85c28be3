//! libxslt and libxml2, loaded at run time. This is the only module with `unsafe`, and what it
//! gives is safe.
//!
//! Every pointer is held by an [`Owned`], and every call that can read or complain is made within a
//! [`Session`].

#![allow(unsafe_code)]

mod libraries;
mod session;
mod stylesheet;
mod validator;
mod weight;

pub(crate) use libraries::Libraries;
pub(crate) use stylesheet::Stylesheet;
pub(crate) use validator::Validator;

use libraries::{Free, Pointer};
use session::{Access, Session};

/// Something that the libraries made, with the function that frees it.
struct Owned(Pointer, Free);

impl Owned {
    /// # Safety
    /// `pointer` is null, or is ours to give to `free`.
    unsafe fn new(pointer: Pointer, free: Free) -> Option<Self> {
        (!pointer.is_null()).then(|| Self(pointer, free))
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        // SAFETY: as `new` demands.
        unsafe { self.1(self.0) }
    }
}

// SAFETY: nothing that the libraries make belongs to a thread.
unsafe impl Send for Owned {}

/// A compiled stylesheet or schema.
struct ReadOnly(Owned);

// SAFETY: the libraries only read these, and document that threads may share them.
unsafe impl Sync for ReadOnly {}

const ENTITIES: i32 = 1 << 1;
const DTD_WITH_DEFAULTS: i32 = 1 << 2 | 1 << 3;
const NO_NETWORK: i32 = 1 << 11;
const CDATA_AS_TEXT: i32 = 1 << 14;
const COMPACT: i32 = 1 << 16;
const BIG_LINES: i32 = 1 << 22;

impl Libraries {
    /// Parses a payload as `xsltproc` would, entities and all. That is safe because the session
    /// refuses every external one but the parts of a DTD in the profiles' folder, and libxml2 stops
    /// an expansion that runs away.
    fn parse(
        &'static self,
        files: &std::sync::Arc<crate::files::Files>,
        payload: &[u8],
    ) -> Result<Owned, String> {
        let length = i32::try_from(payload.len())
            .ok()
            .filter(|length| *length > 0)
            .ok_or("it is empty, and so no XML")?;
        weight::check(payload)?;
        let parse = |options, access| {
            let (session, options) = (
                Session::begin(self, files, access)?,
                options | ENTITIES | NO_NETWORK | CDATA_AS_TEXT | COMPACT | BIG_LINES,
            );
            // SAFETY: the payload and the name outlive the call, and the document is ours.
            let document = unsafe {
                Owned::new(
                    (self.xmlReadMemory)(
                        payload.as_ptr(),
                        length,
                        session::PAYLOAD.as_ptr(),
                        std::ptr::null(),
                        options,
                    ),
                    self.xmlFreeDoc,
                )
            };
            let was_refused = session.has_refused();
            Ok::<_, String>((session.end(document, true), was_refused))
        };
        // A DTD that may not be read is passed over, as one that is missing would be. An entity is
        // not.
        match parse(DTD_WITH_DEFAULTS, Access::DtdOnly)? {
            (_, true) => {
                parse(0, Access::DtdOnly)?.0?;
                parse(DTD_WITH_DEFAULTS, Access::Nothing)?.0
            }
            (outcome, false) => outcome,
        }
    }
}
