//! Finding the settings of a server under which CSF can lose events or get stuck.

use super::{DEFAULT_MAX_PAYLOAD_BYTES, Nats, api, version};
use crate::QueueError;
use csf_core::Finding;
use serde_json::Value;

impl Nats {
    pub(super) async fn check_server(&self) -> Result<Vec<Finding>, QueueError> {
        let server = self.context().await?.client().server_info();
        let mut findings = version::durability_warnings(&server.version, self.settings.replicas);
        if server.max_payload < DEFAULT_MAX_PAYLOAD_BYTES {
            findings.push(Finding::warning(format!(
                "NATS has a max_payload of {}, so a larger event cannot be queued; \
                 raise it to 1 MiB",
                server.max_payload
            )));
        }
        // A node over its own limit stands in no election, and only a leader can delete messages.
        // A client cannot see that limit, so the account's limit is what keeps a cluster below it.
        if server.cluster.is_some() && !has_storage_limit(&self.account_info().await?) {
            findings.push(Finding::warning(
                "the NATS account has no storage limit, and a cluster that reaches its \
                 max_file_store cannot drain; set the account's max_file as in deploy/nats.conf",
            ));
        }
        Ok(findings)
    }
}

/// An account has either one set of limits, or one set for each number of replicas.
fn has_storage_limit(account: &Value) -> bool {
    let tiers = account["tiers"].as_object().into_iter().flatten();
    tiers
        .map(|(_, tier)| tier)
        .chain([account])
        .any(|scope| api::limit(&scope["limits"], "max_storage").is_some())
}
