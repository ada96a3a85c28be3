//! An external command: the payload is its input, its output the reply, and its exit status the
//! completion code.

use super::Failure;
use crate::Completion;
use crate::profile::Profile;
use csf_core::{Cause, ErrorKind};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const LONGEST_REMARK: u64 = 500;

pub(super) struct Command {
    program: OsString,
    arguments: Vec<OsString>,
    folder: PathBuf,
}

/// Runs a command for `csf gateway serve`. One that cannot be started is of the kind
/// `Configuration`.
pub async fn run(
    program: OsString,
    arguments: Vec<OsString>,
    payload: &[u8],
    limit: usize,
) -> Result<Completion, (ErrorKind, Cause)> {
    Command {
        program,
        arguments,
        folder: ".".into(),
    }
    .exchange(payload, limit)
    .await
    .map_err(|Failure(kind, cause)| (kind, cause))
}

impl Command {
    pub(super) fn new(program: &str, profile: &Profile, folder: &Path) -> Result<Self, Cause> {
        profile.params.allow_only(&[])?;
        if program.is_empty() || program.contains(' ') && !folder.join(program).exists() {
            return Err("write command:PROGRAM, and each argument in an <Arg> of its own; there is no shell".into());
        }
        let program = if program.contains('/') {
            folder.join(program).into()
        } else {
            program.into()
        };
        Ok(Self {
            program,
            arguments: profile.arguments.iter().map(OsString::from).collect(),
            folder: folder.into(),
        })
    }

    /// The command is killed if this is cancelled.
    pub(super) async fn exchange(
        &self,
        payload: &[u8],
        limit: usize,
    ) -> Result<Completion, Failure> {
        let mut command = tokio::process::Command::new(&self.program);
        command
            .args(&self.arguments)
            .current_dir(&self.folder)
            .kill_on_drop(true);
        let child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        let mut child = child.map_err(|error| {
            Failure(
                ErrorKind::Configuration,
                format!("cannot start {}: {error}", self.program.display()).into(),
            )
        })?;
        let (Some(mut input), Some(output), Some(mut errors)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err(Failure::unavailable("it has no pipes"));
        };
        let (mut reply, mut remark) = (Vec::new(), Vec::new());
        // Whether it needed all of its input is for its exit status to say.
        let write = async move { Ok::<_, Failure>(input.write_all(payload).await.is_ok()) };
        let read = async {
            if output
                .take(limit as u64 + 1)
                .read_to_end(&mut reply)
                .await?
                > limit
            {
                Err(Failure::too_large(limit))
            } else {
                Ok(())
            }
        };
        let listen = async {
            (&mut errors)
                .take(LONGEST_REMARK)
                .read_to_end(&mut remark)
                .await?;
            Ok(tokio::io::copy(&mut errors, &mut tokio::io::sink()).await?)
        };
        tokio::try_join!(write, read, listen)?;
        let status = child.wait().await?;
        let mut completion = Completion::new(
            status
                .code()
                .ok_or_else(|| Failure::unavailable(format!("it has ended by {status}")))?,
        )
        .with_reply(reply);
        if !status.success() {
            completion.remark = String::from_utf8_lossy(&remark).trim().into();
        }
        Ok(completion)
    }
}
