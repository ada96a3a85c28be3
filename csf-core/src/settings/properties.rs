//! The Java framework's `arch.properties`, as `arch.toml`.

use super::{Settings, SettingsError, load};
use crate::tables;
use crate::tables::TableSpec;
use java_properties::{LineContent, PropertiesIter};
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

const PLAIN: &[(&str, &str)] = &[
    ("MH_EVENT_TOPIC", "message_handling.queue"),
    ("MH_MSG_TOKEN", "message_handling.token"),
    ("NOTIF_QUEUE_NAME", "notification.queue"),
    ("NOTIF_ERROR_LOG_FILE", "notification.error_log"),
    ("NOTIF_BACKUP_FILENAME", "notification.backup_file"),
    ("NOTIF_DEF_LOG_FILE", "notification.default_log"),
    (
        "NOTIF_DB_TRANS_CODE",
        "notification.transport_codes.database",
    ),
    ("NOTIF_FF_TRANS_CODE", "notification.transport_codes.file"),
    ("NOTIF_EM_TRANS_CODE", "notification.transport_codes.mail"),
    ("NOTIF_PG_TRANS_CODE", "notification.transport_codes.pager"),
    ("NOTIF_SNMP_TRANS_CODE", "notification.transport_codes.snmp"),
    ("DATA_ACCESS_LOG", "data_access.log"),
];

const DATASOURCES: &[(&str, &str)] = &[
    ("MH_DB", "message_handling.datasource"),
    ("NOTIF_FW_DB", "notification.datasource"),
    ("CODEDECODE_DATASOURCE_NAME", "codedecode.datasource"),
    ("PARAM_DATABASE_NAME", "parameterization.datasource"),
];

/// The property that names each table, then those that name its columns, in order.
const TABLES: &[(&TableSpec, &str, &[&str])] = &[
    (
        &tables::LEVELS,
        "MH_LOG_LEVEL_TABLE",
        &[
            "MH_SEVERITY_COLUMN",
            "MH_CLSTYPE_COLUMN",
            "MH_LOG_FLAG_COLUMN",
        ],
    ),
    (
        &tables::TEMPLATES,
        "MH_MSGCODE_TABLE",
        &["MH_MSGCODE_MSGCODE_COLUMN", "MH_MSG_COLUMN"],
    ),
    (
        &tables::CLASSES,
        "MH_CLSTYPE_CODE_TABLE",
        &["MH_CLSTYPE_CLSTYPECODE_COLUMN", "MH_CLSTYPE_CLSTYPE_COLUMN"],
    ),
    (
        &tables::SEVERITIES,
        "MH_SEVERITY_CODE_TABLE",
        &["MH_SEVERITY_SEVCODE_COLUMN", "MH_SEVERITY_SEVERITY_COLUMN"],
    ),
    (
        &tables::ROUTES,
        "MH_DIST_TRANS_CODE_TABLE",
        &[
            "MH_DIST_MSGCODE_COLUMN",
            "MH_DIST_SEVERITY_COLUMN",
            "MH_DIST_DISTCODE_COLUMN",
            "MH_DIST_TRANSCODE_COLUMN",
        ],
    ),
    (
        &tables::TRANSPORTS,
        "NOTIF_TRANS_CODE_TABLE",
        &["NOTIF_TRANS_INT_COLUMN", "NOTIF_TRANS_CODE_COLUMN"],
    ),
    (
        &tables::DISTRIBUTIONS,
        "NOTIF_DISTR_CODE_TABLE",
        &["NOTIF_DISTR_INT_COLUMN", "NOTIF_DISTR_CODE_COLUMN"],
    ),
    (
        &tables::MATRIX,
        "NOTIF_DISTR_MATRIX_TABLE",
        &[
            "NOTIF_MATRIX_TRANS_COLUMN",
            "NOTIF_MATRIX_DISTR_COLUMN",
            "NOTIF_MATRIX_DESTINATION",
        ],
    ),
    (
        &tables::DATABASES,
        "NOTIF_DATABASES_TABLE",
        &[
            "NOTIF_DB_DESTINATION",
            "NOTIF_DB_NAME",
            "NOTIF_DB_TABLE",
            "NOTIF_DB_COLUMN",
        ],
    ),
    (
        &tables::MAIL_GROUPS,
        "NOTIF_EMAIL_INFO_TABLE",
        &[
            "NOTIF_EMAIL_INFO_GROUP_NAME",
            "NOTIF_EMAIL_INFO_FROM_ADDRESS",
            "NOTIF_EMAIL_INFO_FROM_NAME",
            "NOTIF_EMAIL_INFO_SUBJECT",
        ],
    ),
    (
        &tables::MAIL_MEMBERS,
        "NOTIF_EMAIL_TABLE",
        &[
            "NOTIF_EMAIL_GROUP_NAME",
            "NOTIF_EMAIL_TO_ADDRESS",
            "NOTIF_EMAIL_TO_NAME",
        ],
    ),
];

/// Converts a properties file. A property with no use is a warning; a value that cannot be read is
/// an error.
pub fn convert_properties(file: &Path) -> Result<Conversion, SettingsError> {
    let mut warnings = Vec::new();
    let mut converter = Converter {
        properties: read(file, &mut warnings)?,
        settings: Table::new(),
        warnings,
    };
    for (property, key) in PLAIN {
        if let Some(value) = converter.take(property) {
            converter.set(key, value);
        }
    }
    converter.datasources();
    converter.servers()?;
    converter.fallback_mail();
    converter.tables();
    let Converter {
        properties,
        settings,
        mut warnings,
    } = converter;
    warnings.extend(properties.keys().map(|property| match property.as_str() {
        "FILE_CONTEXT" => {
            "FILE_CONTEXT is not carried over: give each database a url under [datasources]".into()
        }
        _ => format!("{property} has no use and is not carried over"),
    }));
    let toml = settings.to_string();
    Settings::from_toml(&toml, ".")?;
    Ok(Conversion { toml, warnings })
}

