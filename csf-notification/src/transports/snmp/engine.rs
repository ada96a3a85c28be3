//! Our SNMPv3 engine: an id that stays, and a boot count that only rises.
//!
//! A receiver silently drops a trap whose count is below the highest that it has seen. So the
//! processes of one machine take turns, and one that finds that another has sent meanwhile raises
//! the count again.

use crate::error::NotificationError;
use crate::failure::Failure;
use async_snmp::{AuthoritativeEngine, PersistedAuthoritativeEngine};
use csf_core::settings::SnmpSettings;
use csf_core::{Cause, Settings, SettingsError, describe};
use csf_data_access::FlatFile;
use std::fs::File;
use std::sync::Arc;
use tokio::sync::Mutex;

const UNREADABLE: &str = "expected one line with the engine id in hexadecimal and the boot count";

#[derive(Clone)]
pub(super) struct Engine {
    file: FlatFile,
    configured_id: Option<Vec<u8>>,
    current: Arc<Mutex<Option<AuthoritativeEngine>>>,
}

/// The right to send with this engine, until it is dropped.
pub(super) struct EngineGuard {
    pub(super) engine: AuthoritativeEngine,
    _lock: File,
}

struct StoredEngine {
    id: Vec<u8>,
    boots: u32,
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse_id(text: &str) -> Option<Vec<u8>> {
    let text = text.trim().trim_start_matches("0x");
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    (0..text.len())
        .step_by(2)
        .map(byte)
        .collect::<Option<Vec<u8>>>()
        .filter(|id| (5..=32).contains(&id.len()))
}

impl Engine {
    pub(super) fn new(settings: &SnmpSettings) -> Result<Self, SettingsError> {
        let invalid =
            || SettingsError::invalid("snmp.engine_id", "expected 5 to 32 bytes in hexadecimal");
        let configured_id = settings
            .engine_id
            .as_deref()
            .map(|id| parse_id(id).ok_or_else(invalid))
            .transpose()?;
        Ok(Self {
            file: FlatFile::new(&settings.engine_file),
            configured_id,
            current: Arc::default(),
        })
    }

    /// Reads the id and the last boot count. The first call ever makes the file.
    fn stored(&self) -> Result<StoredEngine, Cause> {
        if !self.file.path().exists() {
            // RFC 3411: an enterprise number with its top bit set, then format 5, octets of our own
            // choosing.
            self.file
                .create(&format!("80007ed905{:016x} 0\n", fastrand::u64(..)))?;
        }
        let line = self.file.read()?.concat();
        let (id, boots) = line.split_once(' ').ok_or(UNREADABLE)?;
        let id = self
            .configured_id
            .clone()
            .or_else(|| parse_id(id))
            .ok_or(UNREADABLE)?;
        let boots = boots.trim().parse().or(Err(UNREADABLE))?;
        Ok(StoredEngine { id, boots })
    }

    fn acquire_blocking(
        &self,
        current: &mut Option<AuthoritativeEngine>,
    ) -> Result<EngineGuard, Cause> {
        if current.is_none() {
            self.stored()?;
        }
        // A lock needs no right to write, which we may lack if another user has made the file.
        let lock_file = FlatFile::new(self.file.path().with_added_extension("lock"));
        lock_file.create("")?;
        let lock = File::open(lock_file.path())?;
        lock.lock()?;
        let StoredEngine { id, boots } = self.stored()?;
        let file = self.file.clone();
        let persist = move |state: &PersistedAuthoritativeEngine| {
            file.update(|lines| {
                *lines = vec![format!(
                    "{} {}",
                    hex(state.engine_id()),
                    state.engine_boots()
                )]
            })
        };
        let engine = match current.take() {
            Some(engine) if engine.engine_boots() == boots && engine.engine_id() == id => engine,
            _ if boots == 0 => AuthoritativeEngine::install(id, persist)?,
            _ => AuthoritativeEngine::restart(
                PersistedAuthoritativeEngine::new(id, boots)?,
                persist,
            )?,
        };
        Ok(EngineGuard {
            engine: current.insert(engine).clone(),
            _lock: lock,
        })
    }

    fn problem(&self, cause: &Cause) -> String {
        format!(
            "cannot use {}: {}",
            self.file.path().display(),
            describe(cause.as_ref())
        )
    }

    pub(super) async fn acquire(&self) -> Result<EngineGuard, Failure> {
        let engine = self.clone();
        let mut current = self.current.clone().lock_owned().await;
        let guard =
            tokio::task::spawn_blocking(move || engine.acquire_blocking(&mut current)).await;
        guard
            .map_err(Failure::unreachable)?
            .map_err(|cause| Failure::unreachable(self.problem(&cause)))
    }
}

/// Returns the engine id, in hexadecimal, that a receiver of our v3 traps must know. The first call
/// makes the id.
///
/// # Errors
///
/// Fails if `snmp.engine_id` is invalid, or if `snmp.engine_file` cannot be read or made.
pub fn snmp_engine_id(settings: &Settings) -> Result<String, NotificationError> {
    let engine = Engine::new(&settings.snmp)?;
    let StoredEngine { id, .. } = engine
        .stored()
        .map_err(|cause| SettingsError::invalid("snmp.engine_file", engine.problem(&cause)))?;
    Ok(hex(&id))
}
