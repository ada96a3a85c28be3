//! Case management, which numbers the entries of each case and sends each entry to case logging.

use crate::HelpdeskError;
use crate::case::{Case, CaseUpdate, CaseWithHistory, Entry, MAX_TEXT_CHARS, Status, clean_text};
use crate::context::HelpdeskContext;
use crate::keys::idempotency_key;
use crate::messages::{Addition, Request, Response};
use crate::rows::{read_number, read_text, sql_int};
use csf_core::Timestamp;
use csf_core::internal::tables::{CASES, ENTRIES};
use csf_data_access::internal::{ConnectionExt, like_pattern};
use csf_data_access::{Row, Transaction};
use std::sync::Arc;

/// Further words of a search are ignored.
const MAX_SEARCH_WORDS: usize = 10;

/// The half of the helpdesk that assistants work with.
#[derive(Debug, Clone)]
pub struct CaseManagement {
    context: Arc<HelpdeskContext>,
}

/// A case that nobody else can change until the transaction ends.
struct LockedCase {
    transaction: Transaction,
    id: u64,
    /// This is `None` if the case does not exist yet.
    state: Option<CaseState>,
}

#[derive(Clone, Copy)]
struct CaseState {
    status: Status,
    entry_count: u64,
}

impl CaseState {
    fn from_row(row: &Row) -> Self {
        let status = read_text(row, "status").and_then(|status| status.parse().ok());
        Self {
            status: status.unwrap_or(Status::Open),
            entry_count: read_number(row, "entries").unwrap_or(0),
        }
    }
}

impl CaseManagement {
    pub(crate) fn new(context: Arc<HelpdeskContext>) -> Self {
        Self { context }
    }

    /// Returns up to `limit` of the open and pending cases with ids below `before`, the latest
    /// first. Each word of `search` must be in the id, name, location or description, in any letter
    /// case.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read.
    pub async fn cases(
        &self,
        search: &str,
        before: Option<u64>,
        limit: u32,
    ) -> Result<Vec<Case>, HelpdeskError> {
        let mut values = vec![sql_int(before.unwrap_or(u64::MAX)), limit.into()];
        let mut clauses = String::from("WHERE {status} <> 'closed' AND {id} < $1");
        let search = search.to_lowercase();
        for word in search.split_whitespace().take(MAX_SEARCH_WORDS) {
            values.push(like_pattern(word));
            clauses += &format!(" AND {{words}} LIKE ${} ESCAPE '\\'", values.len());
        }
        clauses += " ORDER BY 1 DESC LIMIT $2";
        let mut connection = self.context.datasource.connect().await?;
        Case::select(&mut connection, &CASES, &clauses, &values).await
    }

    /// Returns any user's case, with the latest 500 entries of its history in order.
    ///
    /// # Errors
    ///
    /// Returns [`HelpdeskError::NoCase`] if no such case has reached case management. Also fails if
    /// the tables cannot be read.
    pub async fn case(&self, id: u64) -> Result<CaseWithHistory, HelpdeskError> {
        let mut connection = self.context.datasource.connect().await?;
        let values = [sql_int(id)];
        let case = Case::select_one(&mut connection, &CASES, "WHERE {id} = $1", &values).await?;
        let case = case.ok_or(HelpdeskError::NoCase { id })?;
        let history = Entry::history(&mut connection, &ENTRIES, id).await?;
        Ok(CaseWithHistory { case, history })
    }

    /// Adds an assistant's entry to a case. If two arrive at once, both are kept, and the later one
    /// sets the status.
    ///
    /// # Errors
    ///
    /// Returns [`HelpdeskError::Invalid`] if the status is `Open` or the comment is too long, and
    /// [`HelpdeskError::NoCase`] if there is no such case. Also fails if the database does.
    pub async fn update(
        &self,
        assistant: &str,
        id: u64,
        update: CaseUpdate,
    ) -> Result<(), HelpdeskError> {
        let status = update.status;
        if status == Status::Open {
            return Err(HelpdeskError::invalid(
                "status",
                "must be pending or closed",
            ));
        }
        let comment = clean_text("comment", &update.comment, 0..=MAX_TEXT_CHARS)?;
        let key = idempotency_key(update.key.as_deref(), &[assistant, status.name(), &comment]);
        let mut case = self.lock_case(id).await?;
        self.add_entry(&mut case, &key, status, comment, Some(assistant))
            .await?;
        case.transaction.commit().await?;
        Ok(())
    }

