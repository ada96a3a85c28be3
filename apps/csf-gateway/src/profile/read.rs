//! Reads profiles from the text of `services.xml`.

use super::element::Element;
use super::{Method, Profile, ProfileError, ServiceType, Util};
use crate::hook::Hook;
use csf_core::internal::text::{duration, whole_number};
use roxmltree::Document;
use std::time::Duration;

/// The value of `ReCache_Invocations` which means that the profile is never reloaded.
const NEVER_RELOAD: u32 = 99_999;
/// This limit also bounds the depth of the document, for each level of which the parser recurses.
const MAX_ELEMENTS: u32 = 50_000;
const MAX_NAME_BYTES: usize = 64;
const MAX_LOG_LEVEL: u32 = 4;
const SERVICE_TAGS: &[&str] = &[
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
const UTIL_TAGS: &[&str] = &[
    "UtilName",
    "Param",
    "PreSend",
    "PostSend",
    "PreRcv",
    "PostRcv",
    "Description",
];

/// A well-formed file of profiles. Each profile is checked only when it is asked for, so that a
/// mistake in one does not affect the others.
pub(crate) struct Profiles<'input> {
    document: Document<'input>,
}

struct NamedService<'a, 'input> {
    name: String,
    element: Element<'a, 'input>,
}

impl<'input> Profiles<'input> {
    pub(crate) fn parse(text: &'input str) -> Result<Self, ProfileError> {
        let start_tags = text.matches('<').count() - text.matches("</").count();
        if start_tags > MAX_ELEMENTS as usize {
            let problem = format!("it has more than the limit of {MAX_ELEMENTS} elements");
            return Err(ProfileError::new(1, problem));
        }
        let options = roxmltree::ParsingOptions {
            nodes_limit: 4 * MAX_ELEMENTS,
            ..Default::default()
        };
        match Document::parse_with_options(text, options) {
            Ok(document) => Ok(Self { document }),
            Err(error) => Err(syntax_error(text, &error)),
        }
    }

    /// Returns every service of the file. The root element may itself be the only service.
    ///
    /// An element that is not a service with a name makes the whole file invalid, because it might
    /// be the service that the caller wants.
    fn services(&self) -> Result<Vec<NamedService<'_, 'input>>, ProfileError> {
        let root = Element::new(self.document.root_element());
        let elements = if root.has_tag("Service") {
            vec![root]
        } else {
            root.checked_children(&["Service"])?
        };
        let mut services = Vec::new();
        for element in elements {
            let name = element.required_child("Name")?.text()?;
            services.push(NamedService { name, element });
        }
        Ok(services)
    }

    pub(crate) fn names(&self) -> Result<Vec<String>, ProfileError> {
        let services = self.services()?;
        Ok(services.into_iter().map(|service| service.name).collect())
    }

    /// Reads the profile of a service, or returns `None` if the file has no such service.
    pub(crate) fn get(&self, name: &str) -> Result<Option<Profile>, ProfileError> {
        let mut services = self.services()?;
        let key = super::name_key(name);
        services.retain(|service| super::name_key(&service.name) == key);
        match services.as_slice() {
            [] => Ok(None),
            [service] => read_profile(&service.name, service.element).map(Some),
            [_, duplicate, ..] => {
                let problem = format!("there is a service {} already", duplicate.name);
                Err(duplicate.element.error(problem))
            }
        }
    }
}

/// Describes an error of the parser. For some errors the parser gives no line, so it is found here.
fn syntax_error(text: &str, error: &roxmltree::Error) -> ProfileError {
    match error {
        roxmltree::Error::DtdDetected => {
            let before_doctype = text.split("<!DOCTYPE").next().unwrap_or_default();
            let line = before_doctype.matches('\n').count() as u32 + 1;
            ProfileError::new(line, "a DOCTYPE is not allowed here")
        }
        roxmltree::Error::UnclosedRootNode | roxmltree::Error::UnexpectedEndOfStream => {
            let last_line = text.lines().count() as u32;
            ProfileError::new(last_line, "it ends before its elements do")
        }
        _ => ProfileError::new(error.pos().row, format!("it is not well-formed: {error}")),
    }
}

/// Parses a number of seconds, or a duration with a unit.
fn parse_duration(text: &str) -> Option<Duration> {
    let parsed = match whole_number(text) {
        Some(seconds) => Duration::from_secs(seconds.into()),
        None => duration(text)?,
    };
    (parsed.as_secs() <= u32::MAX.into()).then_some(parsed)
}

fn parse_timeout(text: &str) -> Option<Duration> {
    parse_duration(text).filter(|timeout| !timeout.is_zero())
}

fn parse_log_level(text: &str) -> Option<u32> {
    whole_number(text).filter(|level| *level <= MAX_LOG_LEVEL)
}

fn parse_path(text: &str) -> Option<String> {
    Some(text.replace('\\', "/"))
}

fn read_profile(name: &str, service: Element<'_, '_>) -> Result<Profile, ProfileError> {
    service.checked_children(SERVICE_TAGS)?;
    if name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
        let problem = format!("a name has up to {MAX_NAME_BYTES} bytes, on one line");
        return Err(service.error(problem));
    }
    let target = service.required_child("Target")?;
    let mut utils = Vec::new();
    for plugin in service.children_with_tag("Plugin") {
        for util in plugin.checked_children(&["Util"])? {
            utils.push(read_util(util)?);
        }
    }
    let log_file = service.parse_child("LogFile", "a file", parse_path)?;
    let default_log_level = if log_file.is_some() { 1 } else { 0 };
    let service_type = service
        .parse_child("Type", "SEND, RECV or RPRQ", ServiceType::from_name)?
        .ok_or_else(|| service.error("it needs <Type>"))?;
    let params = service.params()?;
    let mut arguments = Vec::new();
    for argument in service.children_with_tag("Arg") {
        arguments.push(argument.text()?);
    }
    let expected_timeout = "seconds, or a duration such as 500ms";
    let timeout = service.parse_child("Timeout", expected_timeout, parse_timeout)?;
    let reload_after_calls = service
        .parse_child("ReCache_Invocations", "a whole number", whole_number)?
        .filter(|calls| *calls != NEVER_RELOAD);
    let reload_after = service.parse_child("ReCache_Seconds", "a whole number", parse_duration)?;
    let log_level = service.parse_child("LogLevel", "0 to 4", parse_log_level)?;
    Ok(Profile {
        name: name.into(),
        service_type,
        target_line: target.line(),
        target: target.text()?,
        params,
        arguments,
        timeout,
        reload_after_calls,
        reload_after,
        log_level: log_level.unwrap_or(default_log_level),
        log_file,
        utils,
        xml: service.xml().into(),
    })
}

fn read_util(util: Element<'_, '_>) -> Result<Util, ProfileError> {
    let mut methods = Vec::new();
    for child in util.checked_children(UTIL_TAGS)? {
        let Ok(hook) = child.base_tag().parse::<Hook>() else {
            continue;
        };
        for method in child.checked_children(&["Method"])? {
            let name = method.text()?;
            if !name.is_empty() {
                let line = method.line();
                methods.push(Method { hook, line, name });
            }
        }
    }
    if methods.is_empty() {
        return Err(util.error(
            "it would never run; \
             give it a hook such as <PreSend><Method>execute</Method></PreSend>",
        ));
    }
    Ok(Util {
        line: util.line(),
        name: util.required_child("UtilName")?.text()?,
        params: util.params()?,
        methods,
    })
}
