use crate::ParameterKind;
use csf_core::{ErrorKind, Fault};
use csf_data_access::DataAccessError;
use std::path::PathBuf;

/// Why a profile or a value cannot be read or stored. No message quotes a password.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum ParameterizationError {
    #[error("there is no {kind} {key}")]
    #[non_exhaustive]
    NotFound { kind: ParameterKind, key: String },
    #[error("{kind} {key}, column {column}: {problem}")]
    #[non_exhaustive]
    BadRow {
        kind: ParameterKind,
        key: String,
        column: String,
        problem: String,
    },
    #[error("cannot use the key file {}: {problem}", path.display())]
    #[non_exhaustive]
    KeyFile { path: PathBuf, problem: String },
    #[error(
        "a sealed password needs {needed} characters and its column holds {longest}; \
         widen it first: {statement}"
    )]
    #[non_exhaustive]
    ColumnTooNarrow {
        needed: usize,
        longest: usize,
        statement: String,
    },
    #[error("{problem}")]
    #[non_exhaustive]
    Unavailable { problem: String },
    #[error("{file}, line {line}")]
    #[non_exhaustive]
    InFile {
        file: String,
        line: usize,
        source: Box<Self>,
    },
    #[error(transparent)]
    DataAccess(#[from] DataAccessError),
}

// The message codes under which `Event::from_error` reports these errors.
const RUNTIME_ERROR_CODE: u32 = 3;
const WRONG_DATA_TYPE_CODE: u32 = 10;

impl Fault for ParameterizationError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::NotFound { .. } => ErrorKind::NotFound,
            Self::BadRow { .. } | Self::KeyFile { .. } | Self::ColumnTooNarrow { .. } => {
                ErrorKind::Configuration
            }
            Self::Unavailable { .. } => ErrorKind::Unavailable,
            Self::InFile { .. } => ErrorKind::InvalidInput,
            Self::DataAccess(error) => error.kind(),
        }
    }

    fn message_code(&self) -> u32 {
        match self {
            Self::BadRow { .. } => WRONG_DATA_TYPE_CODE,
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
