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
            conversion
                .warnings
                .iter()
                .for_each(|warning| note(&format!("warning: {warning}")));
            call.output.document(
                &json!({"toml": conversion.toml, "warnings": conversion.warnings}),
                &conversion.toml,
            )?;
        }
    }
    exit(true)
}
