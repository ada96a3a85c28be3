//! Settings that are one of a few words, in any letter case.

use serde::{Deserialize, Deserializer, de::Error};

/// Each choice has its spellings, of which an error names the first.
pub(super) fn deserialize<'de, D: Deserializer<'de>, T: Copy>(
    deserializer: D,
    choices: &[(T, &[&str])],
) -> Result<T, D::Error> {
    let text = String::deserialize(deserializer)?;
    let chosen = choices.iter().find(|(_, words)| {
        words
            .iter()
            .any(|word| word.eq_ignore_ascii_case(text.trim()))
    });
    chosen.map(|(choice, _)| *choice).ok_or_else(|| {
        let known: Vec<_> = choices
            .iter()
            .filter_map(|(_, words)| words.first().copied())
            .collect();
        D::Error::custom(format!("{text:?} is not one of {}", known.join(", ")))
    })
}
