//! The HTML pages. A handler only gathers the content of a page, and `view` and the templates
//! decide how it looks.

mod cases;
mod chart_cache;
mod console;
mod error;
mod guard;
mod input;
mod middleware;
mod resubmit;
mod sign_in;
mod state;
mod url;
mod view;

pub(crate) use chart_cache::ChartCache;
pub(crate) use state::PagesState;

use crate::accounts::Group;
use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::Redirect;
use axum::routing::{MethodRouter, get, post};
use state::Routes;
use std::sync::Arc;
use view::PageError;

const STYLE_SHEET: &str = include_str!("../../assets/style.css");
const ICON: &str = include_str!("../../assets/icon.svg");

pub(crate) fn routes(state: PagesState) -> Router {
    let state = Arc::new(state);
    let max_body_bytes = usize::from(state.settings.http.max_body_mib) << 20;
    let user = cases::user_routes().route("/", redirect("/user/cases"));
    let system = cases::system_routes().route("/", redirect("/system/cases"));
    Router::new()
        .route("/", get(sign_in::home))
        .route("/login", get(sign_in::form).post(sign_in::submit))
        .route("/logout", post(sign_in::sign_out))
        .nest("/user", guarded(&state, Group::User, user))
        .nest("/system", guarded(&state, Group::System, system))
        .nest("/console", guarded(&state, Group::Admin, console::routes()))
        .route("/user/", redirect("/user"))
        .route("/system/", redirect("/system"))
        .route("/console/", redirect("/console"))
        .route(
            "/assets/style.css",
            asset("text/css; charset=utf-8", STYLE_SHEET),
        )
        .route("/assets/icon.svg", asset("image/svg+xml", ICON))
        .layer(from_fn(middleware::protect_and_render))
        .layer(DefaultBodyLimit::max(max_body_bytes))
        .with_state(state)
}

/// Puts all routes of a group behind one guard, so that no route can be added without it.
fn guarded(state: &Arc<PagesState>, group: Group, routes: Routes) -> Routes {
    let guard = from_fn_with_state((state.clone(), group), guard::require_group);
    routes
        .fallback(async || PageError::not_found("There is no such page."))
        .layer(guard)
}

fn redirect(target: &'static str) -> MethodRouter<Arc<PagesState>> {
    get(async move || Redirect::to(target))
}

fn asset(content_type: &'static str, content: &'static str) -> MethodRouter<Arc<PagesState>> {
    get(async move || {
        let headers = [(CONTENT_TYPE, content_type), (CACHE_CONTROL, "max-age=600")];
        (headers, content)
    })
}
