//! `csf token`: manages the tokens of the HTTP API.

use super::{Call, Exit};
use crate::output::{columns, note};
use csf_web::internal::{Scope, Token, Tokens};
use serde_json::json;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Create a token and print it; it cannot be shown again
    Create {
        /// Who the token is for
        name: String,
        /// raise, read, decode, params, secrets, jobs or ping; repeat it, or separate several by
        /// commas
        #[arg(long, required = true, value_delimiter = ',')]
        scope: Vec<Scope>,
    },
    /// List the tokens' names and scopes
    List,
    /// Delete a token, and wait until every notifier that can read the table refuses it
    Revoke { name: String },
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let settings = call.settings()?;
    let tokens = Tokens::new(&settings)?;
    match command {
        Command::Create { name, scope } => {
            let token = tokens.create(&name, &scope).await?;
            note("keep this token now: only its hash is stored");
            call.done(
                &json!({"token": token.expose(), "name": name.trim(), "scopes": scope}),
                [token.expose().into()],
            )
        }
        Command::List => {
            let listed = tokens.list().await?;
            call.done(&listed, columns(listed.iter().map(row)))
        }
        Command::Revoke { name } => {
            tokens.revoke(&name).await?;
            // A running notifier accepts the token until it next reloads the table.
            tokio::time::sleep(settings.message_handling.refresh).await;
            call.done(
                &json!({"name": name, "outcome": "revoked"}),
                [format!("revoked {name}")],
            )
        }
    }
}

fn row(token: &Token) -> [String; 3] {
    let scopes: Vec<_> = token.scopes.iter().map(Scope::to_string).collect();
    let created_at = token.created_at.map(|time| time.to_string());
    [
        token.name.clone(),
        scopes.join(","),
        created_at.unwrap_or_default(),
    ]
}
