//! The known defects of old NATS servers.

use csf_core::Finding;

fn is_older_than(version: &str, minimum: &[u32]) -> bool {
    let numbers: Vec<u32> = version
        .split(['.', '-'])
        .map_while(|part| part.parse().ok())
        .collect();
    numbers.as_slice() < minimum
}

/// Returns true if a server of this version evicts messages at a stream's `max_bytes`.
///
/// Such a server checks only a message's payload against the limit. If the whole record then does
/// not fit, the server evicts the oldest message, even under `discard: new`.
pub(super) fn evicts_at_max_bytes(version: &str) -> bool {
    is_older_than(version, &[2, 10, 5])
}

/// Returns a warning for each way in which a server of this version can lose a message that it has
/// acknowledged.
pub(super) fn durability_warnings(version: &str, replicas: u8) -> Vec<Finding> {
    let mut findings = Vec::new();
    if is_older_than(version, &[2, 10]) {
        findings.push(Finding::warning(format!(
            "NATS server {version} syncs to disk only every minute or two, so a power cut can lose \
             accepted events; use 2.12.5 or later with `sync_interval: always`"
        )));
    }
    if replicas > 1 && is_older_than(version, &[2, 12, 5]) {
        findings.push(Finding::warning(format!(
            "NATS server {version} can lose messages from replicated work queues; \
             use 2.12.5 or later"
        )));
    }
    findings
}

#[cfg(test)]
mod tests {
    #[test]
    fn old_servers_get_warnings() {
        for (version, replicas, count) in [
            ("2.9.10", 1, 1),
            ("2.9.10", 3, 2),
            ("2.10.0", 1, 0),
            ("2.12.4", 3, 1),
            ("2.12.5", 3, 0),
            ("3.0.0-RC.1", 3, 0),
        ] {
            let warnings = super::durability_warnings(version, replicas);
            assert_eq!(warnings.len(), count, "{version} with {replicas} replicas");
        }
    }
}
