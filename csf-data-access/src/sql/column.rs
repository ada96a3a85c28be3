/// One column of a [`Table`](crate::Table).
#[derive(Debug, Clone, Default)]
pub struct Column {
    pub(super) name: String,
    /// The framework's default name, if this is a column of a framework table.
    pub(super) default_name: Option<&'static str>,
    pub(super) type_name: String,
    pub(super) nullable: bool,
    pub(super) unique: bool,
    pub(super) key_position: Option<i64>,
    pub(super) max_chars: Option<usize>,
    pub(super) can_select: bool,
    pub(super) can_insert: bool,
}

impl Column {
    /// Returns the column's name in the database.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns true if the column may be NULL.
    pub fn is_nullable(&self) -> bool {
        self.nullable
    }

    /// Returns true if the column has a text type, or no type.
    pub(crate) fn is_text(&self) -> bool {
        self.type_name.is_empty()
            || ["char", "text", "clob"]
                .iter()
                .any(|word| self.type_name.contains(word))
    }

    pub(super) fn is_untyped(&self) -> bool {
        ["", "any", "blob"].contains(&self.type_name.as_str())
    }

    /// Returns true if the column has an integer type.
    pub(crate) fn is_integer(&self) -> bool {
        self.type_name.ends_with("int") && self.type_name != "point" || self.type_name == "integer"
    }
}

/// What the other CSF crates need of [`Column`] beyond its public API.
pub trait ColumnExt {
    /// Returns the framework's name for the column, if it belongs to a framework table.
    fn default_name(&self) -> Option<&'static str>;

    /// Returns the maximum number of characters, if the database enforces a limit.
    fn max_chars(&self) -> Option<usize>;
}

impl ColumnExt for Column {
    fn default_name(&self) -> Option<&'static str> {
        self.default_name
    }

    fn max_chars(&self) -> Option<usize> {
        self.max_chars
    }
}
