//! The gate of an application, kept up to date.

use crate::gate::{Gate, Verdict};
use crate::level::LevelRef;
use crate::level_file::LevelFile;
use csf_core::settings::TableNames;
use csf_core::{Finding, Settings};
use csf_data_access::Datasource;
use csf_data_access::internal::{Source, TableReader};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The gate's answers for small numbers, so that asking is one load.
#[derive(Debug)]
pub(super) struct Switches([[AtomicBool; 64]; 16]);

impl Switches {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| {
            std::array::from_fn(|_| AtomicBool::new(true))
        }))
    }

    #[inline]
    pub(super) fn get(&self, severity: u32, class: u32) -> Option<bool> {
        Some(
            self.0
                .get(severity as usize)?
                .get(class as usize)?
                .load(Relaxed),
        )
    }

    fn set(&self, gate: &Gate) {
        for (severity, switches) in (0..).zip(&self.0) {
            for (class, switch) in (0..).zip(switches) {
                let verdict = gate.decide(LevelRef::Code(severity), LevelRef::Code(class));
                switch.store(!matches!(verdict, Ok(Verdict::Filtered { .. })), Relaxed);
            }
        }
    }
}

pub(super) struct GateSource {
    tables: TableReader,
    file: LevelFile,
    names: TableNames,
    switches: Arc<Switches>,
}

impl GateSource {
    pub(super) fn new(
        settings: &Settings,
        datasource: Datasource,
        switches: Arc<Switches>,
    ) -> Self {
        let file = LevelFile::new(&settings.message_handling.level_file, &settings.tables);
        Self {
            tables: TableReader::new(datasource, Gate::TABLES),
            file,
            names: settings.tables.clone(),
            switches,
        }
    }
}

impl Source for GateSource {
    type Snapshot = Gate;

    async fn read(&mut self) -> bool {
        self.tables.read().await | self.file.read().await
    }

    fn snapshot(&mut self) -> (Gate, Vec<Finding>) {
        let mut findings = Vec::new();
        let gate = Gate::build(self.tables.copies(), &self.file, &self.names, &mut findings);
        if gate.levels.is_none() {
            findings.push(Finding::warning(
                "the levels cannot be read, so every event is accepted and gated later",
            ));
        }
        self.switches.set(&gate);
        (gate, findings)
    }
}
