//! Case logging, which gives each new case its id and stores the responses of case management.

use crate::HelpdeskError;
use crate::case::{
    Case, CaseWithHistory, Entry, MAX_NAME_CHARS, MAX_TEXT_CHARS, NewCase, clean_text,
};
use crate::context::HelpdeskContext;
use crate::keys::idempotency_key;
use crate::messages::{Addition, Request, Response};
use crate::rows::{read_number, read_text, sql_int};
use csf_core::Timestamp;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{CASE_COUNTER, LOCATIONS, REQUESTS, RESPONSES};
use csf_core::internal::text::{same_name, truncate};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Transaction, Value};
use std::sync::Arc;

/// The half of the helpdesk that users work with.
#[derive(Debug, Clone)]
pub struct CaseLogging {
    context: Arc<HelpdeskContext>,
}

/// Who or what has opened a case.
#[derive(Clone, Copy)]
pub(crate) enum Owner<'a> {
    User(&'a str),
    /// A topic is the hash of a message code and a source. Its events share one case.
    Topic(&'a str),
}

impl<'a> Owner<'a> {
    fn user(self) -> Option<&'a str> {
        match self {
            Self::User(user) => Some(user),
            Self::Topic(_) => None,
        }
    }

    fn topic(self) -> Option<&'a str> {
        match self {
            Self::User(_) => None,
            Self::Topic(topic) => Some(topic),
        }
    }
}

impl CaseLogging {
    pub(crate) fn new(context: Arc<HelpdeskContext>) -> Self {
        Self { context }
    }

    /// Returns true if the settings say that case logging runs in this process.
    pub(crate) fn runs_here(&self) -> bool {
        self.context.settings.helpdesk.case_logging
    }

    /// Returns the names in the code table of locations, sorted.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read.
    pub async fn locations(&self) -> Result<Vec<String>, HelpdeskError> {
        let mut connection = self.context.datasource.connect().await?;
        let sql = "SELECT {name} AS name FROM {} ORDER BY 1";
        let rows = connection.query_on(&LOCATIONS, sql, &[]).await?;
        let names = rows.iter().filter_map(|row| read_text(row, "name"));
        Ok(names.map(|name| name.trim().into()).collect())
    }

    /// Finds a location in any letter case, and returns its name as the table has it.
    pub(crate) async fn find_location(&self, name: &str) -> Result<String, HelpdeskError> {
        let locations = self.locations().await?;
        if let Some(location) = locations.iter().find(|location| same_name(location, name)) {
            return Ok(location.clone());
        }
        let problem = if locations.is_empty() {
            let table = self.context.settings.tables.table(&LOCATIONS);
            format!("is unknown, since {table} is empty")
        } else {
            let known = locations.join(", ");
            format!(
                "{:?} is not one of {}",
                truncate(name, 60),
                truncate(&known, 200)
            )
        };
        Err(HelpdeskError::invalid("location", problem))
    }

    /// Stores a user's case, and returns its id. The case is sent to case management, which need
    /// not be running.
    ///
    /// # Errors
    ///
    /// Returns [`HelpdeskError::Invalid`] if the name or the description is empty or too long, or
    /// if the location is unknown. Also fails if the database does.
    pub async fn open(&self, user: &str, case: NewCase) -> Result<u64, HelpdeskError> {
        let name = clean_text("name", &case.name, 1..=MAX_NAME_CHARS)?;
        let location = self.find_location(&case.location).await?;
        let description = clean_text("description", &case.description, 1..=MAX_TEXT_CHARS)?;
        let key = idempotency_key(case.key.as_deref(), &[user, &name, &location, &description]);
        let case = NewCase::new(name, location, description);
        self.submit(Owner::User(user), key, case).await
    }

    /// Stores a valid case and sends it to case management, and returns its id.
    ///
    /// If a case has this key already, nothing happens. If the owner is a topic that has a case
    /// which is not closed, the description is added to that case instead.
    pub(crate) async fn submit(
        &self,
        owner: Owner<'_>,
        key: String,
        case: NewCase,
    ) -> Result<u64, HelpdeskError> {
        let mut transaction = self.context.datasource.begin_read_committed().await?;
        transaction.lock("csf case logging").await?;
        if let Some(duplicate) = find_by_key(&mut transaction, &key).await? {
            transaction.rollback().await?;
            return Ok(duplicate.id);
        }
        let unfinished = match owner {
            Owner::Topic(topic) => find_unfinished(&mut transaction, topic).await?,
            Owner::User(_) => None,
        };
        let request = match unfinished {
            Some(existing) => {
                let comment = case.description;
                Request::new(existing, Some(Addition { key, comment }))
            }
            None => {
                let stored = insert_case(&mut transaction, owner, key, case).await?;
                Request::new(stored, None)
            }
        };
        let queue = &self.context.settings.helpdesk.request_queue;
        self.context.send(&mut transaction, queue, &request).await?;
        transaction.commit().await?;
        Ok(request.id)
    }

