//! `csf user`: manages who may sign in to the helpdesk and the console.

use super::input::read_password;
use super::{Call, Exit};
use crate::output::columns;
use csf_core::Secret;
use csf_web::internal::{Group, User, Users};
use serde_json::json;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add someone who may sign in
    Add {
        name: String,
        /// The group: `user` logs cases, `system` works on them, and `admin` uses the console.
        /// Repeat the option, or separate several groups by commas
        #[arg(long, required = true, value_delimiter = ',')]
        group: Vec<Group>,
        #[command(flatten)]
        password_source: PasswordSource,
    },
    /// List the users and their groups
    List,
    /// Give a user a new password, and end the user's logins
    Passwd {
        name: String,
        #[command(flatten)]
        password_source: PasswordSource,
    },
    /// Delete a user, and end the user's logins
    Remove { name: String },
}

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct PasswordSource {
    /// Read the password from standard input; without this, a random one is made and printed
    #[arg(long)]
    password_stdin: bool,
}

impl PasswordSource {
    fn read_or_generate(self) -> anyhow::Result<Secret> {
        if self.password_stdin {
            Ok(Secret::new(read_password()?))
        } else {
            Ok(Users::random_password()?)
        }
    }

    /// Prints the outcome, and also the password if it was generated.
    fn print_outcome(self, call: &Call, name: &str, outcome: &str, password: &Secret) -> Exit {
        let mut value = json!({"name": name, "outcome": outcome});
        let mut lines = vec![format!("{outcome} {name}")];
        if !self.password_stdin {
            value["password"] = password.expose().into();
            lines.push(format!("password: {}", password.expose()));
        }
        call.done(&value, lines)
    }
}

fn row(user: &User) -> [String; 2] {
    let groups: Vec<_> = user.groups.iter().map(Group::to_string).collect();
    [user.name.clone(), groups.join(",")]
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let users = Users::new(&call.settings()?)?;
    match command {
        Command::Add {
            name,
            group,
            password_source,
        } => {
            let password = password_source.read_or_generate()?;
            users.add(&name, &group, &password).await?;
            password_source.print_outcome(call, &name, "added", &password)
        }
        Command::Passwd {
            name,
            password_source,
        } => {
            let password = password_source.read_or_generate()?;
            users.set_password(&name, &password).await?;
            password_source.print_outcome(call, &name, "updated", &password)
        }
        Command::List => {
            let listed = users.list().await?;
            call.done(&listed, columns(listed.iter().map(row)))
        }
        Command::Remove { name } => {
            users.remove(&name).await?;
            call.done(
                &json!({"name": name, "outcome": "removed"}),
                [format!("removed {name}")],
            )
        }
    }
}
