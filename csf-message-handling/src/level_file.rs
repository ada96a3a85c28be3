//! The CSV file that overrides the level table while it exists.

use csf_core::internal::{TableNamesExt, tables};
use csf_core::settings::TableNames;
use csf_core::{ErrorKind, Fault, describe};
use csf_data_access::DataAccessError;
use csf_data_access::internal::{ReadOptions, TableFile, TextTable};
use std::io::Read;
use std::path::{Path, PathBuf};

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct LevelFile {
    path: PathBuf,
    table_names: TableNames,
    /// The last good copy, with the columns of the level table. It is `None` if there is no file.
    pub(crate) rows: Option<TextTable>,
    /// Why the latest read failed, if it did.
    pub(crate) problem: Option<String>,
}

impl LevelFile {
    pub(crate) fn new(path: &Path, table_names: &TableNames) -> Self {
        Self {
            path: path.into(),
            table_names: table_names.clone(),
            rows: None,
            problem: None,
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Reads the file again, and returns true if the rows or the problem changed. An empty file
    /// counts as unreadable, because an editor may be halfway through saving it.
    pub(crate) async fn read(&mut self) -> bool {
        let path = self.path.clone();
        let table_names = self.table_names.clone();
        let task = tokio::task::spawn_blocking(move || read_rows(&path, &table_names));
        let Ok(result) = task.await else {
            return false;
        };
        match result {
            Ok(rows) => {
                let has_changed = rows != self.rows || self.problem.is_some();
                self.rows = rows;
                self.problem = None;
                has_changed
            }
            Err(problem) => {
                let has_changed = self.problem.as_ref() != Some(&problem);
                self.problem = Some(problem);
                has_changed
            }
        }
    }
}

/// Returns the rows of the file, or `None` if it does not exist.
fn read_rows(path: &Path, table_names: &TableNames) -> Result<Option<TextTable>, String> {
    let file_name = path.display().to_string();
    let mut bytes = Vec::new();
    let result = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match result {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(format!("cannot read {file_name}: {error}")),
        Ok(length) if length as u64 > MAX_FILE_BYTES => {
            Err(format!("{file_name} is larger than the limit of 1 MiB"))
        }
        Ok(_) => parse(&file_name, &bytes, table_names).map(Some),
    }
}

/// Parses the CSV. Its header may use the site's column names or the default ones, in any order.
fn parse(file_name: &str, bytes: &[u8], table_names: &TableNames) -> Result<TextTable, String> {
    let default_columns = tables::LEVELS.columns();
    let site_columns = table_names.columns(&tables::LEVELS);
    let header = default_columns.join(",");
    let explain = |error: DataAccessError| {
        let problem = describe(&error);
        if error.kind() == ErrorKind::InvalidInput {
            format!("{problem}; a level file is UTF-8 CSV with the header {header}")
        } else {
            problem
        }
    };

    let mut options = ReadOptions::default();
    let all_columns = default_columns.iter().chain(&site_columns);
    options.likely_columns = all_columns.map(ToString::to_string).collect();
    let file = TableFile::parse(file_name, bytes, &options).map_err(explain)?;
    let file = file.into_rows();

    let mut positions = Vec::new();
    for (default_name, site_name) in default_columns.iter().zip(&site_columns) {
        let Some(position) = file.column(site_name).or_else(|| file.column(default_name)) else {
            return Err(format!("{file_name} must start with the header {header}"));
        };
        positions.push(position);
    }
    let mut rows = TextTable::new(default_columns.iter().copied());
    for row in file.rows() {
        let cells = positions.iter().map(|position| row.cell(*position));
        rows.push(cells).map_err(explain)?;
    }
    Ok(rows)
}
