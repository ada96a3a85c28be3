//! The plugins that need libxslt and libxml2.

use super::{Plugin, Setup, Step, is_execute_or_one_of};
use crate::libxslt::{Libraries, Stylesheet, Validator};
use csf_core::Cause;

fn libraries(setup: &Setup<'_>) -> Result<&'static Libraries, String> {
    Libraries::get(setup.settings.libexslt.as_deref())
}

pub(super) struct Xslt {
    stylesheet: Stylesheet,
    max_steps: Option<u64>,
    limit: usize,
}

impl Xslt {
    /// Every other `Param` is a parameter of the stylesheet.
    pub(super) fn new(setup: &Setup<'_>) -> Result<Self, Cause> {
        let is_ours = |name: &str| {
            ["stylesheet", "max_steps"]
                .iter()
                .any(|own| own.eq_ignore_ascii_case(name))
        };
        let params = setup.params().filter(|(name, _)| !is_ours(name));
        Ok(Self {
            stylesheet: Stylesheet::compile(
                libraries(setup)?,
                setup.files,
                setup.params.required("stylesheet")?,
                params,
            )?,
            max_steps: setup
                .param("max_steps")
                .map(|_| setup.params.number("max_steps", 1..=u64::MAX, 0))
                .transpose()?,
            limit: setup.max_payload(),
        })
    }
}

impl Plugin for Xslt {
    fn run(&self, _: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        let max_steps = self
            .max_steps
            .unwrap_or(2_000_000 + 20 * payload.len() as u64);
        Ok(self
            .stylesheet
            .transform(&payload, max_steps, self.limit + 1)?)
    }

    fn has_method(&self, method: &str) -> bool {
        is_execute_or_one_of(method, &["transform"])
    }
}

/// It passes a valid payload on unchanged.
pub(super) struct Validation(Validator);

impl Validation {
    pub(super) fn by_schema(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["schema"])?;
        Ok(Self(Validator::by_schema(
            libraries(setup)?,
            setup.files,
            setup.params.required("schema")?,
        )?))
    }

    pub(super) fn by_dtd(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["schema"])?;
        Ok(Self(Validator::by_dtd(
            libraries(setup)?,
            setup.files,
            setup.params.required("schema")?,
        )?))
    }
}

impl Plugin for Validation {
    fn run(&self, _: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        Ok(self.0.validate(&payload).map(|()| payload)?)
    }

    fn has_method(&self, method: &str) -> bool {
        is_execute_or_one_of(method, &["validate"])
    }
}
