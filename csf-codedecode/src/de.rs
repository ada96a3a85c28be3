//! A row of text as a `serde` input.

use csf_core::internal::text::{flag, same_name, truncate};
use csf_data_access::internal::TextRow;
use serde::de::value::{BorrowedStrDeserializer, Error, MapDeserializer};
use serde::de::{Deserializer, Error as _, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

pub(crate) struct RowDeserializer<'a>(pub(crate) TextRow<'a>);

impl<'de> Deserializer<'de> for RowDeserializer<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_struct("", &[], visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let entry = |(column, text)| {
            let name = declared_name(fields, column);
            (BorrowedStrDeserializer::new(name), Cell { column, text })
        };
        visitor.visit_map(MapDeserializer::new(self.0.named().map(entry)))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        option unit unit_struct newtype_struct seq tuple tuple_struct map enum identifier
        ignored_any
    }
}

/// Returns the field or variant that is `name` in any letter case, or else `name` itself.
fn declared_name<'a>(declared: &[&'a str], name: &'a str) -> &'a str {
    let found = declared.iter().find(|declared| same_name(declared, name));
    found.copied().unwrap_or(name)
}

/// Turns `4.00` into `4`, since that is how a decimal column writes a whole number.
fn without_zero_fraction(number: &str) -> &str {
    match number.split_once('.') {
        Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => whole,
        _ => number,
    }
}

#[derive(Clone, Copy)]
struct Cell<'a> {
    column: &'a str,
    text: Option<&'a str>,
}

impl<'a> Cell<'a> {
    fn trimmed(self) -> &'a str {
        self.text.unwrap_or_default().trim()
    }

    fn type_error(self, expected: &str) -> Error {
        Error::custom(format_args!(
            "column {} has {:?}, which is not {expected}",
            self.column,
            truncate(self.trimmed(), 60)
        ))
    }

    /// Adds the column's name to an error.
    fn in_column(self, error: Error) -> Error {
        Error::custom(format_args!("column {}: {error}", self.column))
    }
}

impl<'de> IntoDeserializer<'de, Error> for Cell<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! deserialize_numbers {
    ($($method:ident => $visit:ident),*) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match without_zero_fraction(self.trimmed()).parse() {
                Ok(number) => visitor.$visit(number),
                Err(_) => Err(self.type_error("a number of the field's type")),
            }
        })*
    };
}

impl<'de> Deserializer<'de> for Cell<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let result = match self.text {
            Some(text) => visitor.visit_borrowed_str(text),
            None => visitor.visit_unit(),
        };
        result.map_err(|error| self.in_column(error))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.trimmed().is_empty() {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match flag(self.trimmed()) {
            Some(value) => visitor.visit_bool(value),
            None => Err(self.type_error("a yes or a no")),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let name = declared_name(variants, self.trimmed());
        let result = visitor.visit_enum(BorrowedStrDeserializer::new(name));
        result.map_err(|error| self.in_column(error))
    }

    deserialize_numbers! {
        deserialize_i8 => visit_i8,
        deserialize_i16 => visit_i16,
        deserialize_i32 => visit_i32,
        deserialize_i64 => visit_i64,
        deserialize_i128 => visit_i128,
        deserialize_u8 => visit_u8,
        deserialize_u16 => visit_u16,
        deserialize_u32 => visit_u32,
        deserialize_u64 => visit_u64,
        deserialize_u128 => visit_u128,
        deserialize_f32 => visit_f32,
        deserialize_f64 => visit_f64
    }

    forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct seq tuple tuple_struct map struct
        identifier ignored_any
    }
}
