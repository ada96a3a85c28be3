//! Importing an uploaded file into a table.

use super::catalogue::{self, TABLES_PATH, affects_routing, table_path};
use super::{audit, changes};
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::{Cell, Field, Form, Page, PageError, Part, ShowCause, Table};
use axum::Extension;
use axum::body::Bytes;
use axum::extract::multipart::{MultipartError, MultipartRejection};
use axum::extract::{Multipart, State};
use axum::http::StatusCode;
use csf_core::describe;
use csf_core::internal::TableNamesExt;
use csf_data_access::internal::{
    Difference, ImportInTransaction, ImportOptions, ImportReport, ReadOptions, TableExt, TableFile,
};
use csf_data_access::{DataAccessError, Table as SqlTable};
use csf_parameterization::ParameterKind;
use csf_parameterization::internal::{ParameterKindExt, ParameterStoreExt};
use std::sync::Arc;

struct Upload {
    file_name: String,
    bytes: Bytes,
}

pub(super) async fn form(query: Input) -> Page {
    import_page(&query, false)
}

pub(super) async fn submit(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    multipart: Result<Multipart, MultipartRejection>,
) -> Page {
    let mut input = Input::default();
    let result = match receive(&state, multipart, &mut input).await {
        Ok(upload) => apply(&state, &user, &input, upload).await,
        Err(error) => Err(error),
    };
    match result {
        Ok(report) => report_page(&input, &report),
        Err(error) => {
            let spec = state.settings.tables.find(input.raw("table"));
            let may_skip_check = spec.is_some_and(affects_routing);
            import_page(&input, may_skip_check).with_error(error)
        }
    }
}

fn is_preview(input: &Input) -> bool {
    input.get("button") == Some("preview")
}

fn import_page(input: &Input, may_skip_check: bool) -> Page {
    let mut fields = vec![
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
    if may_skip_check {
        fields.push(changes::skip_check_field());
    }
    let form = Form::post("/console/import", fields, "Import")
        .button("preview", "Only show the difference")
        .filled(input);
    let lead = "Rows are added and updated by their key, all or none.";
    Page::new("Import a file", lead)
        .link("All tables", TABLES_PATH)
        .section("", [form.into()])
}

fn report_page(input: &Input, report: &ImportReport) -> Page {
    let summary = report.summary();
    let page = if is_preview(input) {
        let confirmation = format!("Nothing has changed. An import would give: {summary}.");
        import_page(input, false).with_confirmation(confirmation)
    } else {
        let table = input.raw("table");
        Page::new("Imported", table)
            .link("See the table", table_path(table.trim()))
            .with_confirmation(format!("{summary}."))
    };
    let note = Part::note("Up to a hundred of each sort are shown.");
    let differences = Table::new(
        ["Change", "Key", "Cells"],
        report.differences.iter().map(difference_row),
        "The table has all of this already.",
    );
    page.section("The difference", [note, differences.into()])
}

fn difference_row(difference: &Difference) -> [Cell; 3] {
    [
        Cell::badge(difference.change),
        Cell::text(&difference.key),
        Cell::text(&difference.detail),
    ]
}

/// Returns the uploaded file. The form's other fields go into `input`, where they remain after an
/// error, so that the form can be shown again.
async fn receive(
    state: &PagesState,
    multipart: Result<Multipart, MultipartRejection>,
    input: &mut Input,
) -> Result<Upload, PageError> {
    let multipart = multipart.map_err(|rejection| PageError::invalid(rejection.body_text()))?;
    match read_parts(multipart, input).await {
        Ok(Some(upload)) if !upload.bytes.is_empty() => Ok(upload),
        Ok(_) => Err(PageError::invalid("Choose a file that is not empty.")),
        Err(error) if error.status() == StatusCode::PAYLOAD_TOO_LARGE => {
            let limit = state.settings.http.max_body_mib;
            let detail =
                format!("The file is larger than {limit} MiB. Import it with `csf table import`.");
            Err(PageError::new(error.status(), detail))
        }
        Err(error) => Err(PageError::new(error.status(), error.body_text())),
    }
}

async fn read_parts(
    mut multipart: Multipart,
    input: &mut Input,
) -> Result<Option<Upload>, MultipartError> {
    let mut upload = None;
    while let Some(part) = multipart.next_field().await? {
        if let Some(file_name) = part.file_name().map(String::from) {
            let bytes = part.bytes().await?;
            upload = Some(Upload { file_name, bytes });
        } else {
            let name = part.name().unwrap_or_default().to_owned();
            input.fields.push((name, part.text().await?));
        }
    }
    Ok(upload)
}

/// Imports the file, and rolls the import back if the form asks only for a preview.
async fn apply(
    state: &PagesState,
    user: &User,
    input: &Input,
    upload: Upload,
) -> Result<ImportReport, PageError> {
    let Some(name) = input.get("table") else {
        return Err(PageError::invalid("Name the table."));
    };
    let table = open_target(state, name).await?;
    let options = options_from_form(input);
    let file = parse_upload(state, upload, table.as_ref(), &options).await?;

    let mut transaction = changes::begin(state, name).await.show_cause()?;
    let imported = transaction.import(name, &file, &options, |_, _| {}).await;
    let report = imported.map_err(|error| PageError::invalid(describe(&error)))?;
    if let Some(table) = &table {
        changes::check_routing(state, &mut transaction, table, input).await?;
    }
    if is_preview(input) {
        transaction.rollback().await.show_cause()?;
        return Ok(report);
    }
    let detail = report.describe(file.name());
    audit::commit_and_record(state, transaction, user, name, &detail)
        .await
        .show_cause()?;
    Ok(report)
}

/// Looks up the table to import into. Returns `None` if the import will create a new code table.
async fn open_target(state: &PagesState, name: &str) -> Result<Option<SqlTable>, PageError> {
    let lookup = state
        .connect_for(name)
        .await
        .show_cause()?
        .table(name)
        .await;
    let is_missing = matches!(lookup, Err(DataAccessError::NoTable { .. }));
    if is_missing && catalogue::is_custom_table(state, name) {
        return Ok(None);
    }
    catalogue::open(state, name).await.map(Some)
}

fn options_from_form(input: &Input) -> ImportOptions {
    let key_columns = input.raw("key").split(',').map(str::trim);
    let mut options = ImportOptions::default();
    options.key = key_columns
        .filter(|column| !column.is_empty())
        .map(String::from)
        .collect();
    options.replace = input.get("replace").is_some();
    options
}

async fn parse_upload(
    state: &PagesState,
    upload: Upload,
    table: Option<&SqlTable>,
    options: &ImportOptions,
) -> Result<TableFile, PageError> {
    let read_options = ReadOptions::expecting(table, &options.key);
    let parsing = tokio::task::spawn_blocking(move || {
        TableFile::parse(&upload.file_name, &upload.bytes, &read_options)
    });
    let file = parsing.await.map_err(PageError::internal)?.show_cause()?;
    let spec = table.and_then(|table| table.spec());
    match spec.and_then(ParameterKind::of_profile_table) {
        Some(kind) => state
            .parameters
            .prepare_import(kind, file)
            .await
            .show_cause(),
        None => Ok(file),
    }
}
