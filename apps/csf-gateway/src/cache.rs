//! Keeps each service ready between calls, and decides when its profile is read again.

use crate::context::GatewayContext;
use crate::load::{Loaded, load_or_last_good, with_new_secrets};
use crate::profile::name_key;
use crate::service::Service;
use crate::{GatewayError, pool};
use csf_core::describe;
use csf_core::internal::lock;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// Calls wait for this lock while the profile is loaded, so that its plugins are set up only once.
type EntryLock = tokio::sync::Mutex<Option<Entry>>;

pub(crate) struct Cache {
    context: Arc<GatewayContext>,
    /// The key is the [`name_key`] of the service's name.
    entries: Mutex<HashMap<String, Arc<EntryLock>>>,
}

struct Entry {
    service: Arc<Service>,
    calls: u32,
    loaded_at: Instant,
    /// What is wrong with the file, if `service` comes from the last good profile.
    problem: Option<String>,
}

impl Entry {
    fn needs_reload(&self) -> bool {
        let profile = &self.service.profile;
        if let Some(max_calls) = profile.reload_after_calls
            && self.calls >= max_calls
        {
            return true;
        }
        let max_age = profile.reload_after;
        max_age.is_some_and(|max_age| self.loaded_at.elapsed() >= max_age)
    }
}

/// The result of looking up a service.
pub(crate) struct Lookup {
    pub(crate) service: Arc<Service>,
    /// Why the last good profile is used instead of the file. Only the first lookup that meets a
    /// problem has it, so that the problem is reported once.
    pub(crate) new_problem: Option<GatewayError>,
}

impl Cache {
    pub(crate) fn new(context: Arc<GatewayContext>) -> Self {
        Self {
            context,
            entries: Mutex::default(),
        }
    }

    /// Sets the service up again if one of its keys, tokens or certificates has changed.
    async fn renew_secrets(&self, entry: &mut Entry) -> Result<(), GatewayError> {
        if entry.service.files.notice_new_secrets() {
            let context = self.context.clone();
            let previous = entry.service.clone();
            entry.service = pool::run(move || with_new_secrets(&context, &previous)).await??;
        }
        Ok(())
    }

    /// Ends the connections that the services keep between calls.
    pub(crate) async fn close(&self) {
        let entries = Vec::from_iter(lock(&self.entries).values().cloned());
        for entry in entries {
            let service = entry
                .lock()
                .await
                .as_ref()
                .map(|entry| entry.service.clone());
            if let Some(service) = service {
                service.target.close().await;
            }
        }
    }

    /// Returns the service for one call, and counts the call. Loads the profile first if it is not
    /// cached, or is due to be read again.
    pub(crate) async fn get(&self, name: &str) -> Result<Lookup, GatewayError> {
        let key = name_key(name);
        let entry_lock = lock(&self.entries).entry(key.clone()).or_default().clone();
        let mut cached = entry_lock.lock().await;
        if let Some(entry) = cached.as_mut()
            && !entry.needs_reload()
        {
            entry.calls = entry.calls.saturating_add(1);
            let new_problem = self.renew_secrets(entry).await.err();
            return Ok(Lookup {
                service: entry.service.clone(),
                new_problem,
            });
        }

        let context = self.context.clone();
        let name = name.to_owned();
        let previous = cached.as_ref().map(|entry| entry.service.clone());
        let loaded = pool::run(move || load_or_last_good(&context, &name, previous)).await?;
        let Loaded { service, problem } = match loaded {
            Ok(loaded) => loaded,
            Err(error) => {
                // Otherwise the map would grow with every unknown name that is called.
                *cached = None;
                lock(&self.entries).remove(&key);
                return Err(error);
            }
        };
        let description = problem.as_ref().map(|problem| describe(problem));
        let is_reported = cached
            .as_ref()
            .is_some_and(|entry| entry.problem == description);
        *cached = Some(Entry {
            service: service.clone(),
            calls: 1,
            loaded_at: Instant::now(),
            problem: description,
        });
        Ok(Lookup {
            service,
            new_problem: if is_reported { None } else { problem },
        })
    }
}
