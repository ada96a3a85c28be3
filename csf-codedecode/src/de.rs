//! A row of text as a `serde` input.

use csf_core::internal::text::{cut, flag, same_name};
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
            let name = fields
                .iter()
                .copied()
                .find(|field| same_name(field, column))
                .unwrap_or(column);
            (BorrowedStrDeserializer::new(name), Cell { column, text })
        };
        visitor.visit_map(MapDeserializer::new(self.0.named().map(entry)))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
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

    fn is_not(self, expected: &str) -> Error {
        Error::custom(format_args!(
            "column {} has {:?}, which is not {expected}",
            self.column,
            cut(self.trimmed(), 60)
        ))
    }

    fn in_column(self) -> impl FnOnce(Error) -> Error {
        move |error| Error::custom(format_args!("column {}: {error}", self.column))
    }
}

impl<'de> IntoDeserializer<'de, Error> for Cell<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! numbers {
    ($($method:ident => $visit:ident),*) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            // A decimal column spells a whole number as `4.00`.
            let text = self.trimmed();
            let whole = text.split_once('.').filter(|(_, rest)| rest.bytes().all(|digit| digit == b'0')).map_or(text, |parts| parts.0);
            visitor.$visit(whole.parse().map_err(|_| self.is_not("a number of the field's type"))?)
        })*
    };
}

impl<'de> Deserializer<'de> for Cell<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text {
            Some(text) => visitor.visit_borrowed_str(text),
            None => visitor.visit_unit(),
        }
        .map_err(self.in_column())
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.trimmed().is_empty() {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(flag(self.trimmed()).ok_or_else(|| self.is_not("a yes or a no"))?)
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
        let name = variants
            .iter()
            .copied()
            .find(|variant| same_name(variant, self.trimmed()))
            .unwrap_or(self.trimmed());
        visitor
            .visit_enum(BorrowedStrDeserializer::new(name))
            .map_err(self.in_column())
    }

    numbers! {
        deserialize_i8 => visit_i8, deserialize_i16 => visit_i16, deserialize_i32 => visit_i32,
        deserialize_i64 => visit_i64, deserialize_i128 => visit_i128, deserialize_u8 => visit_u8,
        deserialize_u16 => visit_u16, deserialize_u32 => visit_u32, deserialize_u64 => visit_u64,
        deserialize_u128 => visit_u128, deserialize_f32 => visit_f32, deserialize_f64 => visit_f64
    }

    forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}
