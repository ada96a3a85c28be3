//! A service is a profile that has been set up: its target and its plugins are ready for calls.

use crate::context::GatewayContext;
use crate::files::{Files, escape_for_file_name};
use crate::plugins;
use crate::profile::{Profile, ProfileError, Util};
use crate::targets::Target;
use crate::{GatewayError, Hook, Plugin, Setup, Step};
use csf_core::{Cause, describe};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) struct Service {
    pub(crate) profile: Profile,
    pub(crate) files: Arc<Files>,
    pub(crate) target: Target,
    pub(crate) log_file: Arc<PathBuf>,
    /// The plugin of each of `profile.utils`, in the same order.
    plugins: Vec<Box<dyn Plugin>>,
    max_payload_mib: u16,
}

fn catch_panic<T>(work: impl FnOnce() -> Result<T, Cause>) -> Result<T, Cause> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("it panicked".into()))
}

/// Creates the plugin that `util` names, and checks that it has each method that `util` uses.
fn set_up_plugin(
    util: &Util,
    files: &Arc<Files>,
    context: &GatewayContext,
) -> Result<Box<dyn Plugin>, ProfileError> {
    let setup = Setup {
        params: &util.params,
        files,
        settings: &context.settings.gateway,
    };
    let create = || match context.plugins.get(&util.name.to_lowercase()) {
        Some(factory) => factory(&setup),
        None => plugins::built_in(&util.name, &setup),
    };
    let plugin = catch_panic(create).map_err(|cause| {
        let problem = format!("plugin {}: {}", util.name, describe(cause.as_ref()));
        ProfileError::new(util.line, problem)
    })?;
    for method in &util.methods {
        if !catch_panic(|| Ok(plugin.has_method(&method.name))).unwrap_or(false) {
            let problem = format!("plugin {} has no method {}", util.name, method.name);
            return Err(ProfileError::new(method.line, problem));
        }
    }
    Ok(plugin)
}

impl Service {
    /// Creates the target and the plugins of a profile. This blocks.
    pub(crate) fn set_up(
        profile: Profile,
        files: Files,
        context: &GatewayContext,
    ) -> Result<Self, ProfileError> {
        let files = Arc::new(files);
        let target = Target::new(&profile, &files, context).map_err(|cause| {
            let problem = format!("<Target>: {}", describe(cause.as_ref()));
            ProfileError::new(profile.target_line, problem)
        })?;
        let mut plugins = Vec::new();
        for util in &profile.utils {
            plugins.push(set_up_plugin(util, &files, context)?);
        }
        let log_file = match &profile.log_file {
            Some(log_file) => log_file.clone(),
            None => format!("logs/{}.log", escape_for_file_name(&profile.name)),
        };
        Ok(Self {
            log_file: files.folder.join(log_file).into(),
            profile,
            files,
            target,
            plugins,
            max_payload_mib: context.settings.gateway.max_payload_mib,
        })
    }

    /// Returns true if any plugin runs at this hook.
    pub(crate) fn has_steps(&self, hook: Hook) -> bool {
        let mut methods = self.profile.utils.iter().flat_map(|util| &util.methods);
        methods.any(|method| method.hook == hook)
    }

    /// Fails if a payload is larger than `gateway.max_payload_mib`.
    pub(crate) fn check_size(&self, payload: &[u8]) -> Result<(), GatewayError> {
        if payload.len() > usize::from(self.max_payload_mib) << 20 {
            return Err(GatewayError::TooLarge {
                service: self.profile.name.clone(),
                limit_mib: self.max_payload_mib,
            });
        }
        Ok(())
    }

    /// Runs the methods of a hook in the order of the file. This blocks.
    ///
    /// After each method, `on_step` gets the plugin's name, the method's name and the size of the
    /// result in bytes.
    pub(crate) fn run_hook(
        &self,
        hook: Hook,
        mut payload: Vec<u8>,
        mut on_step: impl FnMut(&str, &str, usize),
    ) -> Result<Vec<u8>, GatewayError> {
        for (util, plugin) in self.profile.utils.iter().zip(&self.plugins) {
            for method in util.methods.iter().filter(|method| method.hook == hook) {
                let step = Step {
                    service: &self.profile.name,
                    hook,
                    method: &method.name,
                };
                let result = catch_panic(|| plugin.run(&step, payload));
                payload = result.map_err(|source| GatewayError::Plugin {
                    service: self.profile.name.clone(),
                    plugin: util.name.clone(),
                    method: method.name.clone(),
                    hook,
                    source,
                })?;
                self.check_size(&payload)?;
                on_step(&util.name, &method.name, payload.len());
            }
        }
        Ok(payload)
    }
}
