//! Who changed what.

use super::{PAGE, Shown, connect_for};
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::view::{Cell, Page, Refusal, Table};
use crate::server::{App, Shared};
use axum::extract::State;
use csf_core::Timestamp;
use csf_core::internal::tables::AUDIT;
use csf_core::internal::text::cut;
use csf_core::internal::{SettingsExt, TimestampExt};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Connection, DataAccessError, Row, Transaction};

const PATH: &str = "/console/audit";

async fn write(
    connection: &mut Connection,
    user: &User,
    subject: &str,
    detail: &str,
) -> Result<(), DataAccessError> {
    let values = [
        Timestamp::now().into(),
        user.name.as_str().into(),
        subject.into(),
        cut(detail, 20_000).as_ref().into(),
    ];
    connection
        .query_on(
            &AUDIT,
            "INSERT INTO {} ({made_at}, {username}, {subject}, {detail}) VALUES ($1, $2, $3, $4)",
            &values,
        )
        .await
        .map(drop)
}

/// For a change that has been made. Its page must not say that it failed, so a failure here goes to
/// the log with the entry.
pub(super) async fn note(shared: &Shared, user: &User, subject: &str, detail: &str) {
    if let Err(error) = async {
        write(
            &mut connect_for(shared, AUDIT.name()).await?,
            user,
            subject,
            detail,
        )
        .await
    }
    .await
    {
        let entry = format!("{} changed {subject}: {}", user.name, cut(detail, 2000));
        tracing::error!(
            "{}, and the audit trail lacks it: {}",
            csf_core::internal::text::one_line(&entry),
            csf_core::describe(&error)
        );
    }
}

/// Commits a change together with its entry, where they are in one database.
pub(super) async fn commit(
    shared: &Shared,
    mut change: Transaction,
    user: &User,
    subject: &str,
    detail: &str,
) -> Result<(), DataAccessError> {
    if csf_core::internal::text::same_name(
        change.datasource().name(),
        shared.settings.datasource_of(AUDIT.name()),
    ) {
        write(&mut change, user, subject, detail).await?;
        return change.commit().await;
    }
    change.commit().await?;
    note(shared, user, subject, detail).await;
    Ok(())
}

pub(super) async fn list(State(shared): App, query: Input) -> Result<Page, Refusal> {
    let before = query.get("before").and_then(|id| id.parse::<i64>().ok());
    let sql = "SELECT {id}, {made_at}, {username}, {subject}, {detail} FROM {} WHERE {id} < $1 ORDER BY 1 DESC LIMIT $2";
    let values = [before.unwrap_or(i64::MAX).into(), (PAGE as i64 + 1).into()];
    let rows = connect_for(&shared, AUDIT.name())
        .await
        .shown()?
        .query_on(&AUDIT, sql, &values)
        .await
        .shown()?;
    let row = |row: &Row| {
        let text = |position| row.text(position).unwrap_or_default();
        [
            Timestamp::from_sql(&text(1))
                .map(Cell::time)
                .unwrap_or_default(),
            Cell::word(text(2)),
            Cell::word(text(3)),
            Cell::text(cut(&text(4), 2000)),
        ]
    };
    let older = rows
        .get(PAGE)
        .and_then(|_| Some(query.again(PATH, &[("before", &rows[PAGE - 1].text(0)?)])));
    let table = Table::new(
        ["Time", "Who", "What", "Change"],
        rows.iter().take(PAGE).map(row),
        "Nothing has been changed in the console yet.",
    );
    let page = Page::new(
        "Audit trail",
        "What was changed in the console, the latest first. Changes by SQL or by the csf command are not here.",
    );
    Ok(page.section(
        "",
        [table
            .paging("Latest", before.map(|_| PATH.into()))
            .paging("Older", older)
            .into()],
    ))
}
