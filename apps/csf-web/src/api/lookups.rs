//! The routes that only read.

use super::Caller;
use crate::problem::Problem;
use crate::server::{App, Shared};
use crate::tokens::Scope;
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use csf_codedecode::{CodeLookupError, Record};
use csf_core::internal::TableNamesExt;
use csf_core::internal::text::{cut, same_name};
use csf_notification::History;
use csf_parameterization::{ParameterKind, ParameterRow};

/// So that the scope is checked before the path is.
type Parts<T> = Result<Path<T>, PathRejection>;

pub(super) async fn history(
    State(shared): App,
    caller: Caller,
    id: Parts<String>,
) -> Result<Json<History>, Problem> {
    caller.require(Scope::Read)?;
    let history = shared
        .inspector
        .history(id?.0.parse().map_err(Problem::of)?)
        .await
        .map_err(Problem::of)?;
    match (history.is_empty(), history.gaps.is_empty()) {
        (false, _) => Ok(Json(history)),
        (true, true) => Err(Problem::not_found(
            "nothing is waiting or has failed under this id; a delivery to a file is recorded only there",
        )),
        (true, false) => Err(Problem::unavailable(
            "nothing is known of this id, but not everything could be searched",
        )),
    }
}

pub(super) async fn decode(
    State(shared): App,
    caller: Caller,
    parts: Parts<(String, String, String)>,
) -> Result<Json<Record>, Problem> {
    caller.require(Scope::Decode)?;
    let Path((table, column, key)) = parts?;
    require_code_table(&shared, &table).await?;
    match shared.codes.record(&table, &column, &key).await {
        Ok(Some(record)) => Ok(Json(record)),
        Ok(None) => Err(Problem::not_found(format!(
            "{table} has no row whose {column} is {}",
            cut(&key, 200)
        ))),
        Err(error @ CodeLookupError::NotUnique { .. }) => {
            Err(Problem::new(StatusCode::CONFLICT, error.to_string()))
        }
        Err(error) => Err(Problem::of(error)),
    }
}

/// The scope is for codes. It must not open events, profiles, or the catalogue of the database
/// itself.
async fn require_code_table(shared: &Shared, table: &str) -> Result<(), Problem> {
    let settings = &shared.settings;
    if shared.codes.is_loaded(table)
        || settings
            .codedecode
            .files
            .contains_key(&table.trim().to_lowercase())
    {
        return Ok(());
    }
    if settings
        .tables
        .find(table)
        .is_some_and(|spec| !spec.holds_codes())
    {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            format!("{table} is one of the framework's own, and no code table"),
        ));
    }
    let names = async {
        shared
            .datasources
            .get(&settings.codedecode.datasource)?
            .connect()
            .await?
            .table_names()
            .await
    };
    let exists = names
        .await
        .map_err(Problem::of)?
        .iter()
        .any(|name| same_name(name, table));
    exists
        .then_some(())
        .ok_or_else(|| Problem::not_found(format!("there is no code table {}", cut(table, 200))))
}

pub(super) async fn params(
    State(shared): App,
    caller: Caller,
    parts: Parts<(String, String)>,
) -> Result<Json<ParameterRow>, Problem> {
    let reveals = caller.require(Scope::Secrets).is_ok();
    if !reveals {
        caller.require(Scope::Params)?;
    }
    let Path((kind, key)) = parts?;
    let kind = match kind.as_str() {
        "publish" => ParameterKind::Publish,
        "subscribe" => ParameterKind::Subscribe,
        "value" => ParameterKind::Value,
        _ => {
            return Err(Problem::not_found(
                "the kind is one of publish, subscribe, value",
            ));
        }
    };
    let row = if reveals {
        shared.parameters.reveal(kind, &key).await
    } else {
        shared.parameters.get(kind, &key).await
    };
    row.map(Json).map_err(Problem::of)
}
