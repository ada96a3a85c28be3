//! The combinations of back ends that the harness runs on.

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Setup {
    /// SQLite, and the embedded queue
    Embedded,
    /// Postgres, and a current NATS server that syncs every write
    Nats,
    /// Postgres, and the system's NATS server
    NatsPackaged,
    /// Postgres, and three current NATS servers with three replicas
    Cluster,
}
