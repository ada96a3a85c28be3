//! A profile that has been set up: its target and its chains of plugins.

use crate::files::Files;
use crate::handler::Handler;
use crate::plugins::{self, Factory};
use crate::profile::{Profile, ProfileError};
use crate::targets::Target;
use crate::{GatewayError, Hook, Plugin, Setup, Step};
use csf_core::{Cause, Settings, describe};
use csf_queue::Messaging;
use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

/// What a profile can refer to. Names are in lower case.
pub(crate) struct GatewayContext {
    pub(crate) settings: Settings,
    pub(crate) messaging: Messaging,
    pub(crate) plugins: HashMap<String, Factory>,
    pub(crate) handlers: HashMap<String, Handler>,
}

impl GatewayContext {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            messaging: Messaging::new(settings),
            plugins: HashMap::new(),
            handlers: HashMap::new(),
        }
    }
}

pub(crate) struct Service {
    pub(crate) profile: Profile,
    pub(crate) files: Arc<Files>,
    pub(crate) target: Target,
    pub(crate) log_file: Arc<PathBuf>,
    /// One for each of the profile's utils.
    plugins: Vec<Box<dyn Plugin>>,
    limit_mib: u16,
}

fn catching<T>(work: impl FnOnce() -> Result<T, Cause>) -> Result<T, Cause> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("it panicked".into()))
}

impl Service {
    /// It blocks.
    pub(crate) fn set_up(
        profile: Profile,
        files: Files,
        context: &GatewayContext,
    ) -> Result<Self, ProfileError> {
        let (files, settings, mut plugins) = (Arc::new(files), &context.settings, Vec::new());
        let target = Target::new(&profile, &files, context);
        let target = target.map_err(|cause| {
            ProfileError(
                profile.target.0,
                format!("<Target>: {}", describe(cause.as_ref())),
            )
        })?;
        for util in &profile.utils {
            let setup = Setup {
                params: &util.params,
                files: &files,
                settings: &settings.gateway,
            };
            let plugin = catching(|| match context.plugins.get(&util.name.to_lowercase()) {
                Some(factory) => factory(&setup),
                None => plugins::built_in(&util.name, &setup),
            });
            let plugin = plugin.map_err(|cause| {
                ProfileError(
                    util.line,
                    format!("plugin {}: {}", util.name, describe(cause.as_ref())),
                )
            })?;
            if let Some((_, line, method)) = util
                .methods
                .iter()
                .find(|(_, _, method)| !plugin.has_method(method))
            {
                return Err(ProfileError(
                    *line,
                    format!("plugin {} has no method {method}", util.name),
                ));
            }
            plugins.push(plugin);
        }
        let log_file = profile
            .log_file
            .clone()
            .unwrap_or_else(|| format!("logs/{}.log", crate::last_good::file_name(&profile.name)));
        Ok(Self {
            log_file: files.folder.join(log_file).into(),
            profile,
            files,
            target,
            plugins,
            limit_mib: settings.gateway.max_payload_mib,
        })
    }

    pub(crate) fn has_steps(&self, hook: Hook) -> bool {
        self.profile
            .utils
            .iter()
            .any(|util| util.methods.iter().any(|(own, ..)| *own == hook))
    }

    pub(crate) fn within_limit(&self, payload: Vec<u8>) -> Result<Vec<u8>, GatewayError> {
        let too_large = || GatewayError::TooLarge {
            service: self.profile.name.clone(),
            limit_mib: self.limit_mib,
        };
        (payload.len() <= usize::from(self.limit_mib) << 20)
            .then_some(payload)
            .ok_or_else(too_large)
    }

    /// Runs a hook's methods in the order of the file, and tells `done` of each. It blocks.
    pub(crate) fn run(
        &self,
        hook: Hook,
        mut payload: Vec<u8>,
        mut done: impl FnMut(&str, &str, usize),
    ) -> Result<Vec<u8>, GatewayError> {
        let service = self.profile.name.as_str();
        for (util, plugin) in self.profile.utils.iter().zip(&self.plugins) {
            for (_, _, method) in util.methods.iter().filter(|(own, ..)| *own == hook) {
                let failed = |source| GatewayError::Plugin {
                    service: service.into(),
                    plugin: util.name.clone(),
                    method: method.clone(),
                    hook,
                    source,
                };
                payload = self.within_limit(
                    catching(|| {
                        plugin.run(
                            &Step {
                                service,
                                hook,
                                method,
                            },
                            payload,
                        )
                    })
                    .map_err(failed)?,
                )?;
                done(&util.name, method, payload.len());
            }
        }
        Ok(payload)
    }
}
