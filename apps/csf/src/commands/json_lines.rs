//! `csf raise --jsonl`. One thread reads and gates the next lines while the last are being
//! committed.

use super::{Call, Exit, exit};
use crate::output::note;
use anyhow::Context;
use csf_message_handling::{MessageHandler, MessageHandlingError, Outcome};
use serde::Serialize;
use std::io::{self, Read};
use std::path::Path;
use std::pin::Pin;
use tokio::sync::mpsc;

const CHUNK: usize = 256 << 10;
const CHUNKS_UNDER_WAY: usize = 16;

type Input = Box<dyn Read + Send>;

#[derive(Default, Serialize)]
struct Counts {
    accepted: u64,
    filtered: u64,
    rejected: u64,
}

/// The lines of one read, on their way to the queue.
struct Chunk {
    first_line: u64,
    counts: Counts,
    committed: Pin<Box<dyn Future<Output = Result<(), MessageHandlingError>> + Send>>,
}

pub(super) fn open(path: &Path) -> anyhow::Result<Input> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(std::fs::File::open(path).with_context(|| {
        format!("cannot read {}", path.display())
    })?))
}

pub(super) async fn raise(call: &Call, handler: &MessageHandler, input: Input) -> Exit {
    let ((sender, mut chunks), handler) = (mpsc::channel(CHUNKS_UNDER_WAY), handler.clone());
    // Not one of the runtime's threads, which it would wait for while this one waits for input.
    std::thread::spawn(move || {
        if let Err(error) = read(input, &handler, &sender) {
            let _ = sender.blocking_send(Err(error));
        }
    });
    let (mut total, mut failure) = (Counts::default(), None);
    while let Some(chunk) = chunks.recv().await {
        let outcome = async {
            let Chunk {
                first_line,
                counts,
                committed,
            } = chunk.context("cannot read the events")?;
            (total.filtered, total.rejected) = (
                total.filtered + counts.filtered,
                total.rejected + counts.rejected,
            );
            let stopped = || {
                format!(
                    "stopped at line {first_line}: the lines before it are done, and later ones may not be"
                )
            };
            committed.await.with_context(stopped)?;
            total.accepted += counts.accepted;
            anyhow::Ok(())
        };
        if let Err(error) = outcome.await {
            failure.get_or_insert(error);
            chunks.close();
        }
    }
    let Counts {
        accepted,
        filtered,
        rejected,
    } = total;
    call.output.show(
        &total,
        [format!(
            "{accepted} accepted, {filtered} filtered, {rejected} rejected"
        )],
    )?;
    failure.map_or_else(|| exit(rejected == 0), Err)
}

/// UTF-8 stays as it is, so that a bad byte rejects its line and is not replaced.
fn as_utf8(mut input: Input) -> io::Result<Input> {
    let mut start = Vec::new();
    input.by_ref().take(16).read_to_end(&mut start)?;
    let (encoding, mark) = csf_core::internal::text::announced_encoding(&start).unzip();
    let rest = io::Cursor::new(start.split_off(mark.unwrap_or(0))).chain(input);
    Ok(
        match encoding.filter(|encoding| encoding.name() != "UTF-8") {
            Some(utf16) => Box::new(
                encoding_rs_io::DecodeReaderBytesBuilder::new()
                    .encoding(Some(utf16))
                    .build(rest),
            ),
            None => Box::new(rest),
        },
    )
}

fn read(
    input: Input,
    handler: &MessageHandler,
    chunks: &mpsc::Sender<io::Result<Chunk>>,
) -> io::Result<()> {
    let (mut input, mut buffer, mut lines) = (as_utf8(input)?, vec![0; CHUNK], Splitter::default());
    loop {
        let length = match input.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            length => length?,
        };
        let (mut batch, mut counts, first_line) =
            (handler.batch(), Counts::default(), lines.count + 1);
        lines.feed(
            if length == 0 {
                b"\n"
            } else {
                &buffer[..length]
            },
            |number, line| match batch.add_json(line) {
                Ok(Outcome::Accepted(_)) => counts.accepted += 1,
                Ok(_) => counts.filtered += 1,
                Err(error) => {
                    note(&format!("line {number}: {error}"));
                    counts.rejected += 1;
                }
            },
        );
        let chunk = || {
            Ok(Chunk {
                first_line,
                counts,
                committed: Box::pin(batch.commit()),
            })
        };
        if chunks.is_closed() || chunks.blocking_send(chunk()).is_err() || length == 0 {
            return Ok(());
        }
    }
}

/// Finds the lines in a stream, whichever way they end.
#[derive(Default)]
struct Splitter {
    count: u64,
    /// The start of a line whose end has not come. It is cut just past the limit, which is enough
    /// to refuse it.
    partial: Vec<u8>,
    ended_with_return: bool,
}

impl Splitter {
    fn feed(&mut self, bytes: &[u8], mut on_line: impl FnMut(u64, &[u8])) {
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', bytes) {
            let (mut line, is_return) = (
                &bytes[std::mem::replace(&mut start, end + 1)..end],
                bytes[end] == b'\r',
            );
            if std::mem::replace(&mut self.ended_with_return, is_return)
                && !is_return
                && line.is_empty()
                && self.partial.is_empty()
            {
                continue;
            }
            if !self.partial.is_empty() {
                self.keep(line);
                line = &self.partial;
            }
            self.count += 1;
            if !line.trim_ascii().is_empty() {
                on_line(self.count, line);
            }
            self.partial.clear();
        }
        self.keep(&bytes[start..]);
    }

    fn keep(&mut self, bytes: &[u8]) {
        self.partial.extend_from_slice(
            &bytes[..bytes
                .len()
                .min(csf_message_handling::internal::MAX_JSON_BYTES + 1 - self.partial.len())],
        );
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn lines_keep_their_numbers_wherever_a_read_ends() {
        let text = b"one\r\n\r\nthree\rfour\n \nsix\n";
        for size in 1..text.len() {
            let (mut splitter, mut found) = (super::Splitter::default(), Vec::new());
            for chunk in text.chunks(size) {
                splitter.feed(chunk, |number, line| {
                    found.push(format!("{number} {}", line.escape_ascii()))
                });
            }
            assert_eq!(
                found,
                ["1 one", "3 three", "4 four", "6 six"],
                "in reads of {size}"
            );
        }
    }
}