fn read(
    file: &Path,
    warnings: &mut Vec<String>,
) -> Result<BTreeMap<String, String>, SettingsError> {
    let bytes = load::read_bytes(file)?;
    // Java reads UTF-8 where it can, and otherwise Latin-1.
    let text = crate::text::decode_unicode(&bytes).unwrap_or_else(|| {
        warnings.push(
            "the file is not UTF-8 and was read as Latin-1; check the letters outside ASCII".into(),
        );
        encoding_rs::WINDOWS_1252
            .decode_without_bom_handling(&bytes)
            .0
    });
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let syntax = |line, problem| SettingsError::Syntax {
        file: file.display().to_string(),
        line,
        problem,
    };
    if let Some((index, line)) = text
        .lines()
        .enumerate()
        .find(|(_, line)| has_unescaped_path(line))
    {
        let property = line
            .trim_start()
            .split(['=', ':', ' '])
            .next()
            .unwrap_or_default();
        let problem = format!(
            "{property} has single backslashes, which Java drops; write the path with / or \\\\"
        );
        return Err(syntax(index + 1, problem));
    }
    let mut properties = BTreeMap::new();
    for line in PropertiesIter::new_with_encoding(text.as_bytes(), encoding_rs::UTF_8) {
        let line =
            line.map_err(|error| syntax(error.line_number().unwrap_or(0), error.to_string()))?;
        if let LineContent::KVPair(property, value) = line.consume_content() {
            properties.insert(property.to_uppercase(), value);
        }
    }
    Ok(properties)
}

/// Whether a backslash stands before a letter or digit, as in `D:\logs\new`. No property has a use
/// for `\n` or `\t`, so only `\uXXXX` counts as meant.
fn has_unescaped_path(line: &str) -> bool {
    let is_unicode_escape = |rest: &str| {
        rest.strip_prefix('u')
            .and_then(|rest| rest.get(..4))
            .is_some_and(|hex| hex.bytes().all(|b| b.is_ascii_hexdigit()))
    };
    !line.trim_start().starts_with(['#', '!'])
        && line.replace("\\\\", "").split('\\').skip(1).any(|rest| {
            rest.starts_with(|next: char| next.is_alphanumeric() || "_.$".contains(next))
                && !is_unicode_escape(rest)
        })
}

struct Converter {
    /// What is not yet carried over, by upper-case name.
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
        let number = |value: String| {
            let problem = || {
                SettingsError::invalid(
                    property,
                    format!("{value:?} is not a number from 1 to 65535"),
                )
            };
            value
                .parse()
                .ok()
                .filter(|number| *number > 0)
                .ok_or_else(problem)
        };
        self.take(property).map(number).transpose()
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

    fn datasources(&mut self) {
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

    fn url(
        &mut self,
        scheme: &str,
        host: &str,
        port: &str,
        default: u16,
    ) -> Result<Option<String>, SettingsError> {
        let (host, port) = (self.take(host), self.take_number(port)?);
        let is_given = host.is_some() || port.is_some();
        Ok(is_given.then(|| {
            format!(
                "{scheme}://{}:{}",
                host.as_deref().unwrap_or("localhost"),
                port.unwrap_or(default)
            )
        }))
    }

    fn servers(&mut self) -> Result<(), SettingsError> {
        let messages = self.url("nats", "MH_HOST_NAME", "MH_PORT_NUMBER", 4222)?;
        let notifications = self.url("nats", "NOTIF_HOST_NAME", "NOTIF_PORT_NUMBER", 4222)?;
        if let Some(url) = notifications.filter(|url| Some(url) != messages.as_ref()) {
            self.set("queue.notification_url", url);
        }
        if let Some(url) = messages {
            self.warnings.push(format!(
                "the broker at {url} must now be a NATS server with JetStream"
            ));
            self.set("queue.url", url);
        }
        let timeouts = (
            self.take_number("MH_RECEIVER_TIMEOUT")?,
            self.take_number("NOTIF_RECEIVER_TIMEOUT")?,
        );
        if let Some(seconds) = timeouts.0.or(timeouts.1) {
            self.set("queue.receive_timeout", format!("{seconds}s"));
            if timeouts.1.is_some_and(|other| other != seconds) {
                self.warnings.push(
                    "NOTIF_RECEIVER_TIMEOUT is not carried over: both queues share one time-out"
                        .into(),
                );
            }
        }
        if let Some(url) = self.url("smtp", "MAIL.SMTP.HOST", "MAIL.SMTP.PORT", 25)? {
            self.set("smtp.url", url);
        }
        Ok(())
    }

    fn fallback_mail(&mut self) {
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
                to.push(name.map_or_else(|| address.clone(), |name| format!("{name} <{address}>")));
            }
        }
        match (
            self.take("NOTIF_EMAIL_DEF_FROM_ADDRESS"),
            self.take("NOTIF_EMAIL_DEF_SUBJECT"),
        ) {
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

    fn tables(&mut self) {
        for (table, property, columns) in TABLES {
            if let Some(name) = self
                .take(property)
                .filter(|name| !name.eq_ignore_ascii_case(table.name()))
            {
                self.set(&format!("tables.{}.name", table.name()), name);
            }
            for (property, column) in columns.iter().zip(table.columns()) {
                if let Some(name) = self
                    .take(property)
                    .filter(|name| !name.eq_ignore_ascii_case(column))
                {
                    self.set(&format!("tables.{}.columns.{column}", table.name()), name);
                }
            }
        }
    }
}
