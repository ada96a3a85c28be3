//! `/console`. Each page calls what the `csf` command of the same name calls.

mod audit;
mod dead;
mod edit;
mod events;
mod explain;
mod names;
mod overview;
mod profiles;
mod queues;
mod silences;
mod tables;
mod transfer;

pub(crate) use overview::ChartCache;

use super::Routes;
use super::view::Refusal;
use crate::accounts::User;
use crate::server::Shared;
use axum::routing::{get, post};
use axum::{Extension, Router};
use csf_core::Fault;
use csf_core::internal::SettingsExt;
use csf_data_access::{Connection, DataAccessError};
use names::level_fields;

const PAGE: usize = 50;

type Me = Extension<User>;

pub(super) fn routes() -> Routes {
    Router::new()
        .route("/", get(overview::show))
        .route("/events", get(events::list))
        .route("/events/{id}", get(events::show))
        .route("/dead", get(dead::list))
        .route("/dead/replay", post(dead::replay))
        .route("/dead/{id}", get(dead::show))
        .route("/queues", get(queues::list))
        .route("/queues/{name}", get(queues::browse))
        .route("/silences", get(silences::list).post(silences::add))
        .route("/silences/{id}/end", post(silences::end))
        .route("/explain", get(explain::show))
        .route("/tables", get(tables::list))
        .route("/tables/{name}", get(tables::show))
        .route("/tables/{name}/row", get(edit::form).post(edit::save))
        .route("/tables/{name}/export", get(transfer::export))
        .route("/import", get(transfer::form).post(transfer::import))
        .route("/profiles/{kind}", get(profiles::form).post(profiles::save))
        .route("/audit", get(audit::list))
}

/// In the console, an error is shown with its cause.
trait Shown<T> {
    fn shown(self) -> Result<T, Refusal>;
}

impl<T, E: Fault> Shown<T> for Result<T, E> {
    fn shown(self) -> Result<T, Refusal> {
        self.map_err(Refusal::in_full)
    }
}

async fn connect_for(shared: &Shared, table: &str) -> Result<Connection, DataAccessError> {
    shared
        .datasources
        .get(shared.settings.datasource_of(table))?
        .connect()
        .await
}

/// How long a page searches what has no index. It then shows what it has, with a link that asks for
/// more time.
fn patience(query: &super::input::Input) -> std::time::Duration {
    std::time::Duration::from_millis(if query.get("further").is_some() {
        10_000
    } else {
        30
    })
}
