//! The event log: the table to which a new installation routes its Critical events.

mod follow;
mod logged_event;
mod search;

pub use follow::Follower;
pub use logged_event::{Cursor, LoggedEvent};
pub use search::{EventFilter, Found, Order};

use csf_core::internal::tables::{EVENT_LABELS, EVENT_LOG};
use csf_core::{Settings, Timestamp};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Connection, DataAccessError, Datasources};
use csf_message_handling::EventId;

const ROWS_PER_DELETE: u64 = 10_000;

/// Reads, searches and prunes the event log.
#[derive(Debug, Clone)]
pub struct EventLog {
    datasources: Datasources,
    datasource: String,
}

impl EventLog {
    /// Makes a handle, which connects when it is first used.
    pub fn new(settings: &Settings, datasources: &Datasources) -> Self {
        Self {
            datasources: datasources.clone(),
            datasource: settings.notification.datasource.clone(),
        }
    }

    async fn connect(&self) -> Result<Connection, DataAccessError> {
        self.datasources.get(&self.datasource)?.connect().await
    }

    /// Returns the event with this id, if the log has it.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read.
    pub async fn find(&self, id: EventId) -> Result<Option<LoggedEvent>, DataAccessError> {
        let mut connection = self.connect().await?;
        let sql = format!(
            "SELECT {} FROM {{}} WHERE {{event_id}} = $1",
            LoggedEvent::COLUMNS
        );
        let rows = connection
            .query_on(&EVENT_LOG, &sql, &[id.to_string().into()])
            .await?;
        Ok(LoggedEvent::with_labels(&mut connection, &rows)
            .await?
            .pop())
    }

    /// Deletes some of the events before `cutoff`, and returns true if there may be more.
    pub(crate) async fn delete_some_before(
        &self,
        cutoff: Timestamp,
    ) -> Result<bool, DataAccessError> {
        let mut connection = self.connect().await?;
        let events = connection
            .delete_before(&EVENT_LOG, cutoff, ROWS_PER_DELETE)
            .await?;
        let labels = match connection
            .delete_before(&EVENT_LABELS, cutoff, ROWS_PER_DELETE)
            .await
        {
            Err(DataAccessError::NoTable { .. }) => 0,
            deleted => deleted?,
        };
        Ok(events.max(labels) >= ROWS_PER_DELETE)
    }
}
