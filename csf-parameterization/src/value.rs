use crate::row::VALUE;
use crate::{ParameterRow, ParameterizationError};
use csf_core::internal::text::{duration, flag, whole_number};
use std::time::Duration;

/// One row of `param_values`.
#[derive(Debug, Clone)]
pub struct NamedValue(pub(crate) ParameterRow);

impl NamedValue {
    /// Returns the value as it is stored.
    pub fn text(&self) -> &str {
        self.0.get(VALUE).unwrap_or_default()
    }

    /// Reads the value as an integer or floating-point type.
    ///
    /// # Errors
    ///
    /// Fails if the value is empty, or is not a number that fits `T`.
    pub fn number<T: std::str::FromStr>(&self) -> Result<T, ParameterizationError> {
        let allowed = format!("a number that fits {}", std::any::type_name::<T>());
        self.parse(&allowed, |text| match text.parse() {
            Ok(number) => Some(number),
            // An integer type does not parse a whole number that is written as `4.0`.
            Err(_) => whole_number(text)?.to_string().parse().ok(),
        })
    }

    /// Reads `Y`, `yes`, `true`, `T` and `1` as true, and their opposites as false, in any letter
    /// case.
    ///
    /// # Errors
    ///
    /// Fails if the value is empty, or is none of these.
    pub fn boolean(&self) -> Result<bool, ParameterizationError> {
        self.parse("Y, yes, true, T or 1, or N, no, false, F or 0", flag)
    }

    /// Reads the value as a number with a unit, such as `500ms`, `2s` or `1h 30m`.
    ///
    /// # Errors
    ///
    /// Fails if the value is empty, or is not such a duration.
    pub fn duration(&self) -> Result<Duration, ParameterizationError> {
        self.parse(
            "a number with a unit, such as 500ms, 2s or 1h 30m",
            duration,
        )
    }

    /// `allowed` tells the reader of an error what `parse` accepts.
    fn parse<T>(
        &self,
        allowed: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, ParameterizationError> {
        let Self(row) = self;
        match row.parsed(VALUE, allowed, parse)? {
            Some(value) => Ok(value),
            None => Err(row.column_error(VALUE, format!("it is empty; use {allowed}"))),
        }
    }
}
