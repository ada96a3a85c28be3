use csf_core::internal::tables::{self, TableSpec};

/// Selects one of the three tables of parameters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ParameterKind {
    /// `param_publish_table`
    Publish,
    /// `param_subscribe_table`
    Subscribe,
    /// `param_values`
    Value,
}

impl ParameterKind {
    pub(crate) const ALL: [Self; 3] = [Self::Publish, Self::Subscribe, Self::Value];
    pub(crate) const PROFILES: [Self; 2] = [Self::Publish, Self::Subscribe];

    pub(crate) fn spec(self) -> &'static TableSpec {
        match self {
            Self::Publish => &tables::PUBLISH_PROFILES,
            Self::Subscribe => &tables::SUBSCRIBE_PROFILES,
            Self::Value => &tables::VALUES,
        }
    }
}

impl std::fmt::Display for ParameterKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Publish => "publish profile",
            Self::Subscribe => "subscribe profile",
            Self::Value => "value",
        })
    }
}

/// What the other CSF crates need of [`ParameterKind`] beyond its public API.
pub trait ParameterKindExt: Sized {
    /// Returns the kind of profile that one of CSF's tables holds, if it holds any.
    fn of_profile_table(table: &TableSpec) -> Option<Self>;
}

impl ParameterKindExt for ParameterKind {
    fn of_profile_table(table: &TableSpec) -> Option<Self> {
        Self::PROFILES.into_iter().find(|kind| kind.spec() == table)
    }
}
