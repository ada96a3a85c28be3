//! Downloading a table as CSV.

use super::catalogue;
use crate::pages::state::PagesState;
use crate::pages::url;
use crate::pages::view::{PageError, ShowCause};
use axum::extract::{Path, State};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use csf_core::internal::TableNamesExt;
use csf_data_access::internal::{TableExt, TextRows, TextTable, write_csv};
use csf_parameterization::ParameterKind;
use csf_parameterization::internal::ParameterKindExt;
use std::sync::Arc;

pub(super) async fn download(
    State(state): State<Arc<PagesState>>,
    Path(name): Path<String>,
) -> Result<impl IntoResponse, PageError> {
    let rows = read_table(&state, &name).await?;
    let mut csv = Vec::new();
    write_csv(&rows, &mut csv).map_err(PageError::internal)?;
    let disposition = format!("attachment; filename=\"{}.csv\"", url::encode(&name));
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8".into()),
        (CONTENT_DISPOSITION, disposition),
    ];
    Ok((headers, csv))
}

async fn read_table(state: &PagesState, name: &str) -> Result<TextTable, PageError> {
    let table = catalogue::open(state, name).await?;
    if let Some(spec) = table.spec()
        && let Some(kind) = ParameterKind::of_profile_table(spec)
    {
        // The store masks each password. An import takes that mask to mean the stored password.
        let mut rows = TextTable::new(state.settings.tables.columns(spec));
        for profile in state.parameters.list(kind).await.show_cause()? {
            let cells = profile.cells().map(|(_column, cell)| cell);
            rows.push(cells).show_cause()?;
        }
        return Ok(rows);
    }
    let mut connection = state.connect_for(name).await.show_cause()?;
    connection.read_all_text(&table).await.show_cause()
}
