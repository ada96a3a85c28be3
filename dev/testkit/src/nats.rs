//! NATS servers and clusters, and a minimal client.

use crate::programs::{command, tool};
use crate::{Process, SmallDisk, free_port, scratch, wait_for};
use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;
use tempfile::TempDir;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum NatsVersion {
    /// The version in the system's package, which on Debian 12 is 2.9.
    Packaged,
    /// The recent version that `cargo xtask test` installs.
    Current,
}

/// A server with JetStream. It keeps its port and its store across restarts.
pub struct Nats {
    pub port: u16,
    version: NatsVersion,
    syncs_always: bool,
    /// The configuration that makes the server a cluster node. Empty for a single server.
    cluster_config: String,
    /// The storage limit in bytes of a cluster's one account, from the next start on. It counts
    /// every replica.
    pub account_limit: Option<u64>,
    process: Option<Process>,
    /// Holds the store, if the server has a disk of its own.
    pub disk: Option<SmallDisk>,
    folder: TempDir,
}

impl Nats {
    /// The storage limit with which a cluster's account starts.
    pub const DEFAULT_ACCOUNT_LIMIT: u64 = 8 << 30;

    /// Starts a server. A current one gets `sync_interval: always`, which the delivery guarantee
    /// needs. A packaged one does not support that setting.
    pub fn start(version: NatsVersion) -> Self {
        Self::with(version, version == NatsVersion::Current, "")
    }

    pub fn with(version: NatsVersion, syncs_always: bool, more_config: &str) -> Self {
        Self::on_disk(None, version, syncs_always, more_config)
    }

    /// Starts a server. `limits` goes into the `jetstream` block.
    pub fn with_limits(version: NatsVersion, limits: &str, more_config: &str) -> Self {
        let mut server = Self::stopped(None, version, false);
        server.configure(limits, more_config);
        server.start_again();
        server
    }

    pub fn on_disk(
        disk: Option<SmallDisk>,
        version: NatsVersion,
        syncs_always: bool,
        more_config: &str,
    ) -> Self {
        let mut server = Self::stopped(disk, version, syncs_always);
        server.configure("", more_config);
        server.start_again();
        server
    }

    fn stopped(disk: Option<SmallDisk>, version: NatsVersion, syncs_always: bool) -> Self {
        let folder = scratch();
        if let Some(disk) = &disk {
            std::os::unix::fs::symlink(disk.root(), folder.path().join("store")).unwrap();
        }
        Self {
            port: free_port(),
            version,
            syncs_always,
            cluster_config: String::new(),
            account_limit: None,
            process: None,
            disk,
            folder,
        }
    }

    /// Writes the configuration for the next start. `limits` goes into the `jetstream` block.
    pub fn configure(&self, limits: &str, more_config: &str) {
        let sync = if self.syncs_always {
            "sync_interval: always"
        } else {
            ""
        };
        let port = self.port;
        let jetstream = format!("jetstream {{\nstore_dir: store\n{sync}\n{limits}\n}}");
        let config = format!(
            "listen: 127.0.0.1:{port}\n{jetstream}\n{}\n{}\n{more_config}\n",
            self.cluster_config,
            self.account_config()
        );
        std::fs::write(self.folder.path().join("nats.conf"), config).unwrap();
    }

    /// A cluster's clients are in an account of their own, since the default one takes no limits.
    fn account_config(&self) -> String {
        if self.cluster_config.is_empty() {
            return String::new();
        }
        let limit = self.account_limit.map_or(-1, u64::cast_signed);
        format!(
            "accounts {{ CSF {{ users: [{{user: csf}}], jetstream {{ max_file: {limit} }} }} }}\n\
             no_auth_user: csf"
        )
    }

    /// Stops the server cleanly, and starts it with another configuration.
    pub fn restart_with(&mut self, limits: &str, more_config: &str) {
        self.stop();
        self.configure(limits, more_config);
        self.start_again();
    }

    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    /// Starts three current servers named `n0`, `n1` and `n2`.
    pub fn cluster() -> Vec<Self> {
        Self::cluster_on(|| None)
    }

