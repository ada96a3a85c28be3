//! What a plugin is, and those that are built in.

mod compress;
mod crypt;
pub(crate) mod rfh;
mod wasm;
mod xml;

use crate::files::Files;
use crate::profile::Params;
use csf_core::Cause;
use csf_core::settings::GatewaySettings;
use std::sync::Arc;

/// Something that a payload passes through. One is set up for each profile, and shared by
/// concurrent calls.
///
/// It runs on threads of its own, and may block. A panic counts as a failure.
pub trait Plugin: Send + Sync + 'static {
    /// Gives the payload for the next step.
    fn run(&self, step: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause>;

    /// Whether a profile may name this `Method`. By default only `execute`, in any letter case.
    fn has_method(&self, method: &str) -> bool {
        method.eq_ignore_ascii_case("execute")
    }
}

/// When a plugin runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hook {
    /// On a payload that is about to be sent.
    PreSend,
    /// On a payload as it was sent. The result is dropped.
    PostSend,
    /// On a payload as it has arrived.
    PreRcv,
    /// On the result of that, before the caller gets it.
    PostRcv,
}

impl std::fmt::Display for Hook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Debug::fmt(self, f)
    }
}

/// From its name in any letter case.
impl std::str::FromStr for Hook {
    type Err = Cause;

    fn from_str(text: &str) -> Result<Self, Cause> {
        let found = [Self::PreSend, Self::PostSend, Self::PreRcv, Self::PostRcv]
            .into_iter()
            .find(|hook| hook.to_string().eq_ignore_ascii_case(text));
        Ok(found.ok_or("a hook is one of PreSend, PostSend, PreRcv, PostRcv")?)
    }
}

/// What a plugin is asked to do.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Step<'a> {
    /// The name of the service.
    pub service: &'a str,
    /// When it runs.
    pub hook: Hook,
    /// The `Method`, as the profile spells it.
    pub method: &'a str,
}

impl Step<'_> {
    /// For a plugin that works both ways: `execute` goes forth on sending, and back on receiving.
    fn is_encoding(&self, forth: &str) -> bool {
        self.method.eq_ignore_ascii_case(forth)
            || self.method.eq_ignore_ascii_case("execute")
                && matches!(self.hook, Hook::PreSend | Hook::PostSend)
    }
}

fn is_execute_or_one_of(method: &str, own: &[&str]) -> bool {
    own.iter()
        .chain(&["execute"])
        .any(|known| known.eq_ignore_ascii_case(method))
}

/// What a profile says of one plugin.
pub struct Setup<'a> {
    pub(crate) params: &'a Params,
    pub(crate) files: &'a Arc<Files>,
    pub(crate) settings: &'a GatewaySettings,
}

impl Setup<'_> {
    /// The value of a `Param`, named in any letter case.
    pub fn param(&self, name: &str) -> Option<&str> {
        self.params.get(name)
    }

    /// Every `Param`, in order.
    pub fn params(&self) -> impl Iterator<Item = (&str, &str)> {
        self.params.all()
    }

    /// A file of up to 16 MiB in the folder of the profiles. It becomes part of the profile: a
    /// change to it counts as an edit, and the last good copy has it.
    pub fn read(&self, file: &str) -> std::io::Result<Vec<u8>> {
        self.files.read_and_record(file)
    }

    /// The most bytes that a result may have.
    pub fn max_payload(&self) -> usize {
        usize::from(self.settings.max_payload_mib) << 20
    }
}

impl std::fmt::Debug for Setup<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list()
            .entries(self.params().map(|(name, _)| name))
            .finish()
    }
}

pub(crate) type Factory = Box<dyn Fn(&Setup<'_>) -> Result<Box<dyn Plugin>, Cause> + Send + Sync>;

pub(crate) fn built_in(name: &str, setup: &Setup<'_>) -> Result<Box<dyn Plugin>, Cause> {
    Ok(match name.to_lowercase().as_str() {
        "xslt" | "com.pb.msgif.util.defaultxslttransformutil" => Box::new(xml::Xslt::new(setup)?),
        "xsd" => Box::new(xml::Validation::by_schema(setup)?),
        "dtd" => Box::new(xml::Validation::by_dtd(setup)?),
        "gzip" => Box::new(compress::Compression::gzip(setup)?),
        "zstd" => Box::new(compress::Compression::zstd(setup)?),
        "crypt" => Box::new(crypt::Crypt::new(setup)?),
        "rfh" => Box::new(setup.params.allow_only(&[]).map(|()| rfh::Rfh)?),
        "wasm" => Box::new(wasm::Wasm::new(setup)?),
        _ => {
            return Err(
                "this program has none of that name; built in are xslt, xsd, dtd, gzip, zstd, crypt, rfh and wasm"
                    .into(),
            );
        }
    })
}
