//! The tables of named routes, labels and the site file.

use super::TableSpec;

/// The named routes, with a row for each value of each setting of a route.
pub const NAMED_ROUTES: TableSpec = TableSpec {
    name: "mh_named_routes",
    columns: &["name", "setting", "value"],
    key: &["name", "setting", "value"],
    numbers: &[],
};

/// The labels that narrow a silence.
pub const SILENCE_LABELS: TableSpec = TableSpec {
    name: "notif_silence_labels",
    columns: &["silence_id", "label", "pattern"],
    key: &["silence_id", "label"],
    numbers: &["silence_id"],
};

/// The labels and keys of the events in the event log.
pub const EVENT_LABELS: TableSpec = TableSpec {
    name: "arch_data_labels",
    columns: &["event_id", "time", "labels", "event_key", "resolved"],
    key: &["event_id"],
    numbers: &[],
};

/// Which teams, routes and other objects `csf apply` has made, and which the console has.
pub const SITE_OBJECTS: TableSpec = TableSpec {
    name: "csf_site_objects",
    columns: &["section", "name", "made_by"],
    key: &["section", "name"],
    numbers: &[],
};