    /// Returns up to `limit` of a user's cases with ids below `before`, the latest first.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read.
    pub async fn cases(
        &self,
        user: &str,
        before: Option<u64>,
        limit: u32,
    ) -> Result<Vec<Case>, HelpdeskError> {
        let clauses = "WHERE {username} = $1 AND {id} < $2 ORDER BY 1 DESC LIMIT $3";
        let before = before.unwrap_or(u64::MAX);
        let values = [user.into(), sql_int(before), limit.into()];
        let mut connection = self.context.datasource.connect().await?;
        Case::select(&mut connection, &REQUESTS, clauses, &values).await
    }

    /// Returns one of a user's cases, with the latest 500 entries of its history in order.
    ///
    /// # Errors
    ///
    /// Returns [`HelpdeskError::NoCase`] if there is no such case, or if it is another user's. Also
    /// fails if the tables cannot be read.
    pub async fn case(&self, user: &str, id: u64) -> Result<CaseWithHistory, HelpdeskError> {
        let clauses = "WHERE {username} = $1 AND {id} = $2";
        let values = [user.into(), sql_int(id)];
        let mut connection = self.context.datasource.connect().await?;
        let case = Case::select_one(&mut connection, &REQUESTS, clauses, &values).await?;
        let case = case.ok_or(HelpdeskError::NoCase { id })?;
        let history = Entry::history(&mut connection, &RESPONSES, id).await?;
        Ok(CaseWithHistory { case, history })
    }

    /// Stores an entry that case management has sent. Responses may be repeated or out of order, so
    /// the case takes the entry's status only if it has no later entry yet.
    pub(crate) async fn handle_response(&self, response: Response) -> Result<(), HelpdeskError> {
        let Response { id, entry } = response;
        let status = entry.status.name();
        let mut transaction = self.context.datasource.begin_read_committed().await?;

        let sql = "INSERT INTO {} ({case_id}, {number}, {status}, {comment}, {author}, {made_at}) \
            VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
        let values = [
            sql_int(id),
            sql_int(entry.number),
            status.into(),
            entry.comment.as_str().into(),
            entry.author.as_deref().into(),
            entry.time.into(),
        ];
        transaction.query_on(&RESPONSES, sql, &values).await?;

        let sql = "UPDATE {} SET {status} = $3, {entries} = $2 WHERE {id} = $1 AND {entries} < $2";
        let values = [sql_int(id), sql_int(entry.number), status.into()];
        transaction.query_on(&REQUESTS, sql, &values).await?;
        transaction.commit().await?;
        Ok(())
    }
}

async fn find_by_key(
    transaction: &mut Transaction,
    key: &str,
) -> Result<Option<Case>, HelpdeskError> {
    let clauses = "WHERE {request_key} = $1";
    Case::select_one(transaction, &REQUESTS, clauses, &[key.into()]).await
}

/// Returns the topic's latest case that is not closed.
async fn find_unfinished(
    transaction: &mut Transaction,
    topic: &str,
) -> Result<Option<Case>, HelpdeskError> {
    let clauses =
        "WHERE {topic} = $1 AND coalesce({status}, '') <> 'closed' ORDER BY 1 DESC LIMIT 1";
    Case::select_one(transaction, &REQUESTS, clauses, &[topic.into()]).await
}

async fn next_case_id(transaction: &mut Transaction) -> Result<u64, HelpdeskError> {
    let sql = "INSERT INTO {} AS counter ({id}, {last_case}) VALUES (1, 10001) \
        ON CONFLICT ({id}) DO UPDATE SET {last_case} = counter.{last_case} + 1 \
        RETURNING {last_case} AS last_case";
    let rows = transaction.query_on(&CASE_COUNTER, sql, &[]).await?;
    let id = rows.first().and_then(|row| read_number(row, "last_case"));
    Ok(id.unwrap_or_default())
}

async fn insert_case(
    transaction: &mut Transaction,
    owner: Owner<'_>,
    key: String,
    new_case: NewCase,
) -> Result<Case, HelpdeskError> {
    let case = Case {
        id: next_case_id(transaction).await?,
        name: new_case.name,
        location: new_case.location,
        description: new_case.description,
        status: None,
        opened: Timestamp::now(),
    };
    let values = [
        ("id", sql_int(case.id)),
        ("name", case.name.as_str().into()),
        ("location", case.location.as_str().into()),
        ("description", case.description.as_str().into()),
        ("status", Value::Null),
        ("opened_at", case.opened.into()),
        ("entries", sql_int(0)),
        ("username", owner.user().into()),
        ("topic", owner.topic().into()),
        ("request_key", key.into()),
    ];
    let table = transaction.table(REQUESTS.name()).await?;
    transaction.insert(&table, &values).await?;
    Ok(case)
}
