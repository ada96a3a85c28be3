//! The routes that only read.

use super::caller::Caller;
use super::state::ApiState;
use crate::problem::Problem;
use crate::tokens::Scope;
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use csf_codedecode::{CodeLookupError, Record};
use csf_core::internal::TableNamesExt;
use csf_core::internal::text::{same_name, truncate};
use csf_data_access::DataAccessError;
use csf_notification::History;
use csf_parameterization::{ParameterKind, ParameterRow};
use std::sync::Arc;

/// A path whose rejection is left to the handler, so that the scope is checked first.
pub(super) type UncheckedPath<T> = Result<Path<T>, PathRejection>;

pub(super) async fn history(
    State(state): State<Arc<ApiState>>,
    caller: Caller,
    path: UncheckedPath<String>,
) -> Result<Json<History>, Problem> {
    caller.require(Scope::Read)?;
    let Path(id) = path?;
    let id = id.parse().map_err(Problem::from_error)?;
    let history = state.inspector.history(id).await;
    let history = history.map_err(Problem::from_error)?;
    if !history.is_empty() {
        Ok(Json(history))
    } else if history.gaps.is_empty() {
        Err(Problem::not_found(
            "nothing is waiting or has failed under this id; \
             a delivery to a file is recorded only there",
        ))
    } else {
        Err(Problem::unavailable(
            "nothing is known of this id, but not everything could be searched",
        ))
    }
}

pub(super) async fn decode(
    State(state): State<Arc<ApiState>>,
    caller: Caller,
    path: UncheckedPath<(String, String, String)>,
) -> Result<Json<Record>, Problem> {
    caller.require(Scope::Decode)?;
    let Path((table, column, key)) = path?;
    require_code_table(&state, &table).await?;
    match state.codes.record(&table, &column, &key).await {
        Ok(Some(record)) => Ok(Json(record)),
        Ok(None) => {
            let detail = format!(
                "{table} has no row whose {column} is {}",
                truncate(&key, 200)
            );
            Err(Problem::not_found(detail))
        }
        Err(error @ CodeLookupError::NotUnique { .. }) => {
            Err(Problem::new(StatusCode::CONFLICT, error.to_string()))
        }
        Err(error) => Err(Problem::from_error(error)),
    }
}

/// Refuses any table that does not hold codes. The scope `decode` must not give access to events,
/// profiles or the system catalogue of the database.
async fn require_code_table(state: &ApiState, table: &str) -> Result<(), Problem> {
    let code_files = &state.settings.codedecode.files;
    if state.codes.is_loaded(table) || code_files.contains_key(&table.trim().to_lowercase()) {
        return Ok(());
    }
    if let Some(spec) = state.settings.tables.find(table)
        && !spec.holds_codes()
    {
        let detail = format!("{table} is one of the framework's own, and no code table");
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    }
    let names = table_names(state).await.map_err(Problem::from_error)?;
    if !names.iter().any(|name| same_name(name, table)) {
        let detail = format!("there is no code table {}", truncate(table, 200));
        return Err(Problem::not_found(detail));
    }
    Ok(())
}

/// Returns the names of the tables in the datasource that codes are read from.
async fn table_names(state: &ApiState) -> Result<Vec<String>, DataAccessError> {
    let datasource = state
        .datasources
        .get(&state.settings.codedecode.datasource)?;
    datasource.connect().await?.table_names().await
}

pub(super) async fn params(
    State(state): State<Arc<ApiState>>,
    caller: Caller,
    path: UncheckedPath<(String, String)>,
) -> Result<Json<ParameterRow>, Problem> {
    let may_see_passwords = caller.has(Scope::Secrets);
    if !may_see_passwords {
        caller.require(Scope::Params)?;
    }
    let Path((kind, key)) = path?;
    let kind = match kind.as_str() {
        "publish" => ParameterKind::Publish,
        "subscribe" => ParameterKind::Subscribe,
        "value" => ParameterKind::Value,
        _ => {
            let detail = "the kind is one of publish, subscribe, value";
            return Err(Problem::not_found(detail));
        }
    };
    let row = if may_see_passwords {
        state.parameters.reveal(kind, &key).await
    } else {
        state.parameters.get(kind, &key).await
    };
    row.map(Json).map_err(Problem::from_error)
}
