//! A Postfix of its own, which queues mail and delivers none.

use crate::programs::{as_root, command};
use crate::{Process, free_port, run, scratch};
use std::os::unix::fs::PermissionsExt;
use tempfile::TempDir;

/// Postfix applies its restrictions only under its master process, which must be root.
pub struct Postfix {
    pub port: u16,
    master: Process,
    folder: TempDir,
}

impl Postfix {
    /// Starts the server. `settings` are further lines of `main.cf`.
    pub fn start(settings: &str) -> Self {
        let port = free_port();
        let folder = scratch();
        let path = folder.path();
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
        std::fs::create_dir(path.join("queue")).unwrap();
        let main = format!(
            "compatibility_level = 3.6\nmyhostname = relay.example.com\n\
             queue_directory = {0}/queue\ndata_directory = {0}/data\n\
             inet_interfaces = 127.0.0.1\ninet_protocols = ipv4\nmynetworks = 127.0.0.0/8\n\
             smtpd_peername_lookup = no\nalias_maps =\nin_flow_delay = 0\n{settings}\n",
            path.display()
        );
        // With no queue manager, no mail leaves the queue.
        let services = format!(
            "127.0.0.1:{port} inet n - n - - smtpd\ncleanup unix n - n - 0 cleanup\n\
             rewrite unix - - n - - trivial-rewrite\nproxymap unix - - n - - proxymap\n"
        );
        for (name, content) in [("main.cf", main), ("master.cf", services)] {
            // Postfix waits while a file is very new, since it might still be being written.
            std::fs::write(path.join(name), content).unwrap();
            let file = std::fs::File::open(path.join(name)).unwrap();
            file.set_modified(std::time::UNIX_EPOCH).unwrap();
        }
        run(
            as_root(command("postfix").get_program())
                .arg("-c")
                .arg(path)
                .arg("check"),
            "",
        );
        let daemons = run(command("postconf").args(["-dh", "daemon_directory"]), "");
        let mut master = as_root(format!("{}/master", daemons.trim()));
        let master = Process::serve(master.arg("-c").arg(path), &path.join("log"), port);
        Self {
            port,
            master,
            folder,
        }
    }
}

impl Drop for Postfix {
    fn drop(&mut self) {
        // Only on this signal does the master end its children.
        let id = self.master.id().to_string();
        let _ = as_root("sh").args(["-c", "kill $0", &id]).status();
        self.master.wait_up_to(std::time::Duration::from_secs(5));
        let _ = as_root("rm").arg("-r").arg(self.folder.path()).status();
    }
}
