use csf_core::{ErrorKind, Fault};
use csf_data_access::DataAccessError;

/// Why a lookup failed. A key that no row has is not an error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum CodeLookupError {
    #[error("code table {table} has no column {column}; it has {known}")]
    #[non_exhaustive]
    NoColumn {
        table: String,
        column: String,
        known: String,
    },
    #[error(
        "the key ({columns}) of {table} is not unique: {count} rows have {key}{others}; \
         ask for all matches, or add a column"
    )]
    #[non_exhaustive]
    NotUnique {
        table: String,
        columns: String,
        key: String,
        count: usize,
        others: String,
    },
    #[error(
        "the key ({columns}) of {table} needs one value for each column, and at least one column"
    )]
    #[non_exhaustive]
    KeyMismatch { table: String, columns: String },
    #[error(
        "{table} holds passwords, and cannot be used as a code table; \
         read it as connection profiles"
    )]
    #[non_exhaustive]
    HoldsSecrets { table: String },
    #[error("a row of {table} does not fit the type: {problem}")]
    #[non_exhaustive]
    WrongType { table: String, problem: String },
    #[error("loading {table} was interrupted")]
    #[non_exhaustive]
    Interrupted { table: String },
    #[error(transparent)]
    DataAccess(#[from] DataAccessError),
}

// The message codes under which `Event::from_error` reports these errors.
const RUNTIME_ERROR_CODE: u32 = 3;
const WRONG_DATA_TYPE_CODE: u32 = 10;

impl Fault for CodeLookupError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::NoColumn { .. } => ErrorKind::NotFound,
            Self::NotUnique { .. } | Self::KeyMismatch { .. } | Self::WrongType { .. } => {
                ErrorKind::InvalidInput
            }
            Self::HoldsSecrets { .. } => ErrorKind::Refused,
            Self::Interrupted { .. } => ErrorKind::Unavailable,
            Self::DataAccess(error) => error.kind(),
        }
    }

    fn message_code(&self) -> u32 {
        match self {
            Self::WrongType { .. } => WRONG_DATA_TYPE_CODE,
            Self::DataAccess(error) => error.message_code(),
            _ => RUNTIME_ERROR_CODE,
        }
    }

    fn message_params(&self) -> Vec<String> {
        if let Self::DataAccess(error) = self {
            error.message_params()
        } else {
            vec![csf_core::describe(self)]
        }
    }
}
