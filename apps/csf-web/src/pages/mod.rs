//! The pages. A handler only gathers what a page says; `view` and the templates decide how that
//! looks.

mod cases;
mod console;
mod guard;
mod input;
mod sign_in;
mod unsent;
mod view;

pub(crate) use console::ChartCache;

use crate::accounts::Group;
use crate::server::Shared;
use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::Redirect;
use axum::routing::{get, post};
use std::sync::Arc;
use view::Refusal;

type Routes = Router<Arc<Shared>>;

fn asset(
    content_type: &'static str,
    content: &'static str,
) -> axum::routing::MethodRouter<Arc<Shared>> {
    get(async move || {
        (
            [(CONTENT_TYPE, content_type), (CACHE_CONTROL, "max-age=600")],
            content,
        )
    })
}

/// Each group's routes lie behind one guard, so that none can be added without it.
pub(crate) fn routes(shared: &Arc<Shared>) -> Routes {
    let guarded = |group: Group, routes: Routes| {
        let missing = async || Refusal::new(StatusCode::NOT_FOUND, "There is no such page.");
        routes
            .fallback(missing)
            .layer(from_fn_with_state((shared.clone(), group), guard::require))
    };
    let index = |to: &'static str| get(async move || Redirect::to(to));
    Router::new()
        .route("/", get(sign_in::home))
        .route("/login", get(sign_in::form).post(sign_in::submit))
        .route("/logout", post(sign_in::out))
        .nest(
            "/user",
            guarded(
                Group::User,
                cases::for_users().route("/", index("/user/cases")),
            ),
        )
        .nest(
            "/system",
            guarded(
                Group::System,
                cases::for_assistants().route("/", index("/system/cases")),
            ),
        )
        .nest("/console", guarded(Group::Admin, console::routes()))
        .route("/user/", index("/user"))
        .route("/system/", index("/system"))
        .route("/console/", index("/console"))
        .route(
            "/assets/style.css",
            asset(
                "text/css; charset=utf-8",
                include_str!("../../assets/style.css"),
            ),
        )
        .route(
            "/assets/icon.svg",
            asset("image/svg+xml", include_str!("../../assets/icon.svg")),
        )
        .layer(from_fn(guard::frame))
        .layer(DefaultBodyLimit::max(
            usize::from(shared.settings.http.max_body_mib) << 20,
        ))
}
