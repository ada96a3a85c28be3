//! Reading `services.xml`. Tags match in any letter case, and may end in a number.

use super::{Params, Profile, ProfileError, Type, Util};
use crate::Hook;
use csf_core::internal::text::{
    cut, decode_unicode, is_mostly_utf8, nearest, same_name, whole_number,
};
use roxmltree::{Document, Node};
use std::time::Duration;

const NEVER: u32 = 99_999;
/// The parser takes a level of the stack for each level of the document.
const MOST_ELEMENTS: u32 = 50_000;
const OF_SERVICE: &[&str] = &[
    "Name",
    "Type",
    "Target",
    "Param",
    "Arg",
    "Timeout",
    "ReCache_Invocations",
    "ReCache_Seconds",
    "LogLevel",
    "LogFile",
    "Plugin",
    "Description",
];
const OF_UTIL: &[&str] = &[
    "UtilName",
    "Param",
    "PreSend",
    "PostSend",
    "PreRcv",
    "PostRcv",
    "Description",
];

/// The text of a file in Unicode, in the encoding that it declares, or else in Windows-1252.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let declared = || {
        let start = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
        let label = start
            .split_once("?>")?
            .0
            .split_once("encoding")?
            .1
            .split(['"', '\''])
            .nth(1)?;
        encoding_rs::Encoding::for_label(label.as_bytes())
            .filter(|encoding| *encoding != encoding_rs::UTF_8 && encoding.is_ascii_compatible())
    };
    let text = decode_unicode(bytes).unwrap_or_else(|| match declared() {
        Some(encoding) => encoding.decode(bytes).0,
        None if !is_mostly_utf8(bytes) => {
            encoding_rs::WINDOWS_1252
                .decode_without_bom_handling(
                    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes),
                )
                .0
        }
        // One stray byte must not garble the UTF-8 around it.
        None => {
            let chunks = bytes
                .strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(bytes)
                .utf8_chunks();
            chunks
                .flat_map(|chunk| {
                    [
                        chunk.valid().into(),
                        encoding_rs::WINDOWS_1252
                            .decode_without_bom_handling(chunk.invalid())
                            .0,
                    ]
                })
                .collect::<String>()
                .into()
        }
    });
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Nothing may stand before a declaration. The blank lines move behind it, so that every line
    // keeps its number.
    let content = text.trim_start().trim_end_matches(['\u{1a}', '\0']);
    let blank = "\n".repeat(
        text[..text.len() - text.trim_start().len()]
            .matches('\n')
            .count(),
    );
    let (declaration, rest) = content.split_at(
        content
            .find("?>")
            .filter(|_| content.starts_with("<?xml"))
            .map_or(0, |at| at + 2),
    );
    [declaration, &blank, rest].concat()
}

pub(crate) struct Profiles<'a>(Document<'a>);

#[derive(Clone, Copy)]
struct Element<'a, 'b>(Node<'a, 'b>);

impl<'a> Profiles<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, ProfileError> {
        let options = roxmltree::ParsingOptions {
            nodes_limit: 4 * MOST_ELEMENTS,
            ..Default::default()
        };
        if text.matches('<').count() - text.matches("</").count() > MOST_ELEMENTS as usize {
            return Err(ProfileError(
                1,
                format!("it has more than the limit of {MOST_ELEMENTS} elements"),
            ));
        }
        Document::parse_with_options(text, options)
            .map(Self)
            .map_err(|error| match error {
                roxmltree::Error::DtdDetected => {
                    let before = text.split("<!DOCTYPE").next().unwrap_or_default();
                    ProfileError(
                        before.matches('\n').count() as u32 + 1,
                        "a DOCTYPE is not allowed here".into(),
                    )
                }
                roxmltree::Error::UnclosedRootNode | roxmltree::Error::UnexpectedEndOfStream => {
                    ProfileError(
                        text.lines().count() as u32,
                        "it ends before its elements do".into(),
                    )
                }
                error => ProfileError(error.pos().row, format!("it is not well-formed: {error}")),
            })
    }

    /// Each with its name. The root may be the only service itself. An element that cannot be told
    /// for any service might be the one that is asked for, so it spoils the whole file.
    fn services(&self) -> Result<Vec<(String, Element<'_, 'a>)>, ProfileError> {
        let root = Element(self.0.root_element());
        let all = if root.is("Service") {
            vec![root]
        } else {
            root.children(&["Service"])?
        };
        all.into_iter()
            .map(|service| Ok((service.required("Name")?.text()?, service)))
            .collect()
    }

    pub(crate) fn names(&self) -> Result<Vec<String>, ProfileError> {
        Ok(self.services()?.into_iter().map(|(name, _)| name).collect())
    }

    pub(crate) fn get(&self, name: &str) -> Result<Option<Profile>, ProfileError> {
        match &self
            .services()?
            .into_iter()
            .filter(|(known, _)| same_name(known, name))
            .collect::<Vec<_>>()[..]
        {
            [] => Ok(None),
            [(name, service)] => profile(name, *service).map(Some),
            [_, (name, second), ..] => {
                Err(second.flaw(format!("there is a service {name} already")))
            }
        }
    }
}

