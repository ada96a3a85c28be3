//! What stands between a request and a page: the check of its origin, the login, and the group.

use super::input::address;
use super::unsent::Unsent;
use super::view::{Page, Refusal};
use crate::accounts::{Group, User};
use crate::server::Shared;
use axum::extract::{OriginalUri, Request, State};
use axum::http::header::{CONTENT_SECURITY_POLICY, COOKIE, HOST, ORIGIN, REFERER, REFERRER_POLICY};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use std::sync::Arc;

pub(super) const COOKIE_NAME: &str = "csf_login";
const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

pub(super) fn login_secret(headers: &HeaderMap) -> Option<&str> {
    let mut cookies = headers
        .get_all(COOKIE)
        .iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(';'));
    cookies.find_map(|cookie| cookie.trim().strip_prefix(COOKIE_NAME)?.strip_prefix('='))
}

pub(super) async fn signed_in(
    shared: &Shared,
    headers: &HeaderMap,
) -> Result<Option<User>, Refusal> {
    let Some(secret) = login_secret(headers) else {
        return Ok(None);
    };
    Ok(shared.logins.user(secret).await?)
}

/// A browser says where a post comes from, in one of three ways. A program that says nothing has no
/// cookie by accident.
fn is_from_elsewhere(headers: &HeaderMap) -> bool {
    if let Some(site) = headers.get("sec-fetch-site") {
        return site != "same-origin" && site != "none";
    }
    let Some(from) = headers.get(ORIGIN).or(headers.get(REFERER)) else {
        return false;
    };
    let host = from
        .to_str()
        .ok()
        .and_then(|url| url.split_once("://")?.1.split('/').next());
    !host
        .zip(headers.get(HOST))
        .is_some_and(|(theirs, ours)| ours.as_bytes().eq_ignore_ascii_case(theirs.as_bytes()))
}

/// Around every page. It turns what a handler has to say into HTML, so that a refusal has the same
/// frame as any page.
pub(super) async fn frame(request: Request, next: Next) -> Response {
    let (path, mut unsent) = (request.uri().path().to_owned(), None);
    let admitted = match request.method().is_safe() || !is_from_elsewhere(request.headers()) {
        true => Unsent::note(request).await,
        false => Err(Refusal::new(
            StatusCode::FORBIDDEN,
            "This form was sent from another site, and was not accepted.",
        )),
    };
    let mut response = match admitted {
        Ok(request) => {
            unsent = request.extensions().get::<Unsent>().cloned();
            next.run(request).await
        }
        Err(refusal) => refusal.into_response(),
    };
    if let Some(page) = response.extensions_mut().remove::<Page>() {
        let page = unsent
            .into_iter()
            .fold(page, |page, unsent| unsent.add_to(page, response.status()));
        let user = response.extensions_mut().remove::<User>();
        *response.body_mut() = page.html(user.as_ref(), &path).into();
        response
            .headers_mut()
            .remove(axum::http::header::CONTENT_LENGTH);
    }
    response
        .headers_mut()
        .insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    response
        .headers_mut()
        .insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}

pub(super) async fn require(
    State((shared, group)): State<(Arc<Shared>, Group)>,
    OriginalUri(uri): OriginalUri,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let Some(user) = signed_in(&shared, request.headers()).await? else {
        if request.extensions().get::<Unsent>().is_some() {
            return Err(Refusal::new(
                StatusCode::UNAUTHORIZED,
                "Nothing was saved. Sign in again in another tab, and then send this again.",
            ));
        }
        let back = uri
            .path_and_query()
            .filter(|_| request.method() == Method::GET)
            .map_or("", |back| back.as_str());
        return Ok(Redirect::to(&address("/login", [("next", back)])).into_response());
    };
    let helpdesk = &shared.settings.helpdesk;
    let mut response = if !user.groups.contains(&group) {
        Refusal::new(
            StatusCode::FORBIDDEN,
            format!("This page is for the group {group}, and you are not in it."),
        )
        .into_response()
    } else if group == Group::User && !helpdesk.case_logging
        || group == Group::System && !helpdesk.case_management
    {
        Refusal::new(
            StatusCode::NOT_FOUND,
            "This half of the helpdesk runs in another process, at another address.",
        )
        .into_response()
    } else {
        request.extensions_mut().insert(user.clone());
        next.run(request).await
    };
    response.extensions_mut().insert(user);
    Ok(response)
}
