use crate::programs::{command, tool};
use crate::{Process, SmallDisk, free_port, scratch, wait_for};
use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;
use tempfile::TempDir;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum NatsVersion {
    /// The system's, which on Debian 12 is 2.9.
    Packaged,
    Current,
}

/// A server with JetStream. Started again, it keeps its port and its store.
pub struct Nats {
    pub port: u16,
    version: NatsVersion,
    syncs_always: bool,
    /// What makes it a node of a cluster, if it is one.
    cluster_config: String,
    process: Option<Process>,
    /// Holds the store, if the server has a disk of its own.
    pub disk: Option<SmallDisk>,
    folder: TempDir,
}

impl Nats {
    /// A current server syncs always, as the promise needs; a packaged one cannot.
    pub fn start(version: NatsVersion) -> Self {
        Self::with(version, version == NatsVersion::Current, "")
    }

    pub fn with(version: NatsVersion, syncs_always: bool, more_config: &str) -> Self {
        Self::on_disk(None, version, syncs_always, more_config)
    }

    /// `limits` goes into the `jetstream` block.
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
            "listen: 127.0.0.1:{port}\n{jetstream}\n{}\n{more_config}\n",
            self.cluster_config
        );
        std::fs::write(self.folder.path().join("nats.conf"), config).unwrap();
    }

    /// Stops it cleanly, and starts it with another configuration.
    pub fn restart_with(&mut self, limits: &str, more_config: &str) {
        self.stop();
        self.configure(limits, more_config);
        self.start_again();
    }

    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    /// Three current servers named `n0`, `n1` and `n2`.
    pub fn cluster() -> Vec<Self> {
        Self::cluster_on(|| None)
    }

    pub fn cluster_on(disk: impl Fn() -> Option<SmallDisk>) -> Vec<Self> {
        let ports = [(); 3].map(|()| free_port());
        let routes = ports
            .map(|port| format!("nats://127.0.0.1:{port}"))
            .join(", ");
        let node = |(number, port)| {
            let cluster = format!(
                "server_name: n{number}\ncluster {{\nname: test\nlisten: 127.0.0.1:{port}\nroutes: [{routes}]\n}}"
            );
            let mut node = Self::on_disk(disk(), NatsVersion::Current, true, &cluster);
            node.cluster_config = cluster;
            node
        };
        let nodes: Vec<_> = ports.into_iter().enumerate().map(node).collect();
        wait_for("the cluster to elect", || {
            nodes[0]
                .api("STREAM.NAMES", "{}")
                .is_some_and(|answer| answer.get("error").is_none())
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
        self.process = Some(Process::serve(
            &mut server,
            &self.folder.path().join("log"),
            self.port,
        ));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Lets it write out its state first.
    pub fn stop(&mut self) {
        let mut process = self.process.take().unwrap();
        process.signal("INT");
        process.wait();
    }

    /// Whether it is from before 2.10, which brought `sync_interval`. That depends on the system's
    /// package.
    pub fn cannot_sync_always(&self) -> bool {
        self.process
            .as_ref()
            .unwrap()
            .log()
            .lines()
            .any(|line| line.contains("Version:") && line.contains(" 2.9."))
    }

    pub fn store(&self) -> std::path::PathBuf {
        self.folder.path().join("store/jetstream")
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    /// A request to the JetStream API; `None` if nothing answers.
    pub fn api(&self, request: &str, body: &str) -> Option<Value> {
        NatsClient::connect(self.port)?.request(&format!("$JS.API.{request}"), body.as_bytes())
    }
}

/// The plainest client there can be, which shares nothing with the product's.
pub struct NatsClient(BufReader<TcpStream>);

impl NatsClient {
    pub fn connect(port: u16) -> Option<Self> {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
        stream.set_read_timeout(Some(Duration::from_secs(3))).ok()?;
        let inbox = stream.local_addr().ok()?.port();
        // In one write, since a server that wants a login hangs up after the first line.
        stream
            .write_all(
                format!("CONNECT {{\"verbose\":false}}\r\nSUB _INBOX.{inbox} 1\r\n").as_bytes(),
            )
            .ok()?;
        Some(Self(BufReader::new(stream)))
    }

    pub fn request(&mut self, subject: &str, body: &[u8]) -> Option<Value> {
        let inbox = self.0.get_ref().local_addr().ok()?.port();
        let head = format!("PUB {subject} _INBOX.{inbox} {}\r\n", body.len());
        self.0
            .get_mut()
            .write_all(&[head.as_bytes(), body, b"\r\n"].concat())
            .ok()?;
        let line = self
            .0
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .find(|line| line.starts_with("MSG "))?;
        let mut answer = vec![0; line.rsplit(' ').next()?.parse().ok()?];
        self.0.read_exact(&mut answer).ok()?;
        serde_json::from_slice(&answer).ok()
    }
}
