//! Converting the Java framework's `arch.properties` to `arch.toml`.

mod names;
mod reader;

use super::{Settings, SettingsError};
use names::{DATASOURCES, TABLES, TEXT_SETTINGS};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use toml::{Table, Value};

/// An `arch.properties` file as `arch.toml`.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Conversion {
    /// The text of the new file.
    pub toml: String,
    /// What could not be carried over.
    pub warnings: Vec<String>,
}

/// Converts a properties file. A property that has no equivalent gives a warning.
///
/// # Errors
///
/// Returns [`SettingsError::Read`] if the file cannot be read, [`SettingsError::Syntax`] if a line
/// does not parse or has a path with single backslashes, and [`SettingsError::Invalid`] if a value
/// cannot be used.
pub fn convert_properties(file: &Path) -> Result<Conversion, SettingsError> {
    let mut warnings = Vec::new();
    let mut converter = Converter {
        properties: reader::read(file, &mut warnings)?,
        settings: Table::new(),
        warnings,
    };
    for (property, key) in TEXT_SETTINGS {
        if let Some(value) = converter.take(property) {
            converter.set(key, value);
        }
    }
    converter.convert_datasources();
    converter.convert_queues()?;
    converter.convert_smtp()?;
    converter.convert_fallback_mail();
    converter.convert_table_names();
    converter.warn_of_unused_properties();
    let toml = converter.settings.to_string();
    // Loading the result validates it.
    Settings::from_toml(&toml, ".")?;
    Ok(Conversion {
        toml,
        warnings: converter.warnings,
    })
}

struct Converter {
    /// The properties that are not converted yet, by upper-case name.
    properties: BTreeMap<String, String>,
    settings: Table,
    warnings: Vec<String>,
}

impl Converter {
    fn take(&mut self, property: &str) -> Option<String> {
        self.properties
            .remove(property)
            .map(|value| value.trim().to_owned())
            .filter(|value| !value.is_empty())
    }

    fn take_number(&mut self, property: &str) -> Result<Option<u16>, SettingsError> {
        let Some(value) = self.take(property) else {
            return Ok(None);
        };
        match value.parse() {
            Ok(number) if number > 0 => Ok(Some(number)),
            _ => {
                let problem = format!("{value:?} is not a number from 1 to 65535");
                Err(SettingsError::invalid(property, problem))
            }
        }
    }

    fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.set_at(&key.split('.').collect::<Vec<_>>(), value.into());
    }

    fn set_at(&mut self, path: &[&str], value: Value) {
        let Some((key, sections)) = path.split_last() else {
            return;
        };
        let section = sections
            .iter()
            .try_fold(&mut self.settings, |table, section| {
                table
                    .entry(*section)
                    .or_insert_with(|| Table::new().into())
                    .as_table_mut()
            });
        if let Some(section) = section {
            section.insert((*key).into(), value);
        }
    }

    fn convert_datasources(&mut self) {
        let mut names = BTreeSet::new();
        for (property, key) in DATASOURCES {
            if let Some(name) = self.take(property).map(|name| name.to_lowercase()) {
                self.set(key, name.as_str());
                names.insert(name);
            }
        }
        for name in names {
            self.set_at(
                &["datasources", &name, "url"],
                "sqlite://data/arch.db".into(),
            );
            self.warnings.push(format!(
                "the properties do not say where {name} is: set datasources.{name}.url"
            ));
        }
    }

    /// Builds a URL from two properties. Returns `None` if neither is given.
    fn take_url(
        &mut self,
        scheme: &str,
        host_property: &str,
        port_property: &str,
        default_port: u16,
    ) -> Result<Option<String>, SettingsError> {
        let host = self.take(host_property);
        let port = self.take_number(port_property)?;
        if host.is_none() && port.is_none() {
            return Ok(None);
        }
        let host = host.as_deref().unwrap_or("localhost");
        let port = port.unwrap_or(default_port);
        Ok(Some(format!("{scheme}://{host}:{port}")))
    }

    fn convert_queues(&mut self) -> Result<(), SettingsError> {
        let message_url = self.take_url("nats", "MH_HOST_NAME", "MH_PORT_NUMBER", 4222)?;
        let notification_url =
            self.take_url("nats", "NOTIF_HOST_NAME", "NOTIF_PORT_NUMBER", 4222)?;
        if notification_url != message_url
            && let Some(url) = notification_url
        {
            self.set("queue.notification_url", url);
        }
        if let Some(url) = message_url {
            let warning = format!("the broker at {url} must now be a NATS server with JetStream");
            self.warnings.push(warning);
            self.set("queue.url", url);
        }
        let message_timeout = self.take_number("MH_RECEIVER_TIMEOUT")?;
        let notification_timeout = self.take_number("NOTIF_RECEIVER_TIMEOUT")?;
        if let Some(seconds) = message_timeout.or(notification_timeout) {
            self.set("queue.receive_timeout", format!("{seconds}s"));
            if notification_timeout.is_some_and(|other| other != seconds) {
                let warning =
                    "NOTIF_RECEIVER_TIMEOUT is not carried over: both queues share one time-out";
                self.warnings.push(warning.into());
            }
        }
        Ok(())
    }

    fn convert_smtp(&mut self) -> Result<(), SettingsError> {
        if let Some(url) = self.take_url("smtp", "MAIL.SMTP.HOST", "MAIL.SMTP.PORT", 25)? {
            self.set("smtp.url", url);
        }
        Ok(())
    }

    fn convert_fallback_mail(&mut self) {
        let numbers = self
            .properties
            .keys()
            .filter_map(|name| name.strip_prefix("NOTIF_EMAIL_DEF_TO_ADDRESS"));
        let mut numbers: Vec<String> = numbers.map(String::from).collect();
        numbers.sort_by_key(|number| number.parse::<u32>().ok());
        let mut to = Vec::new();
        for number in numbers {
            let name = self.take(&format!("NOTIF_EMAIL_DEF_TO_NAME{number}"));
            if let Some(address) = self.take(&format!("NOTIF_EMAIL_DEF_TO_ADDRESS{number}")) {
                match name {
                    Some(name) => to.push(format!("{name} <{address}>")),
                    None => to.push(address),
                }
            }
        }
        let from = self.take("NOTIF_EMAIL_DEF_FROM_ADDRESS");
        let subject = self.take("NOTIF_EMAIL_DEF_SUBJECT");
        match (from, subject) {
            (Some(from), subject) if !to.is_empty() => {
                self.set("notification.fallback_mail.from", from);
                self.set(
                    "notification.fallback_mail.subject",
                    subject.unwrap_or_default(),
                );
                self.set("notification.fallback_mail.to", to);
            }
            (None, None) if to.is_empty() => {}
            _ => self.warnings.push(
                "NOTIF_EMAIL_DEF_* is not carried over: it lacks a sender or a recipient".into(),
            ),
        }
    }

    fn convert_table_names(&mut self) {
        for properties in TABLES {
            let table = properties.table.name();
            if let Some(name) = self.take(properties.name)
                && !name.eq_ignore_ascii_case(table)
            {
                self.set(&format!("tables.{table}.name"), name);
            }
            for (property, column) in properties.columns.iter().zip(properties.table.columns()) {
                if let Some(name) = self.take(property)
                    && !name.eq_ignore_ascii_case(column)
                {
                    self.set(&format!("tables.{table}.columns.{column}"), name);
                }
            }
        }
    }

    fn warn_of_unused_properties(&mut self) {
        for property in self.properties.keys() {
            let warning = if property == "FILE_CONTEXT" {
                "is not carried over: give each database a url under [datasources]"
            } else {
                "has no use and is not carried over"
            };
            self.warnings.push(format!("{property} {warning}"));
        }
    }
}
