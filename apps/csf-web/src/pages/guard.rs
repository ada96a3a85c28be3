//! Lets a request through only if its user is signed in and is in the page's group.

use super::resubmit::ResubmitForm;
use super::state::PagesState;
use super::url;
use super::view::PageError;
use crate::accounts::{Group, User};
use axum::extract::{OriginalUri, Request, State};
use axum::http::header::COOKIE;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use csf_core::Settings;
use std::sync::Arc;

pub(super) const COOKIE_NAME: &str = "csf_login";

/// Returns the value of the login cookie.
pub(super) fn login_secret(headers: &HeaderMap) -> Option<&str> {
    let mut cookies = headers
        .get_all(COOKIE)
        .iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(';'));
    cookies.find_map(|cookie| cookie.trim().strip_prefix(COOKIE_NAME)?.strip_prefix('='))
}

pub(super) async fn signed_in_user(
    state: &PagesState,
    headers: &HeaderMap,
) -> Result<Option<User>, PageError> {
    let Some(secret) = login_secret(headers) else {
        return Ok(None);
    };
    Ok(state.logins.user(secret).await?)
}

/// Returns false if the settings leave this group's half of the helpdesk to another process.
fn is_served_here(settings: &Settings, group: Group) -> bool {
    match group {
        Group::User => settings.helpdesk.case_logging,
        Group::System => settings.helpdesk.case_management,
        Group::Admin => true,
    }
}

/// The middleware of a group's routes. It adds the [`User`] to the request for the handler, and to
/// the response for the menu.
pub(super) async fn require_group(
    State((state, group)): State<(Arc<PagesState>, Group)>,
    OriginalUri(uri): OriginalUri,
    mut request: Request,
    next: Next,
) -> Result<Response, PageError> {
    let Some(user) = signed_in_user(&state, request.headers()).await? else {
        // A redirect would lose what was typed into a form.
        if request.extensions().get::<ResubmitForm>().is_some() {
            return Err(PageError::new(
                StatusCode::UNAUTHORIZED,
                "Nothing was saved. Sign in again in another tab, and then send this again.",
            ));
        }
        let return_to = match uri.path_and_query() {
            Some(target) if request.method() == Method::GET => target.as_str(),
            _ => "",
        };
        let login = url::with_query("/login", [("next", return_to)]);
        return Ok(Redirect::to(&login).into_response());
    };
    let mut response = if !user.groups.contains(&group) {
        let detail = format!("This page is for the group {group}, and you are not in it.");
        PageError::new(StatusCode::FORBIDDEN, detail).into_response()
    } else if !is_served_here(&state.settings, group) {
        let detail = "This half of the helpdesk runs in another process, at another address.";
        PageError::not_found(detail).into_response()
    } else {
        request.extensions_mut().insert(user.clone());
        next.run(request).await
    };
    response.extensions_mut().insert(user);
    Ok(response)
}