    /// Stores the case that case logging has sent, unless it exists, and then its addition, if any.
    pub(crate) async fn handle_request(&self, request: Request) -> Result<(), HelpdeskError> {
        let mut case = self.lock_case(request.id).await?;
        if case.state.is_none() {
            insert_case(&mut case.transaction, &request).await?;
            case.state = Some(CaseState {
                status: Status::Open,
                entry_count: 0,
            });
            let comment = "The case has been received.".into();
            self.add_entry(&mut case, "opened", Status::Open, comment, None)
                .await?;
        }
        if let Some(Addition { key, comment }) = request.addition {
            // An event may have been added to a case just as it was closed. It then opens the case
            // again.
            let status = match case.state {
                Some(state) if state.status != Status::Closed => state.status,
                _ => Status::Open,
            };
            self.add_entry(&mut case, &key, status, comment, None)
                .await?;
        }
        case.transaction.commit().await?;
        Ok(())
    }

    async fn lock_case(&self, id: u64) -> Result<LockedCase, HelpdeskError> {
        let mut transaction = self.context.datasource.begin_read_committed().await?;
        transaction.lock(&format!("csf case {id}")).await?;
        let sql = "SELECT {status} AS status, {entries} AS entries FROM {} WHERE {id} = $1";
        let rows = transaction.query_on(&CASES, sql, &[sql_int(id)]).await?;
        Ok(LockedCase {
            transaction,
            id,
            state: rows.first().map(CaseState::from_row),
        })
    }

    /// Stores an entry, updates the case, and sends the entry to case logging. Does nothing if the
    /// case has an entry with this key already.
    async fn add_entry(
        &self,
        case: &mut LockedCase,
        key: &str,
        status: Status,
        comment: String,
        author: Option<&str>,
    ) -> Result<(), HelpdeskError> {
        let id = case.id;
        let previous = case.state.ok_or(HelpdeskError::NoCase { id })?;
        let transaction = &mut case.transaction;
        let entries = transaction.table(ENTRIES.name()).await?;
        let same_key = [("case_id", sql_int(id)), ("entry_key", key.into())];
        if !transaction.select(&entries, &same_key).await?.is_empty() {
            return Ok(());
        }

        let entry = Entry {
            number: previous.entry_count + 1,
            status,
            comment,
            author: author.map(String::from),
            time: Timestamp::now(),
        };
        let values = [
            ("case_id", sql_int(id)),
            ("number", sql_int(entry.number)),
            ("status", status.name().into()),
            ("comment", entry.comment.as_str().into()),
            ("author", author.into()),
            ("made_at", entry.time.into()),
            ("entry_key", key.into()),
        ];
        transaction.insert(&entries, &values).await?;

        let mut changes = vec![
            ("status", status.name().into()),
            ("entries", sql_int(entry.number)),
        ];
        if status != previous.status {
            // The time until escalation runs only while the case is open.
            let open_since = (status == Status::Open).then_some(entry.time);
            changes.push(("waits_at", open_since.into()));
        }
        let cases = transaction.table(CASES.name()).await?;
        let filter = [("id", sql_int(id))];
        transaction.update(&cases, &changes, &filter).await?;
        case.state = Some(CaseState {
            status,
            entry_count: entry.number,
        });

        let queue = &self.context.settings.helpdesk.response_queue;
        let response = Response { id, entry };
        self.context.send(transaction, queue, &response).await
    }
}

async fn insert_case(transaction: &mut Transaction, case: &Request) -> Result<(), HelpdeskError> {
    // A search looks only in this column.
    let words = format!(
        "{} {} {} {}",
        case.id, case.name, case.location, case.description
    );
    let values = [
        ("id", sql_int(case.id)),
        ("name", case.name.as_str().into()),
        ("location", case.location.as_str().into()),
        ("description", case.description.as_str().into()),
        ("status", Status::Open.name().into()),
        ("opened_at", case.opened.into()),
        ("entries", sql_int(0)),
        ("waits_at", case.opened.into()),
        ("words", words.to_lowercase().into()),
    ];
    let table = transaction.table(CASES.name()).await?;
    transaction.insert(&table, &values).await?;
    Ok(())
}
