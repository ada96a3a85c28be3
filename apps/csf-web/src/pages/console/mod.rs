//! `/console`. Each page calls the same component as the `csf` command of the same name.

mod audit;
mod catalogue;
mod changes;
mod dead_letters;
mod edit;
mod events;
mod explain;
mod export;
mod import;
mod jobs;
mod names;
mod overview;
mod paging;
mod profiles;
mod queues;
mod routes;
mod silences;
mod site_form;
mod tables;
mod teams;

use super::state::Routes;
use axum::Router;
use axum::routing::{get, post};

pub(super) fn routes() -> Routes {
    Router::new()
        .route("/", get(overview::show))
        .route("/events", get(events::list))
        .route("/events/{id}", get(events::show))
        .route("/jobs", get(jobs::list))
        .route("/jobs/show", get(jobs::show).post(jobs::change))
        .route("/dead", get(dead_letters::list))
        .route("/dead/replay", post(dead_letters::replay))
        .route("/dead/{id}", get(dead_letters::show))
        .route("/queues", get(queues::list))
        .route("/queues/{name}", get(queues::browse))
        .route("/silences", get(silences::list).post(silences::add))
        .route("/silences/{id}/end", post(silences::end))
        .route("/teams", get(teams::list))
        .route("/teams/edit", get(teams::form).post(teams::submit))
        .route("/routes", get(routes::list))
        .route("/routes/edit", get(routes::form).post(routes::submit))
        .route("/explain", get(explain::show))
        .route("/tables", get(tables::list))
        .route("/tables/{name}", get(tables::show))
        .route("/tables/{name}/row", get(edit::form).post(edit::save))
        .route("/tables/{name}/export", get(export::download))
        .route("/import", get(import::form).post(import::submit))
        .route("/profiles/{kind}", get(profiles::form).post(profiles::save))
        .route("/audit", get(audit::list))
}
