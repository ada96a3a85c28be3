#[derive(Clone)]
pub(crate) struct Link {
    pub(super) text: String,
    pub(super) href: String,
    /// Whether the link leads to what is being shown, and so is highlighted.
    pub(super) is_current: bool,
}

impl Link {
    pub(crate) fn new(text: impl Into<String>, href: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            href: href.into(),
            is_current: false,
        }
    }

    pub(crate) fn current_if(self, is_current: bool) -> Self {
        Self { is_current, ..self }
    }
}
