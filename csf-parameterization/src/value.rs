use crate::{ParameterRow, ParameterizationError};
use std::time::Duration;

/// One row of `param_values`.
#[derive(Debug, Clone)]
pub struct NamedValue(pub(crate) ParameterRow);

impl NamedValue {
    /// As it is stored.
    pub fn text(&self) -> &str {
        self.0.get("value").unwrap_or_default()
    }

    /// As an integer or floating-point type.
    pub fn number<T: std::str::FromStr>(&self) -> Result<T, ParameterizationError> {
        let whole = |text: &str| {
            csf_core::internal::text::whole_number(text)?
                .to_string()
                .parse()
                .ok()
        };
        self.read(
            &format!("a number that fits {}", std::any::type_name::<T>()),
            |text| text.parse().ok().or_else(|| whole(text)),
        )
    }

    /// `Y`, `yes`, `true`, `T` and `1`, or their opposites, in any letter case.
    pub fn boolean(&self) -> Result<bool, ParameterizationError> {
        self.read(
            "Y, yes, true, T or 1, or N, no, false, F or 0",
            csf_core::internal::text::flag,
        )
    }

    /// A number with a unit: `500ms`, `2s`, `1h 30m`.
    pub fn duration(&self) -> Result<Duration, ParameterizationError> {
        self.read(
            "a number with a unit, such as 500ms, 2s or 1h 30m",
            csf_core::internal::text::duration,
        )
    }

    fn read<T>(
        &self,
        allowed: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, ParameterizationError> {
        self.0
            .parsed("value", allowed, parse)?
            .ok_or_else(|| self.0.bad("value", format!("it is empty; use {allowed}")))
    }
}
