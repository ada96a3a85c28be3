//! A safe wrapper of libxslt and libxml2, which are loaded at run time. This is the only module
//! with `unsafe` code.
//!
//! Two rules hold throughout. Every object that the libraries allocate is held by an [`Owned`],
//! which frees it. Every call that can read a file or report an error is made within a
//! [`Session`](session::Session).

#![allow(unsafe_code)]

mod libraries;
mod limits;
mod parse;
mod print_buffer;
mod session;
mod stylesheet;
mod validator;

pub(crate) use libraries::Libraries;
pub(crate) use stylesheet::Stylesheet;
pub(crate) use validator::Validator;

use libraries::{FreeFn, Pointer};

const OUT_OF_MEMORY: &str = "out of memory";

/// An object that the libraries allocated, with the function that frees it.
struct Owned {
    pointer: Pointer,
    free: FreeFn,
}

impl Owned {
    /// Takes ownership of an object. Returns `None` if `pointer` is null.
    ///
    /// # Safety
    /// Either `pointer` is null, or the caller owns it and `free` is the function that frees it.
    unsafe fn new(pointer: Pointer, free: FreeFn) -> Option<Self> {
        if pointer.is_null() {
            return None;
        }
        Some(Self { pointer, free })
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        // SAFETY: `new` requires that we own the pointer, and that this function frees it.
        unsafe { (self.free)(self.pointer) }
    }
}

// SAFETY: no object that the libraries allocate is tied to a thread.
unsafe impl Send for Owned {}

/// An object that is never changed after setup: a compiled stylesheet or schema, or the security
/// preferences.
struct ReadOnly(Owned);

impl ReadOnly {
    fn pointer(&self) -> Pointer {
        let Self(owned) = self;
        owned.pointer
    }
}

// SAFETY: the libraries only read these objects, and document that threads may share them.
unsafe impl Sync for ReadOnly {}
