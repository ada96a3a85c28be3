//! Adding, changing and deleting one row. Nothing is committed until the routing has been checked
//! with the change in it.

use super::tables::{key_of, open, path_of, select, steers_routing};
use super::{Me, Shown, audit, connect_for, names, profiles};
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::view::{Field, Form, Page, Refusal};
use crate::server::{App, Shared};
use axum::Extension;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use csf_core::FindingLevel;
use csf_core::internal::text::cut;
use csf_data_access::internal::{CleanCells, ColumnExt, ConnectionExt, TableExt, TextRows};
use csf_data_access::{Column, Connection, Table, Transaction, Value};
use csf_notification::internal::CheckTables;

type Cells = Vec<Option<String>>;

/// The names of a form's own fields cannot be those of a column.
fn field_name(column: &Column) -> String {
    format!("cell.{}", column.name())
}

fn key_filter<'a>(table: &'a Table, cells: &Cells) -> Vec<(&'a str, Value)> {
    let key = key_of(table);
    let named = table
        .columns()
        .iter()
        .zip(cells)
        .filter(|(column, _)| key.iter().any(|key| key.name() == column.name()));
    named
        .map(|(column, cell)| (column.name(), cell.as_deref().into()))
        .collect()
}

/// The row whose key is in the field `row`, if there is such a field.
async fn stored(
    connection: &mut Connection,
    table: &Table,
    input: &Input,
) -> Result<Option<Cells>, Refusal> {
    let gone = || {
        Refusal::new(
            StatusCode::NOT_FOUND,
            "This row is no longer there. Someone may have changed its key, or deleted it.",
        )
    };
    let Some(given) = input.get("row") else {
        return Ok(None);
    };
    let (mut given, key) = (
        serde_json::from_str::<Cells>(given)
            .map_err(|_| gone())?
            .into_iter(),
        key_of(table),
    );
    let cell = |column: &Column| {
        if key.iter().any(|key| key.name() == column.name()) {
            given.next().flatten()
        } else {
            None
        }
    };
    let rows = connection
        .select_as(
            table,
            &select(table)?.join(", "),
            &key_filter(table, &table.columns().iter().map(cell).collect()),
        )
        .await
        .shown()?;
    if rows.len() > 1 {
        return Err(Refusal::new(
            StatusCode::CONFLICT,
            "Several rows are alike here, and all would change. Import the table in place of them.",
        ));
    }
    Ok(Some(
        rows.first()
            .ok_or_else(gone)?
            .values()
            .iter()
            .map(|value| value.to_text().map(String::from))
            .collect(),
    ))
}

/// What a form says in its field `seen`.
pub(super) fn fingerprint(row: &impl std::fmt::Debug) -> String {
    crate::random::hash(&format!("{row:?}"))
}

pub(super) fn require_unchanged(
    old: Option<&impl std::fmt::Debug>,
    input: &Input,
) -> Result<(), Refusal> {
    match old.zip(input.get("seen")) {
        Some((old, seen)) if fingerprint(old) != seen => Err(Refusal::new(
            StatusCode::CONFLICT,
            "Someone else has changed this row meanwhile. Open it again from the table.",
        )),
        _ => Ok(()),
    }
}

/// The row that the form asks for. A cell that was not touched stays exactly as it is.
fn wanted(table: &Table, old: Option<&Cells>, input: &Input) -> Result<Cells, Refusal> {
    let plain = |text: &str| text.replace("\r\n", "\n").replace('\r', "\n");
    let cell = |(at, column): (usize, &Column)| match (
        old.map(|old| &old[at]),
        input.all(&field_name(column)).next().map(plain),
    ) {
        (Some(kept), typed)
            if typed
                .as_ref()
                .is_none_or(|typed| *typed == plain(kept.as_deref().unwrap_or_default())) =>
        {
            Ok(kept.clone())
        }
        (_, typed) => table.cleaned(column, &typed.unwrap_or_default()),
    };
    table
        .columns()
        .iter()
        .enumerate()
        .map(cell)
        .collect::<Result<_, _>>()
        .shown()
}

