//! A third-party receiver of SNMP traps and informs.

use crate::programs::command;
use crate::{Process, free_port, scratch, wait_for};
use tempfile::TempDir;

/// Net-SNMP's `snmptrapd`.
pub struct TrapReceiver {
    pub address: String,
    process: Process,
    _folder: TempDir,
}

impl TrapReceiver {
    /// Starts a receiver that accepts the community `public`. `config` adds lines to its
    /// configuration file.
    pub fn start(config: &str) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let folder = scratch();
        let config = format!("authCommunity log public\n{config}\n");
        std::fs::write(folder.path().join("trapd.conf"), config).unwrap();
        let mut server = command("snmptrapd");
        // Stay in the foreground, look up no host names, and read only this configuration file.
        server.args(["-f", "-n", "-C", "-c", "trapd.conf"]);
        // Load no MIBs, and print OIDs as numbers and strings as text.
        server.args(["-m", "", "-On", "-Oa"]);
        // Log one line for each notification to standard error.
        server.args(["-Le", "-F", "SEEN %P %v\\n"]);
        server.arg(format!("udp:{address}"));
        server
            .current_dir(folder.path())
            .env("SNMP_PERSISTENT_DIR", folder.path());
        let process = Process::start(&mut server, &folder.path().join("log"));
        wait_for("snmptrapd", || process.log().contains("NET-SNMP"));
        Self {
            address,
            process,
            _folder: folder,
        }
    }

    /// Returns one line for each notification: its type, version and user or community, then its
    /// bindings.
    pub fn seen(&self) -> Vec<String> {
        self.process
            .log()
            .lines()
            .filter_map(|line| line.strip_prefix("SEEN "))
            .map(String::from)
            .collect()
    }
}
