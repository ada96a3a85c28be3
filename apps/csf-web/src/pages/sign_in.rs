use super::guard::{COOKIE_NAME, login_secret, signed_in};
use super::input::Input;
use super::view::{Field, Form, Page, Part, Refusal, home_of};
use crate::server::{App, Shared};
use axum::extract::State;
use axum::http::header::{RETRY_AFTER, SET_COOKIE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use csf_core::Secret;
use csf_core::internal::text::{cut, one_line};

pub(super) async fn home(State(shared): App, headers: HeaderMap) -> Result<Redirect, Refusal> {
    Ok(Redirect::to(
        signed_in(&shared, &headers)
            .await?
            .as_ref()
            .map_or("/login", home_of),
    ))
}

async fn page(shared: &Shared, input: &Input) -> Result<Page, Refusal> {
    if shared.logins.users.list().await?.is_empty() {
        let command = super::view::Cell::code("csf user add NAME --group admin");
        let steps = [
            Part::Note(
                "There are no users yet. Make the first one on the server, and then come back."
                    .into(),
            ),
            Part::Facts(vec![("Run", command)]),
        ];
        return Ok(Page::new("Sign in", "").section("", steps));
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
    Ok(Page::new("Sign in", "").section(
        "",
        [Form::post("/login", fields, "Sign in").filled(input).into()],
    ))
}

pub(super) async fn form(State(shared): App, input: Input) -> Result<Page, Refusal> {
    page(&shared, &input).await
}

fn cookie(shared: &Shared, value: &str, seconds: u64) -> [(axum::http::HeaderName, String); 1] {
    let http = &shared.settings.http;
    let secure = if http.secure_cookies || http.cert_file.is_some() {
        "; Secure"
    } else {
        ""
    };
    [(
        SET_COOKIE,
        format!("{COOKIE_NAME}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}"),
    )]
}

/// Only one of our own pages, so that a link cannot send someone elsewhere with our good name.
fn is_ours(address: &str) -> bool {
    ["/user", "/system", "/console"]
        .iter()
        .any(|start| address.starts_with(start))
        && address.bytes().all(|byte| byte.is_ascii_graphic())
}

pub(super) async fn submit(State(shared): App, input: Input) -> Result<Response, Refusal> {
    let name = input.raw("username");
    if let Err(wait) = shared.logins.admit(name) {
        let seconds = wait.as_secs() + 1;
        let refusal = Refusal::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("There were too many attempts. Try again in {seconds} seconds."),
        );
        return Ok((
            [(RETRY_AFTER, seconds)],
            page(&shared, &input).await?.refusing(Some(refusal)),
        )
            .into_response());
    }
    let Some(secret) = shared
        .logins
        .begin(name, Secret::new(input.raw("password")))
        .await?
    else {
        // What was typed for a name may be a password, so only a real name is logged.
        if let Some(user) = shared
            .logins
            .users
            .list()
            .await?
            .iter()
            .find(|user| csf_core::internal::text::same_name(&user.name, name))
        {
            tracing::warn!(
                "a wrong password was given for {}",
                one_line(&cut(&user.name, 100))
            );
        }
        let refusal = Refusal::new(
            StatusCode::UNAUTHORIZED,
            "The name or the password is wrong.",
        );
        return Ok(page(&shared, &input)
            .await?
            .refusing(Some(refusal))
            .into_response());
    };
    let lifetime = shared.settings.http.login_lifetime.as_secs().max(1);
    Ok((
        cookie(&shared, secret.expose(), lifetime),
        Redirect::to(
            input
                .get("next")
                .filter(|next| is_ours(next))
                .unwrap_or("/"),
        ),
    )
        .into_response())
}

pub(super) async fn out(
    State(shared): App,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Refusal> {
    if let Some(secret) = login_secret(&headers) {
        shared.logins.end(secret).await?;
    }
    Ok((cookie(&shared, "", 0), Redirect::to("/login")))
}
