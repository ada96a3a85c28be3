//! Settings that are one of a few words, in any letter case.

use serde::{Deserialize, Deserializer, de::Error};

/// Reads one of `choices`, each of which comes with its spellings. An error lists the first
/// spelling of each.
pub(super) fn deserialize<'de, D: Deserializer<'de>, T: Copy>(
    deserializer: D,
    choices: &[(T, &[&str])],
) -> Result<T, D::Error> {
    let text = String::deserialize(deserializer)?;
    let is_given = |spelling: &&str| spelling.eq_ignore_ascii_case(text.trim());
    let mut known = Vec::new();
    for (choice, spellings) in choices {
        if spellings.iter().any(is_given) {
            return Ok(*choice);
        }
        known.extend(spellings.first().copied());
    }
    let problem = format!("{text:?} is not one of {}", known.join(", "));
    Err(D::Error::custom(problem))
}
