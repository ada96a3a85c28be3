//! Receives the frames that a peer sends on one connection.

use super::Tcp;
use super::connection::Connection;
use crate::targets::framing::Framing;
use crate::targets::limits::Limits;
use crate::targets::{Failure, hl7};
use std::time::Duration;
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, timeout, timeout_at};

/// Frames belong together until the peer pauses for this long.
const PAUSE: Duration = Duration::from_millis(100);
/// A peer that never pauses is read for this long.
const MAX_READ_TIME: Duration = Duration::from_secs(2);
/// What each payload takes of the limit beside its bytes.
const PAYLOAD_OVERHEAD_BYTES: usize = 32;

/// What one call has received.
#[derive(Default)]
pub(crate) struct Frames {
    /// None of these is empty.
    pub(crate) payloads: Vec<Vec<u8>>,
    pub(crate) acknowledgement: Option<Acknowledgement>,
    /// Why the peer may have sent more than `payloads`.
    pub(crate) cut_short: Option<Failure>,
}

/// The answers that a peer in MLLP waits for. Without them, it sends its messages again.
pub(crate) struct Acknowledgement {
    connection: Connection,
    answers: Vec<u8>,
    timeout: Duration,
}

impl Acknowledgement {
    pub(crate) async fn send(mut self) -> Result<(), Failure> {
        let written = timeout(self.timeout, self.connection.write(&self.answers)).await;
        match written.map_err(|_| Failure::timed_out(self.timeout))? {
            // A peer that has gone has not waited for an answer.
            Err(error) => tracing::debug!(%error, "cannot send an MLLP acknowledgement"),
            Ok(()) => self.connection.close().await,
        }
        // Closing with the peer's next message unread would reset the connection at once.
        let mut sink = tokio::io::sink();
        let _ = timeout(
            PAUSE,
            tokio::io::copy(&mut self.connection.reader, &mut sink),
        )
        .await;
        Ok(())
    }
}

impl Tcp {
    /// Waits for a frame, and also reads those that come with it.
    pub(in crate::targets) async fn receive(&self, limits: Limits) -> Result<Frames, Failure> {
        let mut connection = limits.enforce(self.connect()).await?;
        let read_first = async {
            let mut payload = Vec::new();
            while payload.is_empty() && self.framing.wait_for_frame(&mut connection.reader).await? {
                payload = self
                    .framing
                    .read(&mut connection.reader, limits.max_bytes)
                    .await?;
            }
            Ok(payload)
        };
        let first = limits.enforce(read_first).await?;
        if self.framing != Framing::MLLP {
            // This tells a peer that no one will read what it sends later.
            connection.close().await;
        }
        let mut frames = Frames::default();
        frames.payloads.push(first);
        frames.cut_short = self
            .read_more(&mut connection, &mut frames.payloads, limits)
            .await
            .err();
        frames.payloads.retain(|payload| !payload.is_empty());
        if self.framing == Framing::MLLP {
            let mut answers = Vec::new();
            for payload in &frames.payloads {
                answers.extend(self.framing.wrap(&hl7::acceptance(payload))?);
            }
            frames.acknowledgement = Some(Acknowledgement {
                connection,
                answers,
                timeout: limits.timeout,
            });
        }
        Ok(frames)
    }

    async fn read_more(
        &self,
        connection: &mut Connection,
        payloads: &mut Vec<Vec<u8>>,
        limits: Limits,
    ) -> Result<(), Failure> {
        let until = Instant::now() + MAX_READ_TIME;
        let reader = &mut connection.reader;
        let mut bytes = 0;
        while timeout(PAUSE, self.framing.wait_for_frame(reader))
            .await
            .unwrap_or(Ok(false))?
        {
            if bytes > limits.max_bytes || Instant::now() > until {
                return Err(Failure::unavailable(
                    "it sends more at once than one call takes",
                ));
            }
            // Many peers put no line break after their last line.
            let line_break = if self.framing == Framing::LINE {
                "\n"
            } else {
                ""
            };
            let mut ended = (&mut *reader).chain(line_break.as_bytes());
            let payload = timeout_at(until, self.framing.read(&mut ended, limits.max_bytes)).await;
            let payload =
                payload.map_err(|_| Failure::unavailable("its last frame has no end"))??;
            bytes += payload.len() + PAYLOAD_OVERHEAD_BYTES;
            payloads.push(payload);
        }
        Ok(())
    }
}
