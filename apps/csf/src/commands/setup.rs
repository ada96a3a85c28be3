//! `csf init` and `csf migrate`. Both are safe to repeat and to race.

use super::{Call, Exit};
use crate::schema::framework_datasources;
use anyhow::Context;
use csf_core::Settings;
use csf_data_access::internal::StartingRows;
use csf_data_access::{Datasource, FlatFile};
use csf_parameterization::ParameterStore;
use serde_json::json;
use std::collections::BTreeMap;

async fn migrate_all(
    datasources: &[Datasource],
    lines: &mut Vec<String>,
) -> anyhow::Result<BTreeMap<String, Vec<u32>>> {
    let mut applied = BTreeMap::new();
    for datasource in datasources {
        let (name, versions) = (datasource.name(), datasource.migrate().await?);
        lines.push(match versions.last() {
            Some(version) => format!("migrated {name} to version {version}"),
            None => format!("{name} is up to date"),
        });
        applied.insert(name.into(), versions);
    }
    Ok(applied)
}

pub(crate) async fn migrate(call: &Call) -> Exit {
    let (datasources, mut lines) = (framework_datasources(&call.settings()?)?, Vec::new());
    let applied = migrate_all(&datasources, &mut lines).await?;
    for datasource in datasources {
        datasource.close().await;
    }
    call.done(&json!({"applied": applied}), lines)
}

pub(crate) async fn init(call: &Call) -> Exit {
    if let Some(folder) = call
        .config
        .as_ref()
        .filter(|path| path.extension().is_none() && !path.exists())
    {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let (file, mut created) = (
        csf_core::internal::locate_settings(call.config.as_deref()),
        Vec::new(),
    );
    let is_toml = file
        .extension()
        .is_none_or(|extension| !extension.eq_ignore_ascii_case("properties"));
    if is_toml && FlatFile::new(&file).create(include_str!("../arch.toml"))? {
        created.push(file.clone());
    }
    let settings = Settings::load_from(&file)?;
    if ParameterStore::new(&settings)?.create_key()? {
        created.push(settings.parameterization.key_file.clone());
    }
    let mut lines: Vec<_> = created
        .iter()
        .map(|file| format!("wrote {}", file.display()))
        .collect();
    let (datasources, mut filled) = (framework_datasources(&settings)?, Vec::new());
    let applied = migrate_all(&datasources, &mut lines).await?;
    for datasource in datasources {
        filled.extend(datasource.add_starting_rows().await?);
        datasource.close().await;
    }
    lines.extend(
        (!filled.is_empty())
            .then(|| format!("put the starting rows into {} empty tables", filled.len())),
    );
    call.done(
        &json!({"created": created, "applied": applied, "filled": filled}),
        lines,
    )
}
