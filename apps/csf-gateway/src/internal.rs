//! For the other CSF crates. It may change in any version.

pub use crate::plugins::rfh::strip as strip_rfh;
pub use crate::targets::command::run as run_command;

use crate::files::{Contents, Files};
use crate::profile::{Profiles, decode};
use crate::service::GatewayContext;
use crate::targets::Target;

/// Reads each profile of a file as far as its target, which it does not connect to. It gives the
/// targets or the faults.
pub fn read_targets(settings: &csf_core::Settings, bytes: &[u8]) -> Vec<Result<String, String>> {
    let (text, context) = (decode(bytes), GatewayContext::new(settings));
    let Ok(profiles) = Profiles::parse(&text) else {
        return Vec::new();
    };
    let target = |name: String| {
        let profile = profiles
            .get(&name)
            .map_err(|flaw| flaw.1)?
            .ok_or("it is listed, and not found")?;
        let files = Files::new(&settings.gateway.profiles, Contents::new());
        Target::new(&profile, &files, &context)
            .map(|target| target.to_string())
            .map_err(|error| error.to_string())
    };
    profiles
        .names()
        .unwrap_or_default()
        .into_iter()
        .map(target)
        .collect()
}
