//! `csf config`: shows the settings, or converts those of the Java framework.

use super::{Call, Exit, exit};
use crate::output::note;
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print the settings in force, with secrets masked
    Show,
    /// Print an arch.properties of the Java framework as arch.toml
    Convert {
        /// The properties file
        file: PathBuf,
    },
}

pub(crate) fn run(call: &Call, command: Command) -> Exit {
    match command {
        Command::Show => {
            let settings = call.settings()?;
            call.output.document(&settings, &settings.to_toml())?;
        }
        Command::Convert { file } => {
            let conversion = csf_core::internal::convert_properties(&file)?;
            for warning in &conversion.warnings {
                note(&format!("warning: {warning}"));
            }
            let value = json!({"toml": conversion.toml, "warnings": conversion.warnings});
            call.output.document(&value, &conversion.toml)?;
        }
    }
    exit(true)
}
