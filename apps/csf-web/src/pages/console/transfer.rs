//! Tables from and to files.

use super::tables::{is_sites_own, open, path_of};
use super::{Me, Shown, audit, connect_for, edit, tables};
use crate::accounts::User;
use crate::pages::input::{Input, escaped};
use crate::pages::view::{Cell, Field, Form, Page, Part, Refusal, Table};
use crate::server::{App, Shared};
use axum::Extension;
use axum::body::Bytes;
use axum::extract::multipart::{MultipartError, MultipartRejection};
use axum::extract::{Multipart, Path, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use csf_core::internal::TableNamesExt;
use csf_data_access::DataAccessError;
use csf_data_access::internal::{
    Difference, ImportInTransaction, ImportOptions, ImportReport, ReadOptions, TableExt, TableFile,
    TextRows, TextTable, write_csv,
};
use csf_parameterization::ParameterKind;
use csf_parameterization::internal::{ParameterKindExt, ParameterStoreExt};

pub(super) async fn export(
    State(shared): App,
    Path(name): Path<String>,
) -> Result<impl IntoResponse, Refusal> {
    let table = open(&shared, &name).await?;
    let rows = match table
        .spec()
        .and_then(|spec| Some((spec, ParameterKind::of_profile_table(spec)?)))
    {
        // With a mask for each password, which an import takes as the stored one.
        Some((spec, kind)) => {
            let mut rows = TextTable::new(shared.settings.tables.columns(spec));
            shared
                .parameters
                .list(kind)
                .await
                .shown()?
                .iter()
                .try_for_each(|row| rows.push(row.cells().map(|(_, cell)| cell)))
                .shown()?;
            rows
        }
        None => connect_for(&shared, &name)
            .await
            .shown()?
            .read_all_text(&table)
            .await
            .shown()?,
    };
    let mut csv = Vec::new();
    write_csv(&rows, &mut csv)
        .map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok((
        [
            (CONTENT_TYPE, "text/csv; charset=utf-8".into()),
            (
                CONTENT_DISPOSITION,
                format!("attachment; filename=\"{}.csv\"", escaped(&name)),
            ),
        ],
        csv,
    ))
}

fn page(input: &Input, may_insist: bool) -> Page {
    let fields = [
        Field::text("table", "Table")
            .required()
            .hint("A new name makes a new code table"),
        Field::new("file", "file", "File")
            .required()
            .hint("CSV, TSV, xlsx or JSON, with the names of the columns in its first row"),
        Field::text("key", "Key columns")
            .hint("Separated by commas; empty takes the table's own key"),
        Field::new(
            "checkbox",
            "replace",
            "Also delete the rows that the file does not have",
        ),
    ];
    let form = Form::post(
        "/console/import",
        fields.into_iter().chain(may_insist.then(edit::insist)),
        "Import",
    )
    .button("preview", "Only show the difference");
    Page::new(
        "Import a file",
        "Rows are added and updated by their key, all or none.",
    )
    .link("All tables", tables::PATH)
    .section("", [form.filled(input).into()])
}

pub(super) async fn form(query: Input) -> Page {
    page(&query, false)
}

/// The fields, and the file with its name.
async fn read(
    mut parts: Multipart,
    input: &mut Input,
) -> Result<Option<(String, Bytes)>, MultipartError> {
    let mut file = None;
    while let Some(part) = parts.next_field().await? {
        match (
            part.name().unwrap_or_default().to_owned(),
            part.file_name().map(String::from),
        ) {
            (_, Some(name)) => file = Some((name, part.bytes().await?)),
            (name, None) => input.0.push((name, part.text().await?)),
        }
    }
    Ok(file.filter(|(_, bytes)| !bytes.is_empty()))
}

async fn apply(
    shared: &Shared,
    user: &User,
    input: &Input,
    (file_name, bytes): (String, Bytes),
) -> Result<ImportReport, Refusal> {
    let name = input
        .get("table")
        .ok_or_else(|| Refusal::invalid("Name the table."))?;
    let exists = !matches!(
        connect_for(shared, name).await.shown()?.table(name).await,
        Err(DataAccessError::NoTable { .. })
    );
    let table = if exists || !is_sites_own(shared, name) {
        Some(open(shared, name).await?)
    } else {
        None
    };
    let mut options = ImportOptions::default();
    options.key = input
        .raw("key")
        .split(',')
        .map(str::trim)
        .filter(|column| !column.is_empty())
        .map(String::from)
        .collect();
    options.replace = input.get("replace").is_some();
    let reading = ReadOptions::expecting(table.as_ref(), &options.key);
    let parsed =
        tokio::task::spawn_blocking(move || TableFile::parse(&file_name, &bytes, &reading)).await;
    let mut file = parsed
        .map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?
        .shown()?;
    if let Some(kind) = table
        .as_ref()
        .and_then(|table| ParameterKind::of_profile_table(table.spec()?))
    {
        file = shared.parameters.prepare_import(kind, file).await.shown()?;
    }
    let mut change = connect_for(shared, name)
        .await
        .shown()?
        .begin_read_committed()
        .await
        .shown()?;
    change.lock("csf console").await.shown()?;
    let report = change
        .import(name, &file, &options, |_, _| {})
        .await
        .map_err(|error| Refusal::invalid(csf_core::describe(&error)))?;
    if let Some(table) = table.filter(|_| input.get("insist").is_none()) {
        edit::check(shared, &mut change, &table).await?;
    }
    if input.get("button") == Some("preview") {
        return change.rollback().await.shown().map(|()| report);
    }
    let lines = report.differences.iter().map(
        |Difference {
             change,
             key,
             detail,
             ..
         }| format!("\n{change} {key} {detail}"),
    );
    audit::commit(
        shared,
        change,
        user,
        name,
        &format!(
            "imported {}: {}{}",
            file.name(),
            summary(&report),
            lines.collect::<String>()
        ),
    )
    .await
    .shown()?;
    Ok(report)
}

fn summary(
    ImportReport {
        added,
        updated,
        removed,
        unchanged,
        ..
    }: &ImportReport,
) -> String {
    format!("{added} added, {updated} updated, {removed} removed, {unchanged} unchanged")
}

pub(super) async fn import(
    State(shared): App,
    Extension(user): Me,
    parts: Result<Multipart, MultipartRejection>,
) -> Page {
    let mut input = Input::default();
    let outcome = match read_all(&shared, parts, &mut input).await {
        Ok(file) => apply(&shared, &user, &input, file).await,
        Err(refusal) => Err(refusal),
    };
    let report = match outcome {
        Ok(report) => report,
        Err(refusal) => {
            return page(
                &input,
                shared
                    .settings
                    .tables
                    .find(input.raw("table"))
                    .is_some_and(tables::steers_routing),
            )
            .refusing(Some(refusal));
        }
    };
    let row = |difference: &Difference| {
        [
            Cell::badge(difference.change),
            Cell::text(&difference.key),
            Cell::text(&difference.detail),
        ]
    };
    let parts = [
        Part::Note("Up to a hundred of each sort are shown.".into()),
        Table::new(
            ["Change", "Key", "Cells"],
            report.differences.iter().map(row),
            "The table has all of this already.",
        )
        .into(),
    ];
    match input.get("button") {
        Some("preview") => page(&input, false)
            .confirming(Some(format!(
                "Nothing has changed. An import would give: {}.",
                summary(&report)
            )))
            .section("The difference", parts),
        _ => Page::new("Imported", input.raw("table"))
            .link("See the table", path_of(input.raw("table").trim()))
            .confirming(Some(summary(&report) + "."))
            .section("The difference", parts),
    }
}

async fn read_all(
    shared: &Shared,
    parts: Result<Multipart, MultipartRejection>,
    input: &mut Input,
) -> Result<(String, Bytes), Refusal> {
    let failed = |error: MultipartError| match error.status() {
        StatusCode::PAYLOAD_TOO_LARGE => Refusal::new(
            error.status(),
            format!(
                "The file is larger than {} MiB. Import it with `csf table import`.",
                shared.settings.http.max_body_mib
            ),
        ),
        status => Refusal::new(status, error.body_text()),
    };
    let parts = parts.map_err(|rejection| Refusal::invalid(rejection.body_text()))?;
    read(parts, input)
        .await
        .map_err(failed)?
        .ok_or_else(|| Refusal::invalid("Choose a file that is not empty."))
}
