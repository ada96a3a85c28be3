use crate::programs::{command, tool};
use crate::{Process, free_port, scratch, wait_for};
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
    process: Option<Process>,
    folder: TempDir,
}

impl Nats {
    /// A current server syncs always, as the promise needs; a packaged one cannot.
    pub fn start(version: NatsVersion) -> Self {
        Self::with(version, version == NatsVersion::Current, "")
    }

    pub fn with(version: NatsVersion, syncs_always: bool, more_config: &str) -> Self {
        let mut server = Self { port: free_port(), version, process: None, folder: scratch() };
        let (sync, port) = (if syncs_always { "sync_interval: always" } else { "" }, server.port);
        let config = format!("listen: 127.0.0.1:{port}\njetstream {{\nstore_dir: store\n{sync}\n}}\n{more_config}\n");
        std::fs::write(server.folder.path().join("nats.conf"), config).unwrap();
        server.start_again();
        server
    }

    /// Three current servers named `n0`, `n1` and `n2`.
    pub fn cluster() -> Vec<Self> {
        let ports = [(); 3].map(|()| free_port());
        let routes = ports.map(|port| format!("nats://127.0.0.1:{port}")).join(", ");
        let node = |(number, port)| {
            let cluster = format!(
                "server_name: n{number}\ncluster {{\nname: test\nlisten: 127.0.0.1:{port}\nroutes: [{routes}]\n}}"
            );
            Self::with(NatsVersion::Current, true, &cluster)
        };
        let nodes: Vec<_> = ports.into_iter().enumerate().map(node).collect();
        wait_for("the cluster to elect", || {
            nodes[0].api("STREAM.NAMES", "{}").is_some_and(|answer| answer.get("error").is_none())
        });
        nodes
    }

    pub fn start_again(&mut self) {
        let mut server =
            if self.version == NatsVersion::Current { tool("nats-server") } else { command("nats-server") };
        server.args(["-c", "nats.conf"]).current_dir(self.folder.path());
        self.process = Some(Process::serve(&mut server, &self.folder.path().join("log"), self.port));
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

    /// Whether it is from before 2.10, which brought `sync_interval`. That depends on the system's package.
    pub fn cannot_sync_always(&self) -> bool {
        self.process.as_ref().unwrap().log().lines().any(|line| line.contains("Version:") && line.contains(" 2.9."))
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
        stream.write_all(format!("CONNECT {{\"verbose\":false}}\r\nSUB _INBOX.{inbox} 1\r\n").as_bytes()).ok()?;
        Some(Self(BufReader::new(stream)))
    }

    pub fn request(&mut self, subject: &str, body: &[u8]) -> Option<Value> {
        let inbox = self.0.get_ref().local_addr().ok()?.port();
        let head = format!("PUB {subject} _INBOX.{inbox} {}\r\n", body.len());
        self.0.get_mut().write_all(&[head.as_bytes(), body, b"\r\n"].concat()).ok()?;
        let line = self.0.by_ref().lines().map_while(Result::ok).find(|line| line.starts_with("MSG "))?;
        let mut answer = vec![0; line.rsplit(' ').next()?.parse().ok()?];
        self.0.read_exact(&mut answer).ok()?;
        serde_json::from_slice(&answer).ok()
    }
}
