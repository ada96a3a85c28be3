//! Case management: it numbers each case's entries, and tells logging of each.

use crate::HelpdeskError;
use crate::case::{Case, CaseUpdate, Entry, LONGEST_TEXT, Status, checked};
use crate::helpdesk::Shared;
use crate::messages::{Addition, Request, Response};
use crate::rows::{id_value, key_of, row_of};
use csf_core::Timestamp;
use csf_core::internal::tables::{CASES, ENTRIES};
use csf_data_access::internal::{ConnectionExt, containing};
use csf_data_access::{Transaction, Value};
use std::sync::Arc;

/// The assistants' half of the helpdesk.
#[derive(Debug, Clone)]
pub struct CaseManagement(pub(crate) Arc<Shared>);

/// One case, which nobody else can change until this is committed.
struct Held {
    transaction: Transaction,
    id: u64,
    /// Its status and its number of entries, if it exists.
    state: Option<(Status, u64)>,
}

impl CaseManagement {
    /// Up to `limit` of the open and pending cases, the latest first, with ids below `before`. Each
    /// word of `search` must be in the id, name, location or description, in any letter case.
    pub async fn cases(
        &self,
        search: &str,
        before: Option<u64>,
        limit: u32,
    ) -> Result<Vec<Case>, HelpdeskError> {
        let mut values = vec![id_value(before.unwrap_or(u64::MAX)), limit.into()];
        let mut sql = Case::SELECT.to_owned() + " WHERE {status} <> 'closed' AND {id} < $1";
        for word in search.to_lowercase().split_whitespace().take(10) {
            values.push(containing(word));
            sql += &format!(" AND {{words}} LIKE ${} ESCAPE '\\'", values.len());
        }
        let rows = self
            .0
            .datasource
            .connect()
            .await?
            .query_on(&CASES, &(sql + " ORDER BY 1 DESC LIMIT $2"), &values)
            .await?;
        Ok(rows.iter().filter_map(Case::read).collect())
    }

    /// Any case, with the latest 500 entries of its history in order.
    pub async fn case(&self, id: u64) -> Result<(Case, Vec<Entry>), HelpdeskError> {
        let (mut connection, sql) = (
            self.0.datasource.connect().await?,
            Case::SELECT.to_owned() + " WHERE {id} = $1",
        );
        let case = connection
            .query_on(&CASES, &sql, &[id_value(id)])
            .await?
            .first()
            .and_then(Case::read);
        Ok((
            case.ok_or(HelpdeskError::NoCase { id })?,
            Entry::all_of(&mut connection, &ENTRIES, id).await?,
        ))
    }

    /// Adds an assistant's entry. Of two at once both are kept, and the later one gives the status.
    pub async fn update(
        &self,
        assistant: &str,
        id: u64,
        update: CaseUpdate,
    ) -> Result<(), HelpdeskError> {
        if update.status == Status::Open {
            return Err(HelpdeskError::Invalid {
                field: "status",
                problem: "must be pending or closed".into(),
            });
        }
        let comment = checked("comment", &update.comment, 0..=LONGEST_TEXT)?;
        let (key, mut case) = (
            key_of(
                update.key.as_deref(),
                &[assistant, update.status.name(), &comment],
            ),
            self.hold(id).await?,
        );
        self.add(&mut case, &key, update.status, comment, Some(assistant))
            .await?;
        Ok(case.transaction.commit().await?)
    }

    /// An event may have been added to a case just as it was closed. It then opens the case again.
    pub(crate) async fn take(&self, request: Request) -> Result<(), HelpdeskError> {
        let (
            mut case,
            Request {
                id,
                name,
                location,
                description,
                opened,
                addition,
            },
        ) = (self.hold(request.id).await?, request);
        if case.state.is_none() {
            let words = format!("{id} {name} {location} {description}").to_lowercase();
            let values = [
                id_value(id),
                name.into(),
                location.into(),
                description.into(),
                "open".into(),
                opened.into(),
                0.into(),
                opened.into(),
                words.into(),
            ];
            let table = case.transaction.table(CASES.name()).await?;
            case.transaction
                .insert(&table, &row_of(&CASES, values))
                .await?;
            case.state = Some((Status::Open, 0));
            self.add(
                &mut case,
                "opened",
                Status::Open,
                "The case has been received.".into(),
                None,
            )
            .await?;
        }
        if let Some(Addition { key, comment }) = addition {
            let status = case
                .state
                .map(|(status, _)| status)
                .filter(|status| *status != Status::Closed);
            self.add(
                &mut case,
                &key,
                status.unwrap_or(Status::Open),
                comment,
                None,
            )
            .await?;
        }
        Ok(case.transaction.commit().await?)
    }

    async fn hold(&self, id: u64) -> Result<Held, HelpdeskError> {
        let mut transaction = self.0.datasource.begin_read_committed().await?;
        transaction.lock(&format!("csf case {id}")).await?;
        let rows = transaction
            .query_on(
                &CASES,
                "SELECT {status}, {entries} FROM {} WHERE {id} = $1",
                &[id_value(id)],
            )
            .await?;
        let state = rows.first().map(|row| {
            (
                row.text(0)
                    .and_then(|status| status.parse().ok())
                    .unwrap_or(Status::Open),
                row.int(1).unwrap_or(0).unsigned_abs(),
            )
        });
        Ok(Held {
            transaction,
            id,
            state,
        })
    }

    /// It does nothing if the case has an entry with this key.
    async fn add(
        &self,
        case: &mut Held,
        key: &str,
        status: Status,
        comment: String,
        author: Option<&str>,
    ) -> Result<(), HelpdeskError> {
        let (id, transaction) = (case.id, &mut case.transaction);
        let (before, count) = case.state.ok_or(HelpdeskError::NoCase { id })?;
        let entries = transaction.table(ENTRIES.name()).await?;
        if !transaction
            .select(
                &entries,
                &[("case_id", id_value(id)), ("entry_key", key.into())],
            )
            .await?
            .is_empty()
        {
            return Ok(());
        }
        let entry = Entry {
            number: count + 1,
            status,
            comment,
            author: author.map(String::from),
            time: Timestamp::now(),
        };
        transaction
            .insert(
                &entries,
                &row_of(&ENTRIES, entry.values(id).into_iter().chain([key.into()])),
            )
            .await?;
        let mut changes = vec![
            ("status", status.name().into()),
            ("entries", id_value(entry.number)),
        ];
        changes.extend((status != before).then(|| {
            (
                "waits_at",
                Value::from((status == Status::Open).then_some(entry.time)),
            )
        }));
        let cases = transaction.table(CASES.name()).await?;
        transaction
            .update(&cases, &changes, &[("id", id_value(id))])
            .await?;
        case.state = Some((status, entry.number));
        self.0
            .send(
                transaction,
                &self.0.settings.helpdesk.response_queue,
                &Response { id, entry },
            )
            .await
    }
}
