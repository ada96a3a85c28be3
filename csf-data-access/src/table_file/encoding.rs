use super::Problem;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use std::borrow::Cow;

/// Unicode if the file is that, else Windows-1252 unless the text reads better in another code
/// page.
pub(super) fn decode<'a>(bytes: &'a [u8], label: Option<&str>) -> Result<Cow<'a, str>, Problem> {
    let unknown = |label| {
        Problem(
            None,
            format!("{label:?} is not a known encoding; try one like windows-1250"),
        )
    };
    let named = label
        .map(|label| Encoding::for_label(label.as_bytes()).ok_or_else(|| unknown(label)))
        .transpose()?;
    let text = match csf_core::internal::text::announced_encoding(bytes)
        .or(named.map(|encoding| (encoding, 0)))
    {
        Some((encoding, mark)) => strictly(encoding, &bytes[mark..])?,
        None => strictly(UTF_8, bytes).or_else(|not_utf8| legacy(bytes, not_utf8.0))?,
    };
    if text.contains('\0') {
        return Err(Problem(
            None,
            "it has zero bytes, so it is not text; save it as CSV in UTF-8".into(),
        ));
    }
    Ok(text)
}

fn strictly<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Result<Cow<'a, str>, Problem> {
    encoding
        .decode_without_bom_handling_and_without_replacement(bytes)
        .ok_or_else(|| {
            let lossy = encoding.decode_without_bom_handling(bytes).0;
            let line = lossy
                .split('\u{fffd}')
                .next()
                .map(|before| before.matches('\n').count() + 1);
            Problem(
                line,
                format!(
                    "it is not valid {}; name its encoding with --encoding",
                    encoding.name()
                ),
            )
        })
}

fn legacy(bytes: &[u8], line: Option<usize>) -> Result<Cow<'_, str>, Problem> {
    let western = WINDOWS_1252.decode_without_bom_handling(bytes).0;
    if csf_core::internal::text::is_mostly_utf8(bytes) {
        return Err(Problem(
            line,
            "this line is not UTF-8, but others are; mend it, or give --encoding".into(),
        ));
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    let sample = bytes
        .split_inclusive(|byte| *byte == b'\n')
        .filter(|line| !line.is_ascii())
        .take(2000);
    sample.for_each(|line| _ = detector.feed(line, false));
    let likely = detector.guess(None, Utf8Detection::Deny);
    if likely.decode_without_bom_handling(bytes).0 == western {
        return Ok(western);
    }
    let problem = format!(
        "it is not UTF-8, and may be {} or windows-1252; name one with --encoding, or save it as UTF-8",
        likely.name()
    );
    Err(Problem(line, problem))
}
