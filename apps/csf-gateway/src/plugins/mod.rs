//! The [`Plugin`] trait, and the built-in plugins.

mod compress;
mod crypt;
pub(crate) mod rfh;
mod wasm;
mod xml;

use crate::files::Files;
use crate::hook::Hook;
use crate::profile::Params;
use csf_core::Cause;
use csf_core::settings::GatewaySettings;
use std::sync::Arc;

/// The method that a plugin has by default, and that every built-in one but `wasm` has.
const EXECUTE: &str = "execute";

/// Transforms or checks the payloads of a service. One plugin is set up for each profile that names
/// it, and concurrent calls share that plugin.
///
/// Plugins run on dedicated threads, so they may block. A panic counts as a failure.
pub trait Plugin: Send + Sync + 'static {
    /// Processes a payload, and returns the payload for the next step.
    ///
    /// # Errors
    ///
    /// Return an error to refuse the payload. The hook's remaining steps are then skipped, and the
    /// error is the source of a [`GatewayError::Plugin`](crate::GatewayError::Plugin).
    fn run(&self, step: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause>;

    /// Returns true if a profile may name this `Method`. By default it may name only `execute`, in
    /// any letter case.
    fn has_method(&self, method: &str) -> bool {
        method.eq_ignore_ascii_case(EXECUTE)
    }
}

/// What a plugin is asked to do.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Step<'a> {
    /// The name of the service.
    pub service: &'a str,
    /// The point of the call at which the plugin runs.
    pub hook: Hook,
    /// The `Method`, as the profile spells it.
    pub method: &'a str,
}

impl Step<'_> {
    /// Tells a reversible plugin whether to encode or to decode. `encode_method` always encodes,
    /// while `execute` encodes on sending and decodes on receiving.
    fn is_encoding(&self, encode_method: &str) -> bool {
        if self.method.eq_ignore_ascii_case(EXECUTE) {
            matches!(self.hook, Hook::PreSend | Hook::PostSend)
        } else {
            self.method.eq_ignore_ascii_case(encode_method)
        }
    }
}

fn is_execute_or_one_of(method: &str, names: &[&str]) -> bool {
    method.eq_ignore_ascii_case(EXECUTE)
        || names.iter().any(|name| name.eq_ignore_ascii_case(method))
}

/// What a profile says about one plugin. The plugin is created from this.
pub struct Setup<'a> {
    pub(crate) params: &'a Params,
    pub(crate) files: &'a Arc<Files>,
    pub(crate) settings: &'a GatewaySettings,
}

impl Setup<'_> {
    /// Returns the value of a `Param`. The name matches in any letter case.
    pub fn param(&self, name: &str) -> Option<&str> {
        self.params.get(name)
    }

    /// Returns the name and value of every `Param`, in the order of the profile.
    pub fn params(&self) -> impl Iterator<Item = (&str, &str)> {
        self.params.all()
    }

    /// Reads a file in the folder of the profiles.
    ///
    /// The file becomes a part of the profile: a change to it counts as an edit of the profile, and
    /// the profile's last good copy includes it.
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be read, is larger than 16 MiB, is outside the folder, or is the
    /// file that holds the profiles.
    pub fn read(&self, file: &str) -> std::io::Result<Vec<u8>> {
        self.files.read_and_record(file)
    }

    /// Returns the maximum size of a plugin's result, in bytes.
    pub fn max_payload(&self) -> usize {
        usize::from(self.settings.max_payload_mib) << 20
    }
}

/// Shows only the names of the parameters, since a value may be a password.
impl std::fmt::Debug for Setup<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let names = self.params().map(|(name, _)| name);
        f.debug_list().entries(names).finish()
    }
}

/// Creates a plugin that the application has added.
pub(crate) type Factory = Box<dyn Fn(&Setup<'_>) -> Result<Box<dyn Plugin>, Cause> + Send + Sync>;

/// Creates the built-in plugin that has this `UtilName`.
pub(crate) fn built_in(name: &str, setup: &Setup<'_>) -> Result<Box<dyn Plugin>, Cause> {
    const UNKNOWN_NAME: &str = "this program has none of that name; \
        built in are xslt, xsd, dtd, gzip, zstd, crypt, rfh and wasm";
    Ok(match name.to_lowercase().as_str() {
        "xslt" | "com.pb.msgif.util.defaultxslttransformutil" => Box::new(xml::Xslt::new(setup)?),
        "xsd" => Box::new(xml::Validation::by_schema(setup)?),
        "dtd" => Box::new(xml::Validation::by_dtd(setup)?),
        "gzip" => Box::new(compress::Compression::gzip(setup)?),
        "zstd" => Box::new(compress::Compression::zstd(setup)?),
        "crypt" => Box::new(crypt::Crypt::new(setup)?),
        "rfh" => {
            setup.params.allow_only(&[])?;
            Box::new(rfh::Rfh)
        }
        "wasm" => Box::new(wasm::Wasm::new(setup)?),
        _ => return Err(UNKNOWN_NAME.into()),
    })
}