    pub fn cluster_on(disk: impl Fn() -> Option<SmallDisk>) -> Vec<Self> {
        let ports: [u16; 3] = std::array::from_fn(|_| free_port());
        let routes = ports
            .map(|port| format!("nats://127.0.0.1:{port}"))
            .join(", ");
        let mut nodes = Vec::new();
        for (number, port) in ports.into_iter().enumerate() {
            let cluster_config = format!(
                "server_name: n{number}\n\
                 cluster {{\nname: test\nlisten: 127.0.0.1:{port}\nroutes: [{routes}]\n}}"
            );
            let mut node = Self::stopped(disk(), NatsVersion::Current, true);
            node.cluster_config = cluster_config;
            node.account_limit = Some(Self::DEFAULT_ACCOUNT_LIMIT);
            node.configure("", "");
            node.start_again();
            nodes.push(node);
        }
        wait_for("the cluster to elect a leader", || {
            let response = nodes[0].api("STREAM.NAMES", "{}");
            response.is_some_and(|response| response.get("error").is_none())
        });
        nodes
    }

    pub fn start_again(&mut self) {
        let mut server = if self.version == NatsVersion::Current {
            tool("nats-server")
        } else {
            command("nats-server")
        };
        server
            .args(["-c", "nats.conf"])
            .current_dir(self.folder.path());
        let log = self.folder.path().join("log");
        self.process = Some(Process::serve(&mut server, &log, self.port));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Stops the server cleanly, so that it writes out its state.
    pub fn stop(&mut self) {
        let mut process = self.process.take().unwrap();
        process.signal("INT");
        process.wait();
    }

    /// Returns true if the server is older than 2.10, which introduced `sync_interval`. The
    /// packaged version differs between systems.
    pub fn cannot_sync_always(&self) -> bool {
        let log = self.process.as_ref().unwrap().log();
        log.lines()
            .any(|line| line.contains("Version:") && line.contains(" 2.9."))
    }

    pub fn store(&self) -> std::path::PathBuf {
        self.folder.path().join("store/jetstream")
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    /// Sends a request to the JetStream API. Returns `None` if nothing answers.
    pub fn api(&self, request: &str, body: &str) -> Option<Value> {
        NatsClient::connect(self.port)?.request(&format!("$JS.API.{request}"), body.as_bytes())
    }
}

/// A minimal NATS client, which shares no code with the one that CSF uses.
pub struct NatsClient {
    connection: BufReader<TcpStream>,
    /// The subject on which replies arrive.
    inbox: String,
}

impl NatsClient {
    pub fn connect(port: u16) -> Option<Self> {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
        stream.set_read_timeout(Some(Duration::from_secs(3))).ok()?;
        let inbox = format!("_INBOX.{}", stream.local_addr().ok()?.port());
        // Both lines go in one write, because a server that requires a login closes the connection
        // after the first line.
        let handshake = format!("CONNECT {{\"verbose\":false}}\r\nSUB {inbox} 1\r\n");
        stream.write_all(handshake.as_bytes()).ok()?;
        Some(Self {
            connection: BufReader::new(stream),
            inbox,
        })
    }

    /// Sends a request, and returns its JSON reply. Returns `None` if no such reply arrives.
    pub fn request(&mut self, subject: &str, body: &[u8]) -> Option<Value> {
        let head = format!("PUB {subject} {} {}\r\n", self.inbox, body.len());
        let message = [head.as_bytes(), body, b"\r\n"].concat();
        self.connection.get_mut().write_all(&message).ok()?;

        let mut lines = self.connection.by_ref().lines().map_while(Result::ok);
        let reply_head = lines.find(|line| line.starts_with("MSG "))?;
        let length = reply_head.rsplit(' ').next()?.parse().ok()?;
        let mut reply = vec![0; length];
        self.connection.read_exact(&mut reply).ok()?;
        serde_json::from_slice(&reply).ok()
    }
}
