use csf_core::Timestamp;
use std::borrow::Cow;
use std::fmt::Write;
use std::sync::Arc;

/// One value in a database. It is always bound, never spliced into SQL.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// SQL's NULL.
    Null,
    /// SQLite stores it as 0 or 1.
    Bool(bool),
    /// Any integer type.
    Int(i64),
    /// Any floating-point type.
    Float(f64),
    /// Text, and whatever has no variant of its own, such as decimals and dates.
    Text(String),
    /// A blob.
    Bytes(Vec<u8>),
    /// SQLite stores it as RFC 3339 text, to the millisecond.
    Time(Timestamp),
}

impl Value {
    /// Returns the value as text, or `None` for NULL. Bytes are written as `\x` and hexadecimal.
    pub fn to_text(&self) -> Option<Cow<'_, str>> {
        Some(match self {
            Self::Null => return None,
            Self::Text(text) => text.into(),
            Self::Bool(value) => value.to_string().into(),
            Self::Int(value) => value.to_string().into(),
            Self::Float(value) => value.to_string().into(),
            Self::Time(value) => value.to_string().into(),
            Self::Bytes(bytes) => {
                let mut hex = "\\x".to_owned();
                for byte in bytes {
                    let _ = write!(hex, "{byte:02x}");
                }
                hex.into()
            }
        })
    }

    /// Returns the integer, if the value is one.
    pub fn as_int(&self) -> Option<i64> {
        if let Self::Int(value) = self {
            Some(*value)
        } else {
            None
        }
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident),*) => {
        $(impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        })*
    };
}

value_from!(
    bool => Bool, i32 => Int, u32 => Int, i64 => Int, f64 => Float, &str => Text, String => Text,
    &[u8] => Bytes, Vec<u8> => Bytes, Timestamp => Time
);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// One row of a result.
#[derive(Debug, Clone, PartialEq)]
pub struct Row {
    pub(crate) columns: Arc<[String]>,
    pub(crate) values: Vec<Value>,
}

impl Row {
    /// Returns the value of a column, named in any letter case.
    pub fn get(&self, column: &str) -> Option<&Value> {
        let names = self.columns.iter().map(String::as_str);
        self.values.get(crate::text_table::position(names, column)?)
    }

    /// Returns the names of the columns.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// Returns the values, in the order of the columns.
    pub fn values(&self) -> &[Value] {
        &self.values
    }

    /// Takes the values out of the row, in the order of the columns.
    pub fn into_values(self) -> Vec<Value> {
        self.values
    }

    /// Returns the integer at a position, if there is one.
    pub fn int(&self, position: usize) -> Option<i64> {
        self.values.get(position)?.as_int()
    }

    /// Returns the value at a position as text, unless it is NULL.
    pub fn text(&self, position: usize) -> Option<Cow<'_, str>> {
        self.values.get(position)?.to_text()
    }
}

/// Returns the pattern for `LIKE … ESCAPE '\'` that finds `text` anywhere. Only the first 1,000
/// bytes of `text` are used.
pub fn like_pattern(text: &str) -> Value {
    let text = &text[..text.floor_char_boundary(1000)];
    let escaped = text
        .replace('\\', "\\\\")
        .replace('%', "\\%")
        .replace('_', "\\_")
        .replace('\0', "\\\\u{0}");
    format!("%{escaped}%").into()
}