async fn page(
    shared: &Shared,
    table: &Table,
    old: Option<&Cells>,
    input: &Input,
    may_insist: bool,
) -> Page {
    let names = names::of_columns(shared, table).await;
    let field = |(position, column): (usize, &Column)| {
        let value = old
            .and_then(|old| old[position].clone())
            .unwrap_or_default();
        let kind = if value.contains(['\n', '\r'])
            || value.len() > 80
            || column.default_name() == Some("mh_msg")
        {
            "textarea"
        } else {
            "text"
        };
        let numbers = names[position]
            .iter()
            .take(30)
            .map(|(number, name)| format!("{number} {name}"));
        let hint = Vec::from_iter(
            numbers
                .chain(names::empty_matches_any(table, column).then(|| "empty matches any".into())),
        )
        .join(", ");
        Field::new(kind, field_name(column), column.name())
            .value(value)
            .hint(&hint)
    };
    let own = [
        Field::hidden("row", input.raw("row")),
        Field::hidden("seen", old.map(fingerprint).unwrap_or_default()),
    ];
    let fields = table
        .columns()
        .iter()
        .enumerate()
        .map(field)
        .chain(own)
        .chain(may_insist.then(insist));
    let form = Form::post(format!("{}/row", path_of(table.name())), fields, "Save").filled(input);
    let page = Page::new(
        if old.is_some() {
            "Edit a row"
        } else {
            "Add a row"
        },
        table.name(),
    )
    .link("Back to the table", path_of(table.name()));
    page.section(
        "",
        [if old.is_some() {
            form.button("delete", "Delete the row")
        } else {
            form
        }
        .into()],
    )
}

pub(super) fn insist() -> Field {
    Field::new(
        "checkbox",
        "insist",
        "Save it even if the check finds errors",
    )
}

async fn open_plain(shared: &Shared, name: &str) -> Result<Table, Refusal> {
    let table = Some(open(shared, name).await?).filter(|table| profiles::kind_of(table).is_none());
    table.ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "Profiles have a form of their own."))
}

async fn stored_now(
    shared: &Shared,
    table: &Table,
    input: &Input,
) -> Result<Option<Cells>, Refusal> {
    stored(
        &mut connect_for(shared, table.name()).await.shown()?,
        table,
        input,
    )
    .await
}

pub(super) async fn form(
    State(shared): App,
    Path(name): Path<String>,
    query: Input,
) -> Result<Page, Refusal> {
    let table = open_plain(&shared, &name).await?;
    let old = stored_now(&shared, &table, &query).await?;
    Ok(page(&shared, &table, old.as_ref(), &query, false).await)
}

/// Refuses a change that would give `csf check` a new error.
pub(super) async fn check(
    shared: &Shared,
    change: &mut Transaction,
    table: &Table,
) -> Result<(), Refusal> {
    let Some(spec) = table.spec().filter(|spec| steers_routing(spec)) else {
        return Ok(());
    };
    let rows = change.read_text(table, spec.columns()).await.shown()?;
    let (before, after) = (
        shared.inspector.check_tables(None).await.shown()?,
        shared
            .inspector
            .check_tables(Some((spec, rows)))
            .await
            .shown()?,
    );
    let new = after
        .iter()
        .filter(|finding| finding.level() == FindingLevel::Error && !before.contains(finding));
    match new
        .map(|finding| finding.message())
        .take(10)
        .collect::<Vec<_>>()
        .join("\n")
    {
        none if none.is_empty() => Ok(()),
        errors => Err(Refusal::invalid(format!(
            "Nothing was saved, since the check would then find:\n{errors}"
        ))),
    }
}

