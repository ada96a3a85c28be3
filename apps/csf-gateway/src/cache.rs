//! Which copy of a profile is in force, and when it is read again.

use crate::files::{Contents, Files, read_limited};
use crate::profile::{ProfileError, Profiles, decode};
use crate::service::{GatewayContext, Service};
use crate::{GatewayError, last_good, pool};
use csf_core::describe;
use csf_core::internal::lock;
use csf_core::internal::text::cut;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

pub(crate) struct Cache {
    pub(crate) context: Arc<GatewayContext>,
    /// By name in lower case. Calls wait at an entry while it is read, so a plugin is set up once.
    entries: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Option<Entry>>>>>,
}

struct Entry {
    service: Arc<Service>,
    calls: u32,
    read_at: Instant,
    /// Why it is not what the file says.
    problem: Option<String>,
}

impl Entry {
    fn is_due(&self) -> bool {
        let profile = &self.service.profile;
        profile
            .reread_after_calls
            .is_some_and(|calls| self.calls >= calls)
            || profile
                .reread_after
                .is_some_and(|time| self.read_at.elapsed() >= time)
    }
}

impl Cache {
    pub(crate) fn new(context: GatewayContext) -> Self {
        Self {
            context: context.into(),
            entries: Mutex::default(),
        }
    }

    /// The service for one call. With it comes what is wrong with the file, the first time that a
    /// last good copy stands in.
    pub(crate) async fn get(
        &self,
        name: &str,
    ) -> Result<(Arc<Service>, Option<GatewayError>), GatewayError> {
        let key = name.trim().to_lowercase();
        let place = lock(&self.entries).entry(key.clone()).or_default().clone();
        let (mut entry, mut news) = (place.lock().await, None);
        if entry.as_ref().is_none_or(Entry::is_due) {
            let (context, name, old) = (
                self.context.clone(),
                name.to_owned(),
                entry.as_ref().map(|entry| entry.service.clone()),
            );
            let (service, error) =
                match pool::run(move || read_or_recall(&context, &name, old)).await? {
                    Ok(found) => found,
                    Err(error) => {
                        // Names that are no service must not pile up.
                        *entry = None;
                        lock(&self.entries).remove(&key);
                        return Err(error);
                    }
                };
            let problem = error.as_ref().map(|error| describe(error));
            news = error.filter(|_| entry.as_ref().is_none_or(|entry| entry.problem != problem));
            *entry = Some(Entry {
                service,
                calls: 0,
                read_at: Instant::now(),
                problem,
            });
        }
        let entry = entry.as_mut().ok_or_else(|| GatewayError::Internal {
            problem: "a profile has vanished".into(),
        })?;
        entry.calls = entry.calls.saturating_add(1);
        Ok((entry.service.clone(), news))
    }
}

fn located(context: &GatewayContext) -> impl Fn(ProfileError) -> GatewayError {
    |ProfileError(line, problem)| GatewayError::Profile {
        file: context.settings.gateway.profiles.clone(),
        line,
        problem,
    }
}

fn read_text(context: &GatewayContext) -> Result<String, GatewayError> {
    let file = &context.settings.gateway.profiles;
    read_limited(file)
        .map(|bytes| decode(&bytes))
        .map_err(|source| GatewayError::NoProfiles {
            file: file.clone(),
            source,
        })
}

/// The same service again, if neither it nor its files have changed.
fn set_up(
    context: &GatewayContext,
    profiles: &Profiles<'_>,
    name: &str,
    known: Contents,
    old: Option<&Arc<Service>>,
) -> Result<Arc<Service>, GatewayError> {
    let file = &context.settings.gateway.profiles;
    let unknown = || GatewayError::UnknownService {
        file: file.clone(),
        name: cut(name, 100).into(),
    };
    let profile = profiles
        .get(name)
        .map_err(located(context))?
        .ok_or_else(unknown)?;
    match old.filter(|old| old.profile.text == profile.text && old.files.are_unchanged()) {
        Some(old) => Ok(old.clone()),
        None => Service::set_up(profile, Files::new(file, known), context)
            .map(Arc::new)
            .map_err(located(context)),
    }
}

fn read(
    context: &GatewayContext,
    profiles: &Profiles<'_>,
    name: &str,
    old: Option<&Arc<Service>>,
) -> Result<Arc<Service>, GatewayError> {
    let service = set_up(context, profiles, name, Contents::new(), old)?;
    if !old.is_some_and(|old| Arc::ptr_eq(old, &service))
        && let Err(error) = last_good::keep(&context.settings, &service)
    {
        tracing::warn!(
            "the profile of {} will not outlast a broken edit and a restart: {}",
            service.profile.name,
            describe(&error)
        );
    }
    Ok(service)
}

fn read_or_recall(
    context: &GatewayContext,
    name: &str,
    old: Option<Arc<Service>>,
) -> Result<(Arc<Service>, Option<GatewayError>), GatewayError> {
    let current = || {
        read(
            context,
            &Profiles::parse(&read_text(context)?).map_err(located(context))?,
            name,
            old.as_ref(),
        )
    };
    let recalled = || {
        let (text, files) = last_good::recall(&context.settings, name.trim())?;
        set_up(context, &Profiles::parse(&text).ok()?, name, files, None).ok()
    };
    match current() {
        Ok(service) => Ok((service, None)),
        Err(error @ GatewayError::UnknownService { .. }) => {
            last_good::forget(&context.settings, name.trim());
            Err(error)
        }
        Err(error) => match old.or_else(recalled) {
            Some(service) => Ok((service, Some(error))),
            None => Err(error),
        },
    }
}

/// Sets up every service of the file, which also keeps each as good. It blocks.
pub(crate) fn problems(context: &GatewayContext) -> Vec<GatewayError> {
    let all = || {
        let text = read_text(context)?;
        let profiles = Profiles::parse(&text).map_err(located(context))?;
        let names = profiles.names().map_err(located(context))?;
        Ok(names
            .iter()
            .filter_map(|name| read(context, &profiles, name, None).err())
            .collect())
    };
    all().unwrap_or_else(|error| vec![error])
}
