//! The target `command:PROGRAM`. The payload is the program's input, its output is the reply, and
//! its exit status is the completion code.

use super::Failure;
use crate::Completion;
use crate::profile::Profile;
use csf_core::{Cause, ErrorKind};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout};

const MAX_STDERR_BYTES: u64 = 500;

pub(super) struct Command {
    program: OsString,
    arguments: Vec<OsString>,
    working_folder: PathBuf,
}

/// Runs a command in the current folder, for `csf gateway serve`.
///
/// # Errors
///
/// The kind of the failure is `Configuration` if the command cannot
/// be started, `InvalidInput` if its output is longer than `max_bytes`, and `Unavailable` if a
/// signal ends it or its output cannot be read. An exit status other than 0 is not an error.
pub async fn run(
    program: OsString,
    arguments: Vec<OsString>,
    payload: &[u8],
    max_bytes: usize,
) -> Result<Completion, Failure> {
    let command = Command {
        program,
        arguments,
        working_folder: ".".into(),
    };
    command.exchange(payload, max_bytes).await
}

impl Command {
    pub(super) fn new(program: &str, profile: &Profile, folder: &Path) -> Result<Self, Cause> {
        profile.params.allow_only(&[])?;
        let looks_like_shell_line = program.contains(' ') && !folder.join(program).exists();
        if program.is_empty() || looks_like_shell_line {
            let advice = "write command:PROGRAM, and each argument in an <Arg> of its own; \
                there is no shell";
            return Err(advice.into());
        }
        let program = if program.contains('/') {
            folder.join(program).into()
        } else {
            program.into()
        };
        Ok(Self {
            program,
            arguments: profile.arguments.iter().map(OsString::from).collect(),
            working_folder: folder.into(),
        })
    }

    /// Runs the command once. Dropping the future kills the command.
    pub(super) async fn exchange(
        &self,
        payload: &[u8],
        max_bytes: usize,
    ) -> Result<Completion, Failure> {
        let mut child = self.spawn()?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(stdin), Some(stdout), Some(mut stderr)) = pipes else {
            return Err(Failure::unavailable("it has no pipes"));
        };
        let ((), reply, error_output) = tokio::try_join!(
            write_input(stdin, payload),
            read_reply(stdout, max_bytes),
            read_error_output(&mut stderr),
        )?;
        let status = child.wait().await?;
        let Some(code) = status.code() else {
            return Err(Failure::unavailable(format!("it has ended by {status}")));
        };
        let mut completion = Completion::new(code).with_reply(reply);
        if !status.success() {
            completion.stderr = String::from_utf8_lossy(&error_output).trim().into();
        }
        Ok(completion)
    }

    fn spawn(&self) -> Result<Child, Failure> {
        let child = tokio::process::Command::new(&self.program)
            .args(&self.arguments)
            .current_dir(&self.working_folder)
            .kill_on_drop(true)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        child.map_err(|error| {
            let problem = format!("cannot start {}: {error}", self.program.display());
            Failure::new(ErrorKind::Configuration, problem)
        })
    }
}

/// Writes the payload and closes the pipe. This never fails: a command may stop reading early, and
/// its exit status says whether that was a failure.
async fn write_input(mut stdin: ChildStdin, payload: &[u8]) -> Result<(), Failure> {
    let _ = stdin.write_all(payload).await;
    Ok(())
}

async fn read_reply(stdout: ChildStdout, max_bytes: usize) -> Result<Vec<u8>, Failure> {
    let mut reply = Vec::new();
    let mut limited = stdout.take(max_bytes as u64 + 1);
    limited.read_to_end(&mut reply).await?;
    if reply.len() > max_bytes {
        return Err(Failure::reply_too_large(max_bytes));
    }
    Ok(reply)
}

/// Returns the start of the error output. The rest is read and discarded, so that the command does
/// not block on a full pipe.
async fn read_error_output(stderr: &mut ChildStderr) -> Result<Vec<u8>, Failure> {
    let mut start = Vec::new();
    let mut limited = (&mut *stderr).take(MAX_STDERR_BYTES);
    limited.read_to_end(&mut start).await?;
    tokio::io::copy(stderr, &mut tokio::io::sink()).await?;
    Ok(start)
}