fn described(table: &Table, old: Option<&Cells>, new: Option<&Cells>) -> String {
    let shown = |cell: &Option<String>| {
        cell.as_ref()
            .map_or("NULL".into(), |text| format!("{:?}", cut(text, 300)))
    };
    let part =
        |(at, column): (usize, &Column)| match (old.map(|old| &old[at]), new.map(|new| &new[at])) {
            (Some(old), Some(new)) if old != new => {
                format!("{}: {} → {}", column.name(), shown(old), shown(new))
            }
            (old, new) => format!(
                "{}: {}",
                column.name(),
                new.or(old).map(shown).unwrap_or_default()
            ),
        };
    let verb = if old.is_none() {
        "added"
    } else if new.is_none() {
        "deleted"
    } else {
        "changed"
    };
    format!(
        "{verb} {}",
        table
            .columns()
            .iter()
            .enumerate()
            .map(part)
            .collect::<Vec<_>>()
            .join(", ")
    )
}

/// Says whether it deleted the row.
async fn apply(
    shared: &Shared,
    user: &User,
    table: &Table,
    input: &Input,
) -> Result<bool, Refusal> {
    let mut change = connect_for(shared, table.name())
        .await
        .shown()?
        .begin_read_committed()
        .await
        .shown()?;
    change.lock("csf console").await.shown()?;
    let old = stored(&mut change, table, input).await?;
    require_unchanged(old.as_ref(), input)?;
    let is_deleted = input.get("button") == Some("delete");
    let new = (!is_deleted)
        .then(|| wanted(table, old.as_ref(), input))
        .transpose()?;
    if let Some(new) = new.as_ref().filter(|new| {
        old.as_ref()
            .is_none_or(|old| key_filter(table, old) != key_filter(table, new))
    }) && !change
        .select(table, &key_filter(table, new))
        .await
        .shown()?
        .is_empty()
    {
        return Err(Refusal::invalid("Another row has the same key."));
    }
    let differing = |new: &Cells| {
        let cells = table
            .columns()
            .iter()
            .zip(new)
            .enumerate()
            .filter(|(at, (_, cell))| {
                old.as_ref()
                    .map_or(cell.is_some(), |old| old[*at] != **cell)
            });
        Vec::from_iter(
            cells.map(|(_, (column, cell))| (column.name(), Value::from(cell.as_deref()))),
        )
    };
    let written = match (&old, new.as_ref().map(differing)) {
        (None, None) => return Err(Refusal::invalid("There is no row to delete.")),
        (None, Some(values)) if values.is_empty() => {
            return Err(Refusal::invalid("The row is empty."));
        }
        (None, Some(values)) => change.insert(table, &values).await,
        (Some(_), Some(values)) if values.is_empty() => return Ok(false),
        (Some(old), Some(values)) => change
            .update(table, &values, &key_filter(table, old))
            .await
            .map(drop),
        (Some(old), None) => change
            .delete(table, &key_filter(table, old))
            .await
            .map(drop),
    };
    written.map_err(|error| Refusal::invalid(csf_core::describe(&error)))?;
    if input.get("insist").is_none() {
        check(shared, &mut change, table).await?;
    }
    audit::commit(
        shared,
        change,
        user,
        table.name(),
        &described(table, old.as_ref(), new.as_ref()),
    )
    .await
    .shown()?;
    Ok(is_deleted)
}

pub(super) async fn save(
    State(shared): App,
    Extension(user): Me,
    Path(name): Path<String>,
    input: Input,
) -> Result<Response, Refusal> {
    let table = open_plain(&shared, &name).await?;
    let old = stored_now(&shared, &table, &input).await.ok().flatten();
    Ok(match apply(&shared, &user, &table, &input).await {
        Ok(is_deleted) => Redirect::to(&format!(
            "{}?done={}",
            path_of(&name),
            if is_deleted { "deleted" } else { "saved" }
        ))
        .into_response(),
        Err(refusal) => page(
            &shared,
            &table,
            old.as_ref(),
            &input,
            table.spec().is_some_and(steers_routing),
        )
        .await
        .refusing(Some(refusal))
        .into_response(),
    })
}
