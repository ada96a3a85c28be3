//! Keeps an application's gate up to date with the tables and the level file.

use crate::gate::{Gate, Verdict};
use crate::level::LevelRef;
use crate::level_file::LevelFile;
use csf_core::settings::TableNames;
use csf_core::{Finding, Settings};
use csf_data_access::Datasource;
use csf_data_access::internal::{Source, TableReader};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const CACHED_SEVERITIES: usize = 16;
const CACHED_CLASSES: usize = 64;

/// Whether each combination of a small severity number and a small class number is enabled. A
/// lookup is one atomic load.
#[derive(Debug)]
pub(super) struct EnabledCache([[AtomicBool; CACHED_CLASSES]; CACHED_SEVERITIES]);

impl EnabledCache {
    /// Creates a cache in which everything is enabled.
    pub(super) fn new() -> Self {
        let all_classes = |_| std::array::from_fn(|_| AtomicBool::new(true));
        Self(std::array::from_fn(all_classes))
    }

    /// Returns `None` if one of the numbers is too high to be cached.
    #[inline]
    pub(super) fn get(&self, severity: u32, class: u32) -> Option<bool> {
        let classes = self.0.get(severity as usize)?;
        let is_enabled = classes.get(class as usize)?;
        Some(is_enabled.load(Relaxed))
    }

    fn update(&self, gate: &Gate) {
        for (severity, classes) in (0..).zip(&self.0) {
            for (class, is_enabled) in (0..).zip(classes) {
                let verdict = gate.decide(LevelRef::Code(severity), LevelRef::Code(class));
                let is_filtered = matches!(verdict, Ok(Verdict::Filtered(_)));
                is_enabled.store(!is_filtered, Relaxed);
            }
        }
    }
}

/// Reads what a [`Gate`] is built from, and updates the cache with each new gate.
pub(super) struct GateSource {
    tables: TableReader,
    level_file: LevelFile,
    table_names: TableNames,
    enabled_cache: Arc<EnabledCache>,
}

impl GateSource {
    pub(super) fn new(
        settings: &Settings,
        datasource: Datasource,
        enabled_cache: Arc<EnabledCache>,
    ) -> Self {
        Self {
            tables: TableReader::new(datasource, Gate::TABLES),
            level_file: LevelFile::new(&settings.message_handling.level_file, &settings.tables),
            table_names: settings.tables.clone(),
            enabled_cache,
        }
    }
}

impl Source for GateSource {
    type Snapshot = Gate;

    async fn read(&mut self) -> bool {
        let tables_changed = self.tables.read().await;
        let file_changed = self.level_file.read().await;
        tables_changed || file_changed
    }

    fn snapshot(&mut self, findings: &mut Vec<Finding>) -> Gate {
        let copies = self.tables.copies();
        let gate = Gate::build(copies, &self.level_file, &self.table_names, findings);
        if gate.levels.is_none() {
            findings.push(Finding::warning(
                "the levels cannot be read, so every event is accepted and gated later",
            ));
        }
        self.enabled_cache.update(&gate);
        gate
    }
}