impl<'a, 'b> Element<'a, 'b> {
    fn is(self, tag: &str) -> bool {
        self.0
            .tag_name()
            .name()
            .trim_end_matches(|letter: char| letter.is_ascii_digit())
            .eq_ignore_ascii_case(tag)
    }

    fn line(self) -> u32 {
        self.0.document().text_pos_at(self.0.range().start).row
    }

    fn flaw(self, problem: impl std::fmt::Display) -> ProfileError {
        ProfileError(
            self.line(),
            format!("<{}>: {problem}", cut(self.0.tag_name().name(), 60)),
        )
    }

    fn all(self, tag: &str) -> impl Iterator<Item = Self> {
        self.0
            .children()
            .filter(Node::is_element)
            .map(Element)
            .filter(move |child| child.is(tag))
    }

    /// A misspelt tag or stray text must not pass: it might have been the step that encrypts.
    fn children(self, known: &[&str]) -> Result<Vec<Self>, ProfileError> {
        if self.0.children().any(|child| {
            child.is_text() && child.text().is_some_and(|text| !text.trim().is_empty())
        }) {
            return Err(self.flaw(format_args!(
                "it holds elements such as <{}>, and no text",
                known[0]
            )));
        }
        let children: Vec<_> = self
            .0
            .children()
            .filter(Node::is_element)
            .map(Element)
            .collect();
        match children
            .iter()
            .find(|child| !known.iter().any(|tag| child.is(tag)))
        {
            Some(stray) => {
                let nearest =
                    nearest(stray.0.tag_name().name(), known.iter().copied()).unwrap_or_default();
                Err(stray.flaw(format_args!(
                    "there is no such tag here; the nearest is <{nearest}>"
                )))
            }
            None => Ok(children),
        }
    }

    fn optional(self, tag: &str) -> Result<Option<Self>, ProfileError> {
        match self.all(tag).collect::<Vec<_>>()[..] {
            [_, second, ..] => Err(second.flaw("it is given twice")),
            [only] if !only.text()?.is_empty() => Ok(Some(only)),
            _ => Ok(None),
        }
    }

    fn required(self, tag: &str) -> Result<Self, ProfileError> {
        self.optional(tag)?
            .ok_or_else(|| self.flaw(format_args!("it needs <{tag}>")))
    }

    fn text(self) -> Result<String, ProfileError> {
        match self.0.first_element_child() {
            Some(child) => Err(Element(child).flaw("only text may stand here")),
            None => {
                let text: String = self
                    .0
                    .children()
                    .filter(Node::is_text)
                    .filter_map(|text| text.text())
                    .collect();
                Ok(if self.keeps_space() {
                    text
                } else {
                    text.trim().into()
                })
            }
        }
    }

    fn keeps_space(self) -> bool {
        self.0.attribute((roxmltree::NS_XML_URI, "space")) == Some("preserve")
    }

