//! Reads just enough of Rust's syntax to find the paths that a source file mentions.

/// A path such as `crate::queue::Queue`.
pub(super) struct ItemPath<'a> {
    pub(super) segments: Vec<&'a str>,
    /// The name after `as`, or else the last segment.
    pub(super) local_name: &'a str,
}

/// Returns the paths in `source` that start with `crate` or `super`, or that follow `use`. A group
/// such as `a::{b, c}` gives one path for each member. Comments, literals and inline test modules
/// are ignored.
pub(super) fn paths(source: &str) -> Vec<ItemPath<'_>> {
    let tokens = tokenize(source);
    let mut rest = tokens.as_slice();
    let mut paths = Vec::new();
    loop {
        match rest {
            [] => return paths,
            [
                "#",
                "[",
                "cfg",
                "(",
                "test",
                ")",
                "]",
                "mod",
                _,
                "{",
                body @ ..,
            ] => {
                rest = skip_block(body);
            }
            ["use", after_use @ ..] => rest = parse_path(after_use, Vec::new(), &mut paths),
            ["crate" | "super", "::", ..] => rest = parse_path(rest, Vec::new(), &mut paths),
            [_, following @ ..] => rest = following,
        }
    }
}

/// Parses a path that continues `segments`, and adds it to `paths`. Returns the remaining tokens.
fn parse_path<'t, 'a>(
    tokens: &'t [&'a str],
    mut segments: Vec<&'a str>,
    paths: &mut Vec<ItemPath<'a>>,
) -> &'t [&'a str] {
    match tokens {
        [] => tokens,
        ["{", members @ ..] => {
            let mut rest = members;
            loop {
                match rest {
                    [] => return rest,
                    ["}", following @ ..] => return following,
                    [",", following @ ..] => rest = following,
                    _ => rest = parse_path(rest, segments.clone(), paths),
                }
            }
        }
        [segment, "::", rest @ ..] => {
            segments.push(segment);
            parse_path(rest, segments, paths)
        }
        [segment, "as", local_name, rest @ ..] | [segment @ local_name, rest @ ..] => {
            segments.push(segment);
            paths.push(ItemPath {
                segments,
                local_name,
            });
            rest
        }
    }
}

/// Takes the tokens after an opening brace, and returns those after the matching closing brace.
fn skip_block<'t, 'a>(tokens: &'t [&'a str]) -> &'t [&'a str] {
    let mut depth = 1;
    for (index, token) in tokens.iter().enumerate() {
        match *token {
            "{" => depth += 1,
            "}" => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            return &tokens[index + 1..];
        }
    }
    &[]
}

/// Splits source text into words, literals, `::` and single characters. White space and comments
/// are dropped.
fn tokenize(source: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    let mut rest = source.trim_start();
    while !rest.is_empty() {
        let (token, following) = rest.split_at(token_length(rest));
        let is_comment = token.starts_with("//") || token.starts_with("/*");
        if !is_comment {
            tokens.push(token);
        }
        rest = following.trim_start();
    }
    tokens
}

/// Returns the length in bytes of the token or comment that `text` starts with.
fn token_length(text: &str) -> usize {
    let end_of = |terminator: &str, from: usize| match text[from..].find(terminator) {
        Some(position) => from + position + terminator.len(),
        None => text.len(),
    };
    let word_length = text
        .find(|character: char| !character.is_alphanumeric() && character != '_')
        .unwrap_or(text.len());
    let (word, after_word) = text.split_at(word_length);

    let after_hashes = after_word.trim_start_matches('#');
    let is_raw_string = matches!(word, "r" | "br" | "cr") && after_hashes.starts_with('"');
    if is_raw_string {
        let hashes = &after_word[..after_word.len() - after_hashes.len()];
        let content_start = word.len() + hashes.len() + 1;
        return end_of(&format!("\"{hashes}"), content_start);
    }
    if !word.is_empty() {
        return word.len();
    }

    let start: Vec<char> = text.chars().take(3).collect();
    match start[..] {
        ['/', '/', ..] => end_of("\n", 2),
        ['/', '*', ..] => end_of("*/", 2),
        [':', ':', ..] => 2,
        ['"', ..] => string_length(text),
        ['\'', '\\', _] => end_of("'", 3),
        ['\'', character, '\''] => character.len_utf8() + 2,
        _ => start[0].len_utf8(),
    }
}

/// Returns the length in bytes of the string literal that `text` starts with.
fn string_length(text: &str) -> usize {
    let mut is_escaped = false;
    for (index, character) in text.char_indices().skip(1) {
        if character == '"' && !is_escaped {
            return index + 1;
        }
        is_escaped = character == '\\' && !is_escaped;
    }
    text.len()
}
