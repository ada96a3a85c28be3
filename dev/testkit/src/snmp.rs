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
    /// It takes the community `public`, and whatever `config` adds.
    pub fn start(config: &str) -> Self {
        let (address, folder, mut server) = (
            format!("127.0.0.1:{}", free_port()),
            scratch(),
            command("snmptrapd"),
        );
        std::fs::write(
            folder.path().join("trapd.conf"),
            format!("authCommunity log public\n{config}\n"),
        )
        .unwrap();
        server.args([
            "-f",
            "-n",
            "-C",
            "-c",
            "trapd.conf",
            "-m",
            "",
            "-On",
            "-Oa",
            "-Le",
            "-F",
            "SEEN %P %v\\n",
            &format!("udp:{address}"),
        ]);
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

    /// One line for each notification: its type, version and user or community, then its bindings.
    pub fn seen(&self) -> Vec<String> {
        self.process
            .log()
            .lines()
            .filter_map(|line| line.strip_prefix("SEEN "))
            .map(String::from)
            .collect()
    }
}
