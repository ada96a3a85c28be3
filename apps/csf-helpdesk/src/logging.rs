//! Case logging: it gives out the ids, and keeps what management has answered.

use crate::HelpdeskError;
use crate::case::{Case, Entry, LONGEST_NAME, LONGEST_TEXT, NewCase, checked};
use crate::helpdesk::Shared;
use crate::messages::{Addition, Request, Response};
use crate::rows::{id_value, key_of, row_of};
use csf_core::Timestamp;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{CASE_COUNTER, LOCATIONS, REQUESTS, RESPONSES};
use csf_core::internal::text::{cut, same_name};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Transaction, Value};
use std::sync::Arc;

const NEXT_ID: &str = "INSERT INTO {} AS counter ({id}, {last_case}) VALUES (1, 10001)
    ON CONFLICT ({id}) DO UPDATE SET {last_case} = counter.{last_case} + 1 RETURNING {last_case}";

/// The users' half of the helpdesk.
#[derive(Debug, Clone)]
pub struct CaseLogging(pub(crate) Arc<Shared>);

/// Whose a case is.
#[derive(Clone, Copy)]
pub(crate) enum Owner<'a> {
    User(&'a str),
    /// The events with one code and source.
    Topic(&'a str),
}

impl CaseLogging {
    /// The names in the code table of locations, sorted.
    pub async fn locations(&self) -> Result<Vec<String>, HelpdeskError> {
        let rows = self
            .0
            .datasource
            .connect()
            .await?
            .query_on(&LOCATIONS, "SELECT {name} FROM {} ORDER BY 1", &[])
            .await?;
        Ok(rows
            .iter()
            .filter_map(|row| Some(row.text(0)?.trim().into()))
            .collect())
    }

    pub(crate) async fn location(&self, name: &str) -> Result<String, HelpdeskError> {
        let known = self.locations().await?;
        if known.is_empty() {
            let problem = format!(
                "is unknown, since {} is empty",
                self.0.settings.tables.table(&LOCATIONS)
            );
            return Err(HelpdeskError::Invalid {
                field: "location",
                problem,
            });
        }
        let unknown = || HelpdeskError::Invalid {
            field: "location",
            problem: format!(
                "{:?} is not one of {}",
                cut(name, 60),
                cut(&known.join(", "), 200)
            ),
        };
        known
            .iter()
            .find(|known| same_name(known, name))
            .cloned()
            .ok_or_else(unknown)
    }

    /// Stores a user's case and sends it to management, which need not be running. It gives the
    /// case's id.
    pub async fn open(&self, user: &str, case: NewCase) -> Result<u64, HelpdeskError> {
        let (name, location) = (
            checked("name", &case.name, 1..=LONGEST_NAME)?,
            self.location(&case.location).await?,
        );
        let description = checked("description", &case.description, 1..=LONGEST_TEXT)?;
        let key = key_of(case.key.as_deref(), &[user, &name, &location, &description]);
        self.submit(
            Owner::User(user),
            key,
            NewCase::new(name, location, description),
        )
        .await
    }

    /// A topic's case that is not closed gets the description as an addition.
    pub(crate) async fn submit(
        &self,
        owner: Owner<'_>,
        key: String,
        case: NewCase,
    ) -> Result<u64, HelpdeskError> {
        let mut transaction = self.0.datasource.begin_read_committed().await?;
        transaction.lock("csf case logging").await?;
        if let Some(known) = find(&mut transaction, "WHERE {request_key} = $1", &key).await? {
            return Ok(transaction.rollback().await.map(|()| known.id)?);
        }
        let unfinished = match owner {
            Owner::Topic(topic) => find(
                &mut transaction,
                "WHERE {topic} = $1 AND coalesce({status}, '') <> 'closed' ORDER BY 1 DESC LIMIT 1",
                topic,
            )
            .await?,
            Owner::User(_) => None,
        };
        let request = match unfinished {
            Some(Case {
                id,
                name,
                location,
                description,
                opened,
                ..
            }) => Request {
                id,
                name,
                location,
                description,
                opened,
                addition: Some(Addition {
                    key,
                    comment: case.description,
                }),
            },
            None => store(&mut transaction, owner, key, case).await?,
        };
        self.0
            .send(
                &mut transaction,
                &self.0.settings.helpdesk.request_queue,
                &request,
            )
            .await?;
        Ok(transaction.commit().await.map(|()| request.id)?)
    }

    /// Up to `limit` of a user's cases, the latest first, with ids below `before`.
    pub async fn cases(
        &self,
        user: &str,
        before: Option<u64>,
        limit: u32,
    ) -> Result<Vec<Case>, HelpdeskError> {
        let sql = Case::SELECT.to_owned()
            + " WHERE {username} = $1 AND {id} < $2 ORDER BY 1 DESC LIMIT $3";
        let values = [
            user.into(),
            id_value(before.unwrap_or(u64::MAX)),
            limit.into(),
        ];
        Ok(self
            .0
            .datasource
            .connect()
            .await?
            .query_on(&REQUESTS, &sql, &values)
            .await?
            .iter()
            .filter_map(Case::read)
            .collect())
    }

    /// One of a user's cases, with the latest 500 entries of its history in order. Another user's
    /// is not found.
    pub async fn case(&self, user: &str, id: u64) -> Result<(Case, Vec<Entry>), HelpdeskError> {
        let (mut connection, sql) = (
            self.0.datasource.connect().await?,
            Case::SELECT.to_owned() + " WHERE {username} = $1 AND {id} = $2",
        );
        let case = connection
            .query_on(&REQUESTS, &sql, &[user.into(), id_value(id)])
            .await?
            .first()
            .and_then(Case::read);
        Ok((
            case.ok_or(HelpdeskError::NoCase { id })?,
            Entry::all_of(&mut connection, &RESPONSES, id).await?,
        ))
    }

    pub(crate) async fn take(&self, Response { id, entry }: Response) -> Result<(), HelpdeskError> {
        let mut transaction = self.0.datasource.begin_read_committed().await?;
        let sql = "INSERT INTO {} ({case_id}, {number}, {status}, {comment}, {author}, {made_at}) VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
        transaction
            .query_on(&RESPONSES, sql, &entry.values(id))
            .await?;
        let sql = "UPDATE {} SET {status} = $3, {entries} = $2 WHERE {id} = $1 AND {entries} < $2";
        transaction
            .query_on(&REQUESTS, sql, &entry.values(id)[..3])
            .await?;
        Ok(transaction.commit().await?)
    }
}

async fn find(
    transaction: &mut Transaction,
    condition: &str,
    value: &str,
) -> Result<Option<Case>, HelpdeskError> {
    Ok(transaction
        .query_on(
            &REQUESTS,
            &format!("{} {condition}", Case::SELECT),
            &[value.into()],
        )
        .await?
        .first()
        .and_then(Case::read))
}

async fn store(
    transaction: &mut Transaction,
    owner: Owner<'_>,
    key: String,
    case: NewCase,
) -> Result<Request, HelpdeskError> {
    let id = transaction
        .query_on(&CASE_COUNTER, NEXT_ID, &[])
        .await?
        .first()
        .and_then(|row| row.int(0))
        .unwrap_or_default()
        .unsigned_abs();
    let (
        NewCase {
            name,
            location,
            description,
            ..
        },
        opened,
    ) = (case, Timestamp::now());
    let (user, topic) = match owner {
        Owner::User(user) => (Some(user), None),
        Owner::Topic(topic) => (None, Some(topic)),
    };
    let texts = [&name, &location, &description].map(|text| Value::from(text.as_str()));
    let values = [id_value(id)].into_iter().chain(texts).chain([
        Value::Null,
        opened.into(),
        0.into(),
        user.into(),
        topic.into(),
        key.into(),
    ]);
    let table = transaction.table(REQUESTS.name()).await?;
    transaction
        .insert(&table, &row_of(&REQUESTS, values))
        .await?;
    Ok(Request {
        id,
        name,
        location,
        description,
        opened,
        addition: None,
    })
}
