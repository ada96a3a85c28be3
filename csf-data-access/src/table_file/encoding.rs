use super::Problem;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use csf_core::internal::text::{detect_unicode, is_mostly_utf8};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use std::borrow::Cow;

/// How many lines with characters outside ASCII are used to guess a code page.
const MAX_SAMPLE_LINES: usize = 2000;

/// Decodes a file. A byte-order mark wins, then `label`, then UTF-8. Any other file is read as
/// Windows-1252, and is refused if it seems to be in another code page.
pub(super) fn decode<'a>(bytes: &'a [u8], label: Option<&str>) -> Result<Cow<'a, str>, Problem> {
    let named = label.map(encoding_for_label).transpose()?;
    let text = if let Some(unicode) = detect_unicode(bytes) {
        decode_strictly(unicode.encoding, &bytes[unicode.bom_bytes..])?
    } else if let Some(encoding) = named {
        decode_strictly(encoding, bytes)?
    } else {
        decode_strictly(UTF_8, bytes).or_else(|not_utf8| decode_legacy(bytes, not_utf8.line))?
    };
    if text.contains('\0') {
        return Err(Problem::in_file(
            "it has zero bytes, so it is not text; save it as CSV in UTF-8",
        ));
    }
    Ok(text)
}

fn encoding_for_label(label: &str) -> Result<&'static Encoding, Problem> {
    Encoding::for_label(label.as_bytes()).ok_or_else(|| {
        Problem::in_file(format!(
            "{label:?} is not a known encoding; try one like windows-1250"
        ))
    })
}

fn decode_lossily<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Cow<'a, str> {
    let (text, _had_errors) = encoding.decode_without_bom_handling(bytes);
    text
}

fn decode_strictly<'a>(
    encoding: &'static Encoding,
    bytes: &'a [u8],
) -> Result<Cow<'a, str>, Problem> {
    if let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(bytes) {
        return Ok(text);
    }
    let lossy = decode_lossily(encoding, bytes);
    let valid_start = lossy.split('\u{fffd}').next().unwrap_or_default();
    let line = valid_start.matches('\n').count() + 1;
    let name = encoding.name();
    let problem = format!("it is not valid {name}; name its encoding with --encoding");
    Err(Problem::on_line(line, problem))
}

/// Decodes a file that is not UTF-8. `line` is where its first invalid byte is.
fn decode_legacy(bytes: &[u8], line: Option<usize>) -> Result<Cow<'_, str>, Problem> {
    let western = decode_lossily(WINDOWS_1252, bytes);
    if is_mostly_utf8(bytes) {
        let message = "this line is not UTF-8, but others are; fix it, or give --encoding".into();
        return Err(Problem { line, message });
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    let sample = bytes
        .split_inclusive(|byte| *byte == b'\n')
        .filter(|line| !line.is_ascii())
        .take(MAX_SAMPLE_LINES);
    for line in sample {
        detector.feed(line, false);
    }
    let likely = detector.guess(None, Utf8Detection::Deny);
    if decode_lossily(likely, bytes) == western {
        return Ok(western);
    }
    let message = format!(
        "it is not UTF-8, and may be {} or windows-1252; \
         name one with --encoding, or save it as UTF-8",
        likely.name()
    );
    Err(Problem { line, message })
}
