//! The CSV file that rules over the level table while it exists.

use csf_core::internal::{TableNamesExt, tables};
use csf_core::settings::TableNames;
use csf_core::{ErrorKind, Fault, describe};
use csf_data_access::DataAccessError;
use csf_data_access::internal::{ReadOptions, TableFile, TextTable};
use std::io::Read;
use std::path::{Path, PathBuf};

const LARGEST: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct LevelFile {
    path: PathBuf,
    names: TableNames,
    /// The last good copy, with the columns of the level table.
    pub(crate) rows: Option<TextTable>,
    pub(crate) problem: Option<String>,
}

impl LevelFile {
    pub(crate) fn new(path: &Path, names: &TableNames) -> Self {
        Self {
            path: path.into(),
            names: names.clone(),
            rows: None,
            problem: None,
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Says whether anything changed. An empty file counts as unreadable: an editor may be halfway
    /// through saving.
    pub(crate) async fn read(&mut self) -> bool {
        let (path, names) = (self.path.clone(), self.names.clone());
        let Ok(outcome) = tokio::task::spawn_blocking(move || read(&path, &names)).await else {
            return false;
        };
        let now = match outcome {
            Ok(rows) => (rows, None),
            Err(problem) => (self.rows.clone(), Some(problem)),
        };
        let is_changed = now.0 != self.rows || now.1 != self.problem;
        (self.rows, self.problem) = now;
        is_changed
    }
}

fn read(path: &Path, names: &TableNames) -> Result<Option<TextTable>, String> {
    let (name, mut bytes) = (path.display().to_string(), Vec::new());
    match std::fs::File::open(path).and_then(|file| file.take(LARGEST + 1).read_to_end(&mut bytes))
    {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(format!("cannot read {name}: {error}")),
        Ok(length) if length as u64 > LARGEST => {
            return Err(format!("{name} is larger than the limit of 1 MiB"));
        }
        Ok(_) => {}
    }
    let (defaults, renamed) = (tables::LEVELS.columns(), names.columns(&tables::LEVELS));
    let mut options = ReadOptions::default();
    options.likely_columns = defaults
        .iter()
        .chain(&renamed)
        .map(ToString::to_string)
        .collect();
    let header = defaults.join(",");
    let unreadable = |error: DataAccessError| match error.kind() {
        ErrorKind::InvalidInput => format!(
            "{}; a level file is UTF-8 CSV with the header {header}",
            describe(&error)
        ),
        _ => describe(&error),
    };
    let file = TableFile::parse(&name, &bytes, &options)
        .map_err(unreadable)?
        .into_rows();
    let position =
        |(default, renamed): (&&str, &&str)| file.column(renamed).or_else(|| file.column(default));
    let positions: Option<Vec<usize>> = defaults.iter().zip(&renamed).map(position).collect();
    let positions =
        positions.ok_or_else(|| format!("{name} must start with the header {header}"))?;
    let mut rows = TextTable::new(defaults.iter().copied());
    file.rows()
        .try_for_each(|row| rows.push(positions.iter().map(|at| row.cell(*at))))
        .map_err(unreadable)?;
    Ok(Some(rows))
}
