//! Items for the other CSF crates. They may change in any version.

pub use crate::plugins::rfh::strip as strip_rfh;
pub use crate::targets::command::run as run_command;

use crate::context::GatewayContext;
use crate::files::{Contents, Files};
use crate::profile::{Profiles, decode};
use crate::targets::Target;

/// Reads each profile in the content of a file and creates its target, without connecting to it.
///
/// Returns the name of the target or an error message for each service. The list is empty if the
/// file as a whole is invalid.
pub fn read_targets(settings: &csf_core::Settings, bytes: &[u8]) -> Vec<Result<String, String>> {
    let text = decode(bytes);
    let context = GatewayContext::new(settings);
    let Ok(profiles) = Profiles::parse(&text) else {
        return Vec::new();
    };
    let read_target = |name: String| {
        let profile = profiles.get(&name).map_err(|error| error.problem)?;
        let profile = profile.ok_or("it is listed, and not found")?;
        let files = Files::new(&settings.gateway.profiles, Contents::new());
        match Target::new(&profile, &files, &context) {
            Ok(target) => Ok(target.to_string()),
            Err(error) => Err(error.to_string()),
        }
    };
    let names = profiles.names().unwrap_or_default();
    names.into_iter().map(read_target).collect()
}
