use super::{Call, Exit, read_password};
use crate::output::columns;
use csf_core::Secret;
use csf_web::internal::{Group, User, Users};
use serde_json::json;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add someone who may sign in
    Add {
        name: String,
        /// user logs cases, system works on them, and admin has the console; repeat it, or separate
        /// several by commas
        #[arg(long, required = true, value_delimiter = ',')]
        group: Vec<Group>,
        #[command(flatten)]
        password: Password,
    },
    /// List the users and their groups
    List,
    /// Give a user a new password, and end the user's logins
    Passwd {
        name: String,
        #[command(flatten)]
        password: Password,
    },
    /// Delete a user, and end the user's logins
    Remove { name: String },
}

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Password {
    /// Read the password from standard input; without this, a random one is made and printed
    #[arg(long)]
    password_stdin: bool,
}

impl Password {
    fn get(self) -> anyhow::Result<Secret> {
        Ok(if self.password_stdin {
            Secret::new(read_password()?)
        } else {
            Users::random_password()?
        })
    }

    fn done(self, call: &Call, name: &str, outcome: &str, password: &Secret) -> Exit {
        let (made, mut value) = (
            (!self.password_stdin).then(|| password.expose()),
            json!({"name": name, "outcome": outcome}),
        );
        made.into_iter()
            .for_each(|password| value["password"] = password.into());
        call.done(
            &value,
            [format!("{outcome} {name}")]
                .into_iter()
                .chain(made.map(|password| format!("password: {password}"))),
        )
    }
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let users = Users::new(&call.settings()?)?;
    match command {
        Command::Add {
            name,
            group,
            password,
        } => {
            let secret = password.get()?;
            users.add(&name, &group, &secret).await?;
            password.done(call, &name, "added", &secret)
        }
        Command::Passwd { name, password } => {
            let secret = password.get()?;
            users.set_password(&name, &secret).await?;
            password.done(call, &name, "updated", &secret)
        }
        Command::List => {
            let listed = users.list().await?;
            let row = |user: &User| {
                [
                    user.name.clone(),
                    user.groups
                        .iter()
                        .map(Group::to_string)
                        .collect::<Vec<_>>()
                        .join(","),
                ]
            };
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
