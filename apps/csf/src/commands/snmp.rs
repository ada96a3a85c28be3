//! `csf snmp`: prints what is needed to set up a receiver of CSF's traps.

use super::{Call, Exit, exit};
use serde_json::json;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print the MIB module for snmp.oid_root
    Mib,
    /// Print this machine's engine id, which a receiver of v3 traps must know
    EngineId,
}

pub(crate) fn run(call: &Call, command: Command) -> Exit {
    let settings = call.settings()?;
    match command {
        Command::Mib => {
            let mib = csf_notification::internal::snmp_mib(&settings)?;
            call.output.document(&json!({"mib": mib}), &mib)?;
            exit(true)
        }
        Command::EngineId => {
            let id = csf_notification::internal::snmp_engine_id(&settings)?;
            call.done(&json!({"engine_id": id}), [id.clone()])
        }
    }
}
