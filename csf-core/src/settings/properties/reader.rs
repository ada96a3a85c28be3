//! Reading a properties file as Java reads it.

use crate::settings::{SettingsError, files};
use crate::text::decode_unicode;
use encoding_rs::{UTF_8, WINDOWS_1252};
use java_properties::{LineContent, PropertiesIter};
use std::collections::BTreeMap;
use std::path::Path;

/// Returns the properties in `file` by their upper-case names.
pub(super) fn read(
    file: &Path,
    warnings: &mut Vec<String>,
) -> Result<BTreeMap<String, String>, SettingsError> {
    let bytes = files::read_bytes(file)?;
    // Java reads UTF-8 where it can, and otherwise Latin-1.
    let text = decode_unicode(&bytes).unwrap_or_else(|| {
        let warning =
            "the file is not UTF-8 and was read as Latin-1; check the letters outside ASCII";
        warnings.push(warning.into());
        let (text, _had_errors) = WINDOWS_1252.decode_without_bom_handling(&bytes);
        text
    });
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let syntax_error = |line, problem| SettingsError::Syntax {
        file: file.display().to_string(),
        line,
        problem,
    };
    for (index, line) in text.lines().enumerate() {
        if has_unescaped_path(line) {
            let mut words = line.trim_start().split(['=', ':', ' ']);
            let property = words.next().unwrap_or_default();
            let problem = format!(
                "{property} has single backslashes, which Java drops; write the path with / or \\\\"
            );
            return Err(syntax_error(index + 1, problem));
        }
    }
    let mut properties = BTreeMap::new();
    for line in PropertiesIter::new_with_encoding(text.as_bytes(), UTF_8) {
        let line = line
            .map_err(|error| syntax_error(error.line_number().unwrap_or(0), error.to_string()))?;
        if let LineContent::KVPair(property, value) = line.consume_content() {
            properties.insert(property.to_uppercase(), value);
        }
    }
    Ok(properties)
}

/// Returns true if a single backslash stands before a file name, as in `D:\logs\new`. No property
/// needs `\n` or `\t`, so only `\uXXXX` counts as an intended escape.
fn has_unescaped_path(line: &str) -> bool {
    let is_comment = line.trim_start().starts_with(['#', '!']);
    if is_comment {
        return false;
    }
    let starts_file_name = |first: char| first.is_alphanumeric() || "_.$".contains(first);
    let line = line.replace("\\\\", "");
    let mut after_backslashes = line.split('\\').skip(1);
    after_backslashes.any(|rest| rest.starts_with(starts_file_name) && !is_unicode_escape(rest))
}

fn is_unicode_escape(after_backslash: &str) -> bool {
    after_backslash
        .strip_prefix('u')
        .and_then(|rest| rest.get(..4))
        .is_some_and(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()))
}
