//! `csf init` and `csf migrate`. Both are safe to repeat, and to run in several processes at once.

use super::{Call, Exit};
use crate::schema::framework_datasources;
use anyhow::Context;
use csf_core::Settings;
use csf_data_access::internal::StartingRows;
use csf_data_access::{Datasource, FlatFile};
use csf_parameterization::ParameterStore;
use csf_site::internal::STARTER;
use serde_json::json;
use std::collections::BTreeMap;
use std::path::PathBuf;

/// Migrates each datasource and adds a line about it to `lines`. Returns the versions that were
/// applied, by the name of the datasource.
async fn migrate_all(
    datasources: &[Datasource],
    lines: &mut Vec<String>,
) -> anyhow::Result<BTreeMap<String, Vec<u32>>> {
    let mut applied = BTreeMap::new();
    for datasource in datasources {
        let name = datasource.name();
        let versions = datasource.migrate().await?;
        lines.push(match versions.last() {
            Some(version) => format!("migrated {name} to version {version}"),
            None => format!("{name} is up to date"),
        });
        applied.insert(name.into(), versions);
    }
    Ok(applied)
}

pub(crate) async fn migrate(call: &Call) -> Exit {
    let datasources = framework_datasources(&call.settings()?)?;
    let mut lines = Vec::new();
    let applied = migrate_all(&datasources, &mut lines).await?;
    for datasource in datasources {
        datasource.close().await;
    }
    call.done(&json!({"applied": applied}), lines)
}

pub(crate) async fn init(call: &Call) -> Exit {
    // A `--config` path with no extension names a folder.
    if let Some(folder) = &call.config
        && folder.extension().is_none()
        && !folder.exists()
    {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let file = csf_core::internal::locate_settings(call.config.as_deref());
    let mut created = Vec::new();
    let is_toml = file
        .extension()
        .is_none_or(|extension| !extension.eq_ignore_ascii_case("properties"));
    if is_toml && FlatFile::new(&file).create(include_str!("../arch.toml"))? {
        created.push(file.clone());
    }
    let settings = crate::process::settings(Some(&file))?;
    if ParameterStore::new(&settings)?.create_key()? {
        created.push(settings.parameterization.key_file.clone());
    }
    created.extend(write_site_files(&settings)?);
    let mut lines: Vec<_> = created
        .iter()
        .map(|file| format!("wrote {}", file.display()))
        .collect();
    let datasources = framework_datasources(&settings)?;
    let mut filled = Vec::new();
    let applied = migrate_all(&datasources, &mut lines).await?;
    for datasource in datasources {
        filled.extend(datasource.add_starting_rows().await?);
        datasource.close().await;
    }
    if !filled.is_empty() {
        let count = filled.len();
        lines.push(format!("put the starting rows into {count} empty tables"));
    }
    call.done(
        &json!({"created": created, "applied": applied, "filled": filled}),
        lines,
    )
}

/// Writes a site file to start from, with its schema, unless there is one. Returns the new files.
fn write_site_files(settings: &Settings) -> anyhow::Result<Vec<PathBuf>> {
    let site_file = settings.folder().join("site.toml");
    // The settings may be in a folder that this user may only read, which is no reason to fail.
    if !FlatFile::new(&site_file).create(STARTER).unwrap_or(false) {
        return Ok(Vec::new());
    }
    let schema_file = settings.folder().join("site.schema.json");
    let schema = format!("{:#}\n", Call::site(settings)?.schema());
    let is_new = FlatFile::new(&schema_file).create(&schema)?;
    Ok([site_file]
        .into_iter()
        .chain(is_new.then_some(schema_file))
        .collect())
}