    fn parsed<T>(
        self,
        tag: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ProfileError> {
        self.optional(tag)?
            .map(|child| {
                parse(&child.text()?).ok_or_else(|| child.flaw(format_args!("expected {expected}")))
            })
            .transpose()
    }

    fn params(self) -> Result<Params, ProfileError> {
        let mut params = Params::default();
        for param in self.all("Param") {
            let name = param
                .0
                .attributes()
                .find(|attribute| attribute.name().eq_ignore_ascii_case("name"));
            let name = name
                .map(|name| name.value().trim())
                .filter(|_| param.0.attributes().len() == 1 + usize::from(param.keeps_space()));
            match name {
                None | Some("") => {
                    return Err(param.flaw("write it <Param name=\"NAME\">VALUE</Param>"));
                }
                Some(name) if params.all().any(|(known, _)| known == name) => {
                    return Err(param.flaw("it is given twice"));
                }
                Some(name) => params.push(name.into(), param.text()?),
            }
        }
        Ok(params)
    }
}

fn duration(text: &str) -> Option<Duration> {
    let duration = whole_number(text)
        .map(|seconds| Duration::from_secs(seconds.into()))
        .or_else(|| csf_core::internal::text::duration(text));
    duration.filter(|duration| duration.as_secs() <= u32::MAX.into())
}

fn profile(name: &str, service: Element<'_, '_>) -> Result<Profile, ProfileError> {
    service.children(OF_SERVICE)?;
    if name.len() > 64 || name.contains(char::is_control) {
        return Err(service.flaw("a name has up to 64 bytes, on one line"));
    }
    let kind = |text: &str| {
        Type::NAMES
            .iter()
            .find(|(_, name)| same_name(name, text))
            .map(|(kind, _)| *kind)
    };
    let (target, mut utils) = (service.required("Target")?, Vec::new());
    for plugin in service.all("Plugin") {
        utils.extend(
            plugin
                .children(&["Util"])?
                .into_iter()
                .map(util)
                .collect::<Result<Vec<_>, _>>()?,
        );
    }
    let log_file = service.parsed("LogFile", "a file", |text| Some(text.replace('\\', "/")))?;
    Ok(Profile {
        name: name.into(),
        kind: service
            .parsed("Type", "SEND, RECV or RPRQ", kind)?
            .ok_or_else(|| service.flaw("it needs <Type>"))?,
        target: (target.line(), target.text()?),
        params: service.params()?,
        arguments: service
            .all("Arg")
            .map(Element::text)
            .collect::<Result<_, _>>()?,
        timeout: service.parsed("Timeout", "seconds, or a duration such as 500ms", |text| {
            duration(text).filter(|time| !time.is_zero())
        })?,
        reread_after_calls: service
            .parsed("ReCache_Invocations", "a whole number", whole_number)?
            .filter(|calls| *calls != NEVER),
        reread_after: service.parsed("ReCache_Seconds", "a whole number", duration)?,
        log_level: service
            .parsed("LogLevel", "0 to 4", |text| {
                whole_number(text).filter(|level| *level <= 4)
            })?
            .unwrap_or(log_file.is_some().into()),
        log_file,
        utils,
        text: service.0.document().input_text()[service.0.range()].into(),
    })
}

fn util(util: Element<'_, '_>) -> Result<Util, ProfileError> {
    let mut methods = Vec::new();
    for child in util.children(OF_UTIL)? {
        if let Ok(hook) = child
            .0
            .tag_name()
            .name()
            .trim_end_matches(|letter: char| letter.is_ascii_digit())
            .parse::<Hook>()
        {
            for method in child.children(&["Method"])? {
                methods.extend(
                    Some(method.text()?)
                        .filter(|name| !name.is_empty())
                        .map(|name| (hook, method.line(), name)),
                );
            }
        }
    }
    if methods.is_empty() {
        return Err(util.flaw("it would never run; give it a hook such as <PreSend><Method>execute</Method></PreSend>"));
    }
    Ok(Util {
        line: util.line(),
        name: util.required("UtilName")?.text()?,
        params: util.params()?,
        methods,
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_code_page_and_a_stray_byte_are_told_apart() {
        assert_eq!(super::decode(b"\x84Gr\xfc\xdf\x93"), "„Grüß“");
        assert_eq!(
            super::decode(&["Grüße ".as_bytes(), b"\x80"].concat()),
            "Grüße €"
        );
    }
}
