//! The plugins `xslt`, `xsd` and `dtd`, which need libxslt and libxml2.

use super::{Plugin, Setup, Step, is_execute_or_one_of};
use crate::libxslt::{Libraries, Stylesheet, Validator};
use csf_core::Cause;

/// Without the parameter `max_steps`, a transformation may take this many steps, and
/// [`DEFAULT_STEPS_PER_BYTE`] more for each byte of the payload.
const DEFAULT_BASE_STEPS: u64 = 2_000_000;
const DEFAULT_STEPS_PER_BYTE: u64 = 20;

fn libraries(setup: &Setup<'_>) -> Result<&'static Libraries, String> {
    Libraries::get(setup.settings.libexslt.as_deref())
}

pub(super) struct Xslt {
    stylesheet: Stylesheet,
    max_steps: Option<u64>,
    max_bytes: usize,
}

/// Returns true for a `Param` of the plugin itself. Every other one is passed to the stylesheet.
fn is_plugin_param(name: &str) -> bool {
    name.eq_ignore_ascii_case("stylesheet") || name.eq_ignore_ascii_case("max_steps")
}

impl Xslt {
    pub(super) fn new(setup: &Setup<'_>) -> Result<Self, Cause> {
        let libraries = libraries(setup)?;
        let file = setup.params.required("stylesheet")?;
        let stylesheet_params = setup.params().filter(|(name, _)| !is_plugin_param(name));
        Ok(Self {
            stylesheet: Stylesheet::compile(libraries, setup.files, file, stylesheet_params)?,
            max_steps: setup.params.number("max_steps", 1..=u64::MAX)?,
            max_bytes: setup.max_payload(),
        })
    }
}

impl Plugin for Xslt {
    fn run(&self, _: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        let default_steps = DEFAULT_BASE_STEPS + DEFAULT_STEPS_PER_BYTE * payload.len() as u64;
        let max_steps = self.max_steps.unwrap_or(default_steps);
        // One byte past the limit is enough for the caller to refuse the output.
        let max_bytes = self.max_bytes + 1;
        Ok(self.stylesheet.transform(&payload, max_steps, max_bytes)?)
    }

    fn has_method(&self, method: &str) -> bool {
        is_execute_or_one_of(method, &["transform"])
    }
}

/// A plugin that passes a valid payload on unchanged, and fails for an invalid one.
pub(super) struct Validation {
    validator: Validator,
}

impl Validation {
    pub(super) fn by_schema(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["schema"])?;
        let libraries = libraries(setup)?;
        let file = setup.params.required("schema")?;
        let validator = Validator::by_schema(libraries, setup.files, file)?;
        Ok(Self { validator })
    }

    pub(super) fn by_dtd(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["schema"])?;
        let libraries = libraries(setup)?;
        let file = setup.params.required("schema")?;
        let validator = Validator::by_dtd(libraries, setup.files, file)?;
        Ok(Self { validator })
    }
}

impl Plugin for Validation {
    fn run(&self, _: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        self.validator.validate(&payload)?;
        Ok(payload)
    }

    fn has_method(&self, method: &str) -> bool {
        is_execute_or_one_of(method, &["validate"])
    }
}
