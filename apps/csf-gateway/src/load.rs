//! Loads services from the file of the profiles, and falls back to their last good profiles.
//!
//! The functions here block, so they run on the [pool](crate::pool).

use crate::context::GatewayContext;
use crate::files::{Contents, Files, read_limited};
use crate::profile::{ProfileError, Profiles, decode};
use crate::service::Service;
use crate::{GatewayError, last_good};
use csf_core::describe;
use csf_core::internal::KnownSettings;
use csf_core::internal::text::truncate;
use std::sync::Arc;

pub(crate) struct Loaded {
    pub(crate) service: Arc<Service>,
    /// What is wrong with the file, if `service` comes from the last good profile.
    pub(crate) problem: Option<GatewayError>,
}

/// Loads a service from the file. If the file is broken, it falls back to `previous`, or else to
/// the last good profile on disk.
pub(crate) fn load_or_last_good(
    context: &GatewayContext,
    name: &str,
    previous: Option<Arc<Service>>,
) -> Result<Loaded, GatewayError> {
    context.settings.require_known(&["gateway", "smtp"])?;
    match load_from_file(context, name, previous.as_ref()) {
        Ok(service) => Ok(Loaded {
            service,
            problem: None,
        }),
        // The file is valid without the service, so the service was removed on purpose.
        Err(error @ GatewayError::UnknownService { .. }) => {
            last_good::remove(&context.settings, name.trim());
            Err(error)
        }
        Err(error) => match previous.or_else(|| load_last_good(context, name)) {
            Some(service) => Ok(Loaded {
                service,
                problem: Some(error),
            }),
            None => Err(error),
        },
    }
}

/// Sets up a service again from the profile that it has, with its secrets as they are now.
pub(crate) fn with_new_secrets(
    context: &GatewayContext,
    service: &Service,
) -> Result<Arc<Service>, GatewayError> {
    let profiles =
        Profiles::parse(&service.profile.xml).map_err(|error| in_file(context, error))?;
    set_up(
        context,
        &profiles,
        &service.profile.name,
        service.files.recorded(),
        None,
    )
}

/// Sets up every service of the file, and returns the errors. Each profile that has none is saved
/// as the last good one.
pub(crate) fn check_all(context: &GatewayContext) -> Vec<GatewayError> {
    check_each_service(context).unwrap_or_else(|file_error| vec![file_error])
}

/// Returns the errors of single services, and fails if the file as a whole is broken.
fn check_each_service(context: &GatewayContext) -> Result<Vec<GatewayError>, GatewayError> {
    let text = read_text(context)?;
    let profiles = Profiles::parse(&text).map_err(|error| in_file(context, error))?;
    let names = profiles.names().map_err(|error| in_file(context, error))?;
    let mut errors = Vec::new();
    for name in names {
        if let Err(error) = set_up_and_save(context, &profiles, &name, None) {
            errors.push(error);
        }
    }
    Ok(errors)
}

fn load_from_file(
    context: &GatewayContext,
    name: &str,
    previous: Option<&Arc<Service>>,
) -> Result<Arc<Service>, GatewayError> {
    let text = read_text(context)?;
    let profiles = Profiles::parse(&text).map_err(|error| in_file(context, error))?;
    set_up_and_save(context, &profiles, name, previous)
}

fn load_last_good(context: &GatewayContext, name: &str) -> Option<Arc<Service>> {
    let saved = last_good::load(&context.settings, name.trim())?;
    let profiles = Profiles::parse(&saved.xml).ok()?;
    set_up(context, &profiles, name, saved.files, None).ok()
}

fn read_text(context: &GatewayContext) -> Result<String, GatewayError> {
    let file = &context.settings.gateway.profiles;
    match read_limited(file) {
        Ok(bytes) => Ok(decode(&bytes)),
        Err(source) => Err(GatewayError::NoProfiles {
            file: file.clone(),
            source,
        }),
    }
}

/// Adds the path of the file of the profiles to an error.
fn in_file(context: &GatewayContext, error: ProfileError) -> GatewayError {
    GatewayError::Profile {
        file: context.settings.gateway.profiles.clone(),
        line: error.line,
        problem: error.problem,
    }
}

/// Sets up a service, and saves its profile as the last good one unless `previous` was reused.
fn set_up_and_save(
    context: &GatewayContext,
    profiles: &Profiles<'_>,
    name: &str,
    previous: Option<&Arc<Service>>,
) -> Result<Arc<Service>, GatewayError> {
    let service = set_up(context, profiles, name, Contents::new(), previous)?;
    let is_reused = previous.is_some_and(|previous| Arc::ptr_eq(previous, &service));
    if !is_reused
        && let Err(error) = last_good::save(&context.settings, &service.profile, &service.files)
    {
        tracing::warn!(
            service = service.profile.name.as_str(),
            error = describe(&error),
            "cannot save the last good profile, so a restart after a broken edit would lose it"
        );
    }
    Ok(service)
}

/// Sets up a service, or reuses `previous` if neither its profile nor its files have changed.
fn set_up(
    context: &GatewayContext,
    profiles: &Profiles<'_>,
    name: &str,
    recorded_files: Contents,
    previous: Option<&Arc<Service>>,
) -> Result<Arc<Service>, GatewayError> {
    let file = &context.settings.gateway.profiles;
    let profile = profiles
        .get(name)
        .map_err(|error| in_file(context, error))?;
    let Some(profile) = profile else {
        return Err(GatewayError::UnknownService {
            file: file.clone(),
            name: truncate(name, 100).into(),
        });
    };
    if let Some(previous) = previous
        && previous.profile.xml == profile.xml
        && previous.files.are_unchanged()
    {
        return Ok(previous.clone());
    }
    let files = Files::new(file, recorded_files);
    match Service::set_up(profile, files, context) {
        Ok(service) => Ok(Arc::new(service)),
        Err(error) => Err(in_file(context, error)),
    }
}
