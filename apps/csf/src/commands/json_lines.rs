//! `csf raise --jsonl`. A thread reads the next lines and passes them through the gate, while the
//! previous lines are being committed to the queue.

use super::input::Input;
use super::line_splitter::LineSplitter;
use super::{Call, Exit, exit};
use crate::output::note;
use anyhow::Context;
use csf_core::internal::text::detect_unicode;
use csf_message_handling::{MessageHandler, MessageHandlingError, Outcome};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::Serialize;
use std::io::{self, Read};
use std::pin::Pin;
use tokio::sync::mpsc;

const CHUNK_BYTES: usize = 256 << 10;
const MAX_PENDING_CHUNKS: usize = 16;
/// How much of the input's start is examined to detect its encoding.
const ENCODING_SAMPLE_BYTES: u64 = 16;

#[derive(Default, Serialize)]
struct Counts {
    accepted: u64,
    filtered: u64,
    rejected: u64,
}

/// The lines of one read, whose commit to the queue has started.
struct Chunk {
    first_line: u64,
    counts: Counts,
    commit: Pin<Box<dyn Future<Output = Result<(), MessageHandlingError>> + Send>>,
}

/// Raises one event for each line of the input, and prints the counts.
pub(super) async fn raise(call: &Call, handler: &MessageHandler, input: Input) -> Exit {
    let (sender, mut chunks) = mpsc::channel(MAX_PENDING_CHUNKS);
    let handler = handler.clone();
    // The reader may block on its input indefinitely. It gets a thread outside the runtime, because
    // the runtime waits for its own threads when it shuts down.
    std::thread::spawn(move || {
        if let Err(error) = read_chunks(input, &handler, &sender) {
            let _ = sender.blocking_send(Err(error));
        }
    });

    let mut total = Counts::default();
    let mut first_error = None;
    while let Some(chunk) = chunks.recv().await {
        if let Err(error) = await_commit(chunk, &mut total).await {
            first_error.get_or_insert(error);
            // This stops the reader. The chunks that it has sent already are still counted.
            chunks.close();
        }
    }

    let summary = format!(
        "{} accepted, {} filtered, {} rejected",
        total.accepted, total.filtered, total.rejected
    );
    call.output.show(&total, [summary])?;
    match first_error {
        Some(error) => Err(error),
        None => exit(total.rejected == 0),
    }
}

/// Waits for a chunk's commit, and adds its counts to `total`. Events count as accepted only if
/// the commit succeeds.
async fn await_commit(chunk: io::Result<Chunk>, total: &mut Counts) -> anyhow::Result<()> {
    let chunk = chunk.context("cannot read the events")?;
    total.filtered += chunk.counts.filtered;
    total.rejected += chunk.counts.rejected;
    chunk.commit.await.with_context(|| {
        format!(
            "stopped at line {}: the lines before it are done, and later ones may not be",
            chunk.first_line
        )
    })?;
    total.accepted += chunk.counts.accepted;
    Ok(())
}

/// Drops a byte order mark, and converts UTF-16 to UTF-8. Input in UTF-8 is not decoded, so that
/// an invalid byte causes its line to be rejected instead of being replaced silently.
fn to_utf8(mut input: Input) -> io::Result<Input> {
    let mut start = Vec::new();
    let mut sample = input.by_ref().take(ENCODING_SAMPLE_BYTES);
    sample.read_to_end(&mut start)?;
    let unicode = detect_unicode(&start);
    let after_bom = start.split_off(unicode.map_or(0, |unicode| unicode.bom_bytes));
    let content = io::Cursor::new(after_bom).chain(input);
    match unicode.map(|unicode| unicode.encoding) {
        Some(encoding) if encoding.name() != "UTF-8" => {
            let decoder = DecodeReaderBytesBuilder::new()
                .encoding(Some(encoding))
                .build(content);
            Ok(Box::new(decoder))
        }
        _ => Ok(Box::new(content)),
    }
}

/// Starts one commit for each read, until the input ends or the channel is closed.
fn read_chunks(
    input: Input,
    handler: &MessageHandler,
    chunks: &mpsc::Sender<io::Result<Chunk>>,
) -> io::Result<()> {
    let mut input = to_utf8(input)?;
    let mut buffer = vec![0; CHUNK_BYTES];
    let mut splitter = LineSplitter::default();
    loop {
        let length = match input.read(&mut buffer) {
            Ok(length) => length,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => return Err(error),
        };
        let is_at_end = length == 0;
        // The added line break completes a last line that has none.
        let bytes = if is_at_end { b"\n" } else { &buffer[..length] };

        let mut batch = handler.batch();
        let mut counts = Counts::default();
        let first_line = splitter.next_line_number();
        splitter.feed(bytes, |number, line| match batch.add_json(line) {
            Ok(Outcome::Accepted(_)) => counts.accepted += 1,
            Ok(_) => counts.filtered += 1,
            Err(error) => {
                note(&format!("line {number}: {error}"));
                counts.rejected += 1;
            }
        });

        // Once an earlier commit has failed, no further one may start.
        if chunks.is_closed() {
            return Ok(());
        }
        let chunk = Chunk {
            first_line,
            counts,
            commit: Box::pin(batch.commit()),
        };
        let sent = chunks.blocking_send(Ok(chunk));
        if sent.is_err() || is_at_end {
            return Ok(());
        }
    }
}
