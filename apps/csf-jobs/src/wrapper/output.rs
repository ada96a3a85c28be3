//! Passes the job's output on unchanged, and keeps its end.

use crate::report::MAX_OUTPUT_BYTES;
use csf_core::internal::lock;
use rustix::event::{PollFd, PollFlags, poll};
use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

const BUFFER_BYTES: usize = 128 << 10;
/// How much of each stream `--quiet` keeps in a temporary file.
const MAX_HELD_BYTES: usize = 256 << 20;

/// The end of both streams together.
type Tail = Arc<Mutex<Vec<u8>>>;

/// The threads that copy the job's output.
#[derive(Default)]
pub(super) struct Capture {
    /// The pipes for standard output and for standard error.
    pipes: Option<[PipeWriter; 2]>,
    threads: Vec<JoinHandle<Stream>>,
    tail: Tail,
    /// Closing these tells the threads that the job has ended.
    running: Vec<PipeWriter>,
}

pub(super) struct Captured {
    pub(super) tail: Vec<u8>,
    /// Why standard output could not be written. Programs go on when standard error cannot be.
    pub(super) write_error: Option<io::Error>,
}

/// One of our own standard streams.
struct Stream {
    file: File,
    /// With `--quiet`, the output waits here.
    held: Option<Held>,
    write_error: Option<io::Error>,
}

struct Held {
    file: Option<File>,
    room: usize,
    is_cut: bool,
}

fn is_same_file(a: &File, b: &File) -> bool {
    let identity = |file: &File| {
        file.metadata()
            .map(|metadata| (metadata.dev(), metadata.ino()))
            .ok()
    };
    identity(a).is_some() && identity(a) == identity(b)
}

impl Capture {
    /// Makes the pipes for the job's output. If that fails, the job writes to our streams.
    pub(super) fn start(is_quiet: bool) -> Self {
        let mut capture = Self::default();
        let mut connect = || {
            let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
            let stderr = File::from(io::stderr().as_fd().try_clone_to_owned()?);
            // Two pipes to one file would mix up the order of the lines.
            let shares_pipe = is_same_file(&stdout, &stderr);
            let out = capture.copy_to(stdout, is_quiet)?;
            let err = if shares_pipe {
                out.try_clone()?
            } else {
                capture.copy_to(stderr, is_quiet)?
            };
            capture.pipes = Some([out, err]);
            io::Result::Ok(())
        };
        let _ = connect();
        capture
    }

    /// Makes a command write to the pipes.
    pub(super) fn attach(&self, command: &mut Command) {
        if let Some([out, err]) = &self.pipes
            && let (Ok(out), Ok(err)) = (out.try_clone(), err.try_clone())
        {
            command.stdout(out).stderr(err);
        }
    }

    fn copy_to(&mut self, file: File, is_quiet: bool) -> io::Result<PipeWriter> {
        let (reader, writer) = io::pipe()?;
        let (job_ended, running) = io::pipe()?;
        let held = is_quiet.then(|| Held {
            file: tempfile::tempfile().ok(),
            room: MAX_HELD_BYTES,
            is_cut: false,
        });
        let mut stream = Stream {
            file,
            held,
            write_error: None,
        };
        let tail = self.tail.clone();
        self.threads
            .push(std::thread::Builder::new().spawn(move || {
                // After an error the pipe is closed, as the job's own stream would be.
                let _ = stream.copy(reader, &job_ended, &tail);
                stream
            })?);
        self.running.push(running);
        Ok(writer)
    }

    /// Passes on the rest of the output of a job that has ended.
    pub(super) fn finish(self, has_failed: bool) -> Captured {
        drop(self.pipes);
        drop(self.running);
        let mut streams = Vec::from_iter(
            self.threads
                .into_iter()
                .filter_map(|thread| thread.join().ok()),
        );
        let tail = lock(&self.tail).clone();
        if has_failed {
            streams
                .iter_mut()
                .for_each(|stream| drop(stream.release(&tail)));
        }
        Captured {
            tail,
            write_error: streams
                .into_iter()
                .next()
                .and_then(|stdout| stdout.write_error),
        }
    }
}

/// Waits until one of the two can be read, and returns true if `second` can.
fn wait_for_either(first: &PipeReader, second: &PipeReader) -> io::Result<bool> {
    let mut pipes = [
        PollFd::new(first, PollFlags::IN),
        PollFd::new(second, PollFlags::IN),
    ];
    rustix::io::retry_on_intr(|| poll(&mut pipes, None))?;
    Ok(!pipes[1].revents().is_empty())
}

impl Stream {
    fn copy(
        &mut self,
        mut pipe: PipeReader,
        job_ended: &PipeReader,
        tail: &Tail,
    ) -> io::Result<()> {
        let mut buffer = vec![0; BUFFER_BYTES];
        while !wait_for_either(&pipe, job_ended)? {
            match pipe.read(&mut buffer)? {
                0 => return Ok(()),
                length => self.take(&buffer[..length], tail)?,
            }
        }
        let mut rest = Vec::new();
        (&pipe)
            .take(rustix::io::ioctl_fionread(&pipe)?)
            .read_to_end(&mut rest)?;
        self.take(&rest, tail)?;

        // A process that the job has left behind would die of SIGPIPE once we are gone.
        let mut state = [PollFd::new(&pipe, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut state, Some(&rustix::event::Timespec::default())))?;
        if state[0].revents() != PollFlags::HUP {
            let out = if self.held.is_some() {
                Stdio::null()
            } else {
                self.file.try_clone()?.into()
            };
            Command::new("/bin/cat")
                .stdin(pipe)
                .stdout(out)
                .stderr(Stdio::null())
                .spawn()?;
        }
        Ok(())
    }

    /// Fails only if whoever read our stream has gone.
    fn take(&mut self, bytes: &[u8], tail: &Tail) -> io::Result<()> {
        let mut tail = lock(tail);
        tail.extend(&bytes[bytes.len().saturating_sub(MAX_OUTPUT_BYTES)..]);
        let excess = tail.len().saturating_sub(MAX_OUTPUT_BYTES);
        tail.drain(..excess);
        drop(tail);
        if let Some(held) = &mut self.held {
            held.room = held.room.saturating_sub(bytes.len());
            held.is_cut = held.is_cut
                || held.room == 0
                || held
                    .file
                    .as_mut()
                    .is_none_or(|file| file.write_all(bytes).is_err());
            return Ok(());
        }
        match write_waiting(&self.file, bytes) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Err(error),
            Err(error) => self.write_error = Some(error),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Writes what `--quiet` has held back.
    fn release(&mut self, tail: &[u8]) -> io::Result<()> {
        let Some(held) = self.held.take() else {
            return Ok(());
        };
        if let Some(mut file) = held.file {
            file.rewind()?;
            io::copy(&mut file, &mut self.file)?;
        }
        if held.is_cut {
            self.file
                .write_all(b"\ncsf: some output could not be kept; its end was:\n")?;
            self.file.write_all(tail)?;
        }
        Ok(())
    }
}

/// Writes all bytes, also to a stream that another program has made non-blocking.
fn write_waiting(mut file: &File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(length) => bytes = &bytes[length..],
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                let _ = poll(&mut [PollFd::new(&file, PollFlags::OUT)], None);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
