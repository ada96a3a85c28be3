//! Which Java property corresponds to which setting.

use crate::tables::{self, TableSpec};

/// Each property whose text is copied as it is, with the key of its setting.
pub(super) const TEXT_SETTINGS: &[(&str, &str)] = &[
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

/// Each property that names a datasource, with the key of its setting.
pub(super) const DATASOURCES: &[(&str, &str)] = &[
    ("MH_DB", "message_handling.datasource"),
    ("NOTIF_FW_DB", "notification.datasource"),
    ("CODEDECODE_DATASOURCE_NAME", "codedecode.datasource"),
    ("PARAM_DATABASE_NAME", "parameterization.datasource"),
];

/// The properties that rename one framework table.
pub(super) struct TableProperties {
    pub(super) table: &'static TableSpec,
    /// The property that holds the table's name.
    pub(super) name: &'static str,
    /// The properties that hold the names of its columns, in their default order.
    pub(super) columns: &'static [&'static str],
}

pub(super) const TABLES: &[TableProperties] = &[
    TableProperties {
        table: &tables::LEVELS,
        name: "MH_LOG_LEVEL_TABLE",
        columns: &[
            "MH_SEVERITY_COLUMN",
            "MH_CLSTYPE_COLUMN",
            "MH_LOG_FLAG_COLUMN",
        ],
    },
    TableProperties {
        table: &tables::TEMPLATES,
        name: "MH_MSGCODE_TABLE",
        columns: &["MH_MSGCODE_MSGCODE_COLUMN", "MH_MSG_COLUMN"],
    },
    TableProperties {
        table: &tables::CLASSES,
        name: "MH_CLSTYPE_CODE_TABLE",
        columns: &["MH_CLSTYPE_CLSTYPECODE_COLUMN", "MH_CLSTYPE_CLSTYPE_COLUMN"],
    },
    TableProperties {
        table: &tables::SEVERITIES,
        name: "MH_SEVERITY_CODE_TABLE",
        columns: &["MH_SEVERITY_SEVCODE_COLUMN", "MH_SEVERITY_SEVERITY_COLUMN"],
    },
    TableProperties {
        table: &tables::ROUTES,
        name: "MH_DIST_TRANS_CODE_TABLE",
        columns: &[
            "MH_DIST_MSGCODE_COLUMN",
            "MH_DIST_SEVERITY_COLUMN",
            "MH_DIST_DISTCODE_COLUMN",
            "MH_DIST_TRANSCODE_COLUMN",
        ],
    },
    TableProperties {
        table: &tables::TRANSPORTS,
        name: "NOTIF_TRANS_CODE_TABLE",
        columns: &["NOTIF_TRANS_INT_COLUMN", "NOTIF_TRANS_CODE_COLUMN"],
    },
    TableProperties {
        table: &tables::DISTRIBUTIONS,
        name: "NOTIF_DISTR_CODE_TABLE",
        columns: &["NOTIF_DISTR_INT_COLUMN", "NOTIF_DISTR_CODE_COLUMN"],
    },
    TableProperties {
        table: &tables::MATRIX,
        name: "NOTIF_DISTR_MATRIX_TABLE",
        columns: &[
            "NOTIF_MATRIX_TRANS_COLUMN",
            "NOTIF_MATRIX_DISTR_COLUMN",
            "NOTIF_MATRIX_DESTINATION",
        ],
    },
    TableProperties {
        table: &tables::DATABASES,
        name: "NOTIF_DATABASES_TABLE",
        columns: &[
            "NOTIF_DB_DESTINATION",
            "NOTIF_DB_NAME",
            "NOTIF_DB_TABLE",
            "NOTIF_DB_COLUMN",
        ],
    },
    TableProperties {
        table: &tables::MAIL_GROUPS,
        name: "NOTIF_EMAIL_INFO_TABLE",
        columns: &[
            "NOTIF_EMAIL_INFO_GROUP_NAME",
            "NOTIF_EMAIL_INFO_FROM_ADDRESS",
            "NOTIF_EMAIL_INFO_FROM_NAME",
            "NOTIF_EMAIL_INFO_SUBJECT",
        ],
    },
    TableProperties {
        table: &tables::MAIL_MEMBERS,
        name: "NOTIF_EMAIL_TABLE",
        columns: &[
            "NOTIF_EMAIL_GROUP_NAME",
            "NOTIF_EMAIL_TO_ADDRESS",
            "NOTIF_EMAIL_TO_NAME",
        ],
    },
];
