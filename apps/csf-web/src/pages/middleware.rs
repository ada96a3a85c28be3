//! What happens around every page: the check against cross-site requests, the rendering, and the
//! security headers.

use super::resubmit::ResubmitForm;
use super::view::{Page, PageError};
use crate::accounts::User;
use axum::extract::Request;
use axum::http::header::{
    CONTENT_LENGTH, CONTENT_SECURITY_POLICY, HOST, ORIGIN, REFERER, REFERRER_POLICY,
};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; \
                      frame-ancestors 'none'; base-uri 'none'";

/// Refuses cross-site posts, and renders the [`Page`] in a response as HTML. Rendering here gives
/// an error the same layout and menu as any other page.
pub(super) async fn protect_and_render(request: Request, next: Next) -> Response {
    let path = request.uri().path().to_owned();
    let mut resubmit_form = None;
    let mut response = match admit(request).await {
        Ok(request) => {
            resubmit_form = request.extensions().get::<ResubmitForm>().cloned();
            next.run(request).await
        }
        Err(error) => error.into_response(),
    };
    if let Some(mut page) = response.extensions_mut().remove::<Page>() {
        if let Some(form) = resubmit_form {
            page = form.add_to_error_page(page, response.status());
        }
        let user = response.extensions_mut().remove::<User>();
        *response.body_mut() = page.html(user.as_ref(), &path).into();
        response.headers_mut().remove(CONTENT_LENGTH);
    }
    let headers = response.headers_mut();
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    headers.insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}

async fn admit(request: Request) -> Result<Request, PageError> {
    if !request.method().is_safe() && is_cross_site(request.headers()) {
        return Err(PageError::new(
            StatusCode::FORBIDDEN,
            "This form was sent from another site, and was not accepted.",
        ));
    }
    ResubmitForm::attach(request).await
}

/// A browser says where a post comes from in one of three headers. A request with none of them
/// comes from a script, which cannot be tricked into sending someone's cookie.
fn is_cross_site(headers: &HeaderMap) -> bool {
    if let Some(site) = headers.get("sec-fetch-site") {
        return site != "same-origin" && site != "none";
    }
    let Some(source) = headers.get(ORIGIN).or(headers.get(REFERER)) else {
        return false;
    };
    match (host_of(source), headers.get(HOST)) {
        (Some(theirs), Some(ours)) => !ours.as_bytes().eq_ignore_ascii_case(theirs.as_bytes()),
        _ => true,
    }
}

/// Returns the host and port of the URL in a header.
fn host_of(url: &HeaderValue) -> Option<&str> {
    let (_scheme, rest) = url.to_str().ok()?.split_once("://")?;
    rest.split('/').next()
}
