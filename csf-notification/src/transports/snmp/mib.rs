use crate::error::NotificationError;
use csf_core::Settings;

/// Returns the MIB module that describes our notification, under `snmp.oid_root`.
///
/// # Errors
///
/// Fails if `snmp.oid_root` is invalid.
pub fn snmp_mib(settings: &Settings) -> Result<String, NotificationError> {
    let root = super::root(&settings.snmp)?;
    let (import, parent, arcs) = match root.arcs() {
        [1, 3, 6, 1, 4, 1, arcs @ ..] if !arcs.is_empty() => {
            (", enterprises", "enterprises ", arcs)
        }
        [1, 3, 6, 1, 3, arcs @ ..] if !arcs.is_empty() => (", experimental", "experimental ", arcs),
        [1, arcs @ ..] => ("", "iso ", arcs),
        arcs => ("", "", arcs),
    };
    let arcs: Vec<String> = arcs.iter().map(u32::to_string).collect();
    Ok(include_str!("CSF-MIB.txt")
        .replace("%IMPORT%", import)
        .replace("%ROOT%", &format!("{parent}{}", arcs.join(" "))))
}
