use csf_core::internal::text::{cut, nearest, same_name};

/// The `Param` elements of a target or a plugin, in order. It has no `Debug`, since a value may be
/// a password.
#[derive(Default)]
pub(crate) struct Params(pub(super) Vec<(String, String)>);

impl Params {
    pub(crate) fn all(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.all()
            .find(|(known, _)| same_name(known, name))
            .map(|(_, value)| value)
    }

    pub(crate) fn required(&self, name: &str) -> Result<&str, String> {
        self.get(name)
            .filter(|value| !value.is_empty())
            .ok_or_else(|| format!("it needs <Param name=\"{name}\">"))
    }

    pub(crate) fn number(
        &self,
        name: &str,
        range: std::ops::RangeInclusive<u64>,
        default: u64,
    ) -> Result<u64, String> {
        let wrong = || {
            format!(
                "the Param {name} must be a whole number from {} to {}",
                range.start(),
                range.end()
            )
        };
        self.get(name).map_or(Ok(default), |text| {
            text.parse()
                .ok()
                .filter(|number| range.contains(number))
                .ok_or_else(wrong)
        })
    }

    /// A misspelt one would otherwise do nothing, in silence. A known name that ends in a dot is a
    /// prefix.
    pub(crate) fn allow_only(&self, known: &[&str]) -> Result<(), String> {
        let is_known = |name: &str| {
            known.iter().any(|known| {
                same_name(known, name)
                    || known.ends_with('.') && name.to_lowercase().starts_with(known)
            })
        };
        match (self.all().find(|(name, _)| !is_known(name)), known) {
            (None, _) => Ok(()),
            (Some((name, _)), []) => Err(format!("it takes no Param, and has {}", cut(name, 60))),
            (Some((name, _)), _) => Err(format!(
                "it has no Param {}; the nearest is {}",
                cut(name, 60),
                nearest(name, known.iter().copied()).unwrap_or_default()
            )),
        }
    }
}
