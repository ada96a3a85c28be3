//! Signing in and out.

use super::guard::{COOKIE_NAME, login_secret, signed_in_user};
use super::input::Input;
use super::state::PagesState;
use super::view::{Cell, Field, Form, Page, PageError, Part, home_of};
use axum::extract::State;
use axum::http::header::{RETRY_AFTER, SET_COOKIE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use csf_core::Secret;
use csf_core::internal::text::{same_name, truncate};
use std::sync::Arc;

pub(super) async fn home(
    State(state): State<Arc<PagesState>>,
    headers: HeaderMap,
) -> Result<Redirect, PageError> {
    let target = match signed_in_user(&state, &headers).await? {
        Some(user) => home_of(&user),
        None => "/login",
    };
    Ok(Redirect::to(target))
}

pub(super) async fn form(
    State(state): State<Arc<PagesState>>,
    input: Input,
) -> Result<Page, PageError> {
    sign_in_page(&state, &input).await
}

pub(super) async fn submit(
    State(state): State<Arc<PagesState>>,
    input: Input,
) -> Result<Response, PageError> {
    let name = input.raw("username");
    if let Err(wait) = state.logins.count_attempt(name) {
        let seconds = wait.as_secs() + 1;
        let error = PageError::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("There were too many attempts. Try again in {seconds} seconds."),
        );
        let page = sign_in_page(&state, &input).await?.with_error(error);
        return Ok(([(RETRY_AFTER, seconds)], page).into_response());
    }
    let password = Secret::new(input.raw("password"));
    let Some(secret) = state.logins.sign_in(name, password).await? else {
        log_wrong_password(&state, name).await?;
        let detail = "The name or the password is wrong.";
        let error = PageError::new(StatusCode::UNAUTHORIZED, detail);
        let page = sign_in_page(&state, &input).await?.with_error(error);
        return Ok(page.into_response());
    };
    let lifetime_seconds = state.settings.http.login_lifetime.as_secs().max(1);
    let cookie = login_cookie(&state, secret.expose(), lifetime_seconds);
    let target = input.get("next").filter(|next| is_local_page(next));
    let redirect = Redirect::to(target.unwrap_or("/"));
    Ok(([(SET_COOKIE, cookie)], redirect).into_response())
}

pub(super) async fn sign_out(
    State(state): State<Arc<PagesState>>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, PageError> {
    if let Some(secret) = login_secret(&headers) {
        state.logins.sign_out(secret).await?;
    }
    let expired_cookie = login_cookie(&state, "", 0);
    Ok(([(SET_COOKIE, expired_cookie)], Redirect::to("/login")))
}

async fn sign_in_page(state: &PagesState, input: &Input) -> Result<Page, PageError> {
    let page = Page::new("Sign in", "");
    if state.logins.users.list().await?.is_empty() {
        let note = "There are no users yet. Make the first one on the server, and then come back.";
        let command = Cell::code("csf user add NAME --group admin");
        let parts = [Part::note(note), Part::Facts(vec![("Run", command)])];
        return Ok(page.section("", parts));
    }
    let fields = [
        Field::text("username", "User name")
            .required()
            .autocomplete("username"),
        Field::new("password", "password", "Password")
            .required()
            .autocomplete("current-password"),
        Field::hidden("next", ""),
    ];
    let form = Form::post("/login", fields, "Sign in").filled(input);
    Ok(page.section("", [form.into()]))
}

/// Logs only the name of a real user, since someone may have typed a password as the name.
async fn log_wrong_password(state: &PagesState, name: &str) -> Result<(), PageError> {
    let users = state.logins.users.list().await?;
    if let Some(user) = users.iter().find(|user| same_name(&user.name, name)) {
        let name = truncate(&user.name, 100);
        let error = format!("a wrong password was given for {name}");
        tracing::warn!(user = &*name, error, "refused a sign-in");
    }
    Ok(())
}

fn login_cookie(state: &PagesState, value: &str, seconds: u64) -> String {
    let http = &state.settings.http;
    let mut cookie =
        format!("{COOKIE_NAME}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax");
    if http.secure_cookies || http.cert_file.is_some() {
        cookie.push_str("; Secure");
    }
    cookie
}

/// Signing in redirects only to our own pages, so that a link to us cannot lead to another site.
fn is_local_page(target: &str) -> bool {
    let prefixes = ["/user", "/system", "/console"];
    prefixes.iter().any(|prefix| target.starts_with(prefix))
        && target.bytes().all(|byte| byte.is_ascii_graphic())
}
