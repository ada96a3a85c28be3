//! Sends a payload, and watches for each sign that the peer has not taken it.

use super::connection::Connection;
use super::{Tcp, no_reply};
use crate::targets::framing::Framing;
use crate::targets::limits::Limits;
use crate::targets::{Failure, hl7};
use std::io;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout_at};

/// How long to watch a peer after we have closed our side. Closing fully with unread data resets
/// the connection, and the peer may then lose the end of the payload.
const LINGER: Duration = Duration::from_secs(1);
/// A peer that closes right after its frame would reset the connection over our unread
/// close_notify, so it gets this long to close first.
const CLOSE_NOTIFY_DELAY: Duration = Duration::from_millis(200);
/// Many HL7 receivers drop their answer if our side closes, so it stays open this long.
const MLLP_OPEN_WAIT: Duration = Duration::from_secs(1);
const MLLP_CLOSED_WAIT: Duration = Duration::from_secs(4);
const LARGE_FRAME_BYTES: usize = 64 << 10;

/// What a peer has done while it was watched.
#[derive(PartialEq)]
enum Reaction {
    None,
    /// The peer has sent something that is not an acknowledgement.
    Talked,
    Closed,
    Answered,
}

impl Tcp {
    pub(in crate::targets) async fn send(
        &self,
        payload: &[u8],
        limits: Limits,
    ) -> Result<(), Failure> {
        if self.needs_ack {
            let answer = limits.enforce(self.ask(payload, limits.max_bytes)).await?;
            if answer.is_empty() && self.framing == Framing::Close {
                return Err(no_reply());
            }
            require_not_rejected(&answer)?;
            if self.framing == Framing::MLLP && !hl7::accepts(&answer, payload) {
                return Err(Failure::unavailable(
                    "its answer does not acknowledge this message",
                ));
            }
            return Ok(());
        }
        let frame = self.framing.wrap(payload)?;
        let mut connection = limits.enforce(self.connect()).await?;
        let written = limits
            .enforce(async { Ok(connection.write(&frame).await?) })
            .await;
        if let Err(failure) = written {
            // A read may tell why, such as with the alert of a server that wants a certificate.
            self.watch(&mut connection, CLOSE_NOTIFY_DELAY, limits)
                .await?;
            return Err(failure);
        }
        let written_at = Instant::now();

        let (open_wait, closed_wait) = match self.framing {
            Framing::MLLP => (MLLP_OPEN_WAIT, MLLP_CLOSED_WAIT),
            _ if self.tls.is_some() => (CLOSE_NOTIFY_DELAY + connection.round_trip, LINGER),
            _ => (Duration::ZERO, LINGER),
        };
        let mut reaction = Reaction::None;
        if !open_wait.is_zero() {
            reaction = self.watch(&mut connection, open_wait, limits).await?;
        }
        if matches!(reaction, Reaction::None | Reaction::Talked) {
            let closed = timeout_at(limits.deadline, connection.writer.shutdown()).await;
            reaction = self.watch(&mut connection, closed_wait, limits).await?;
            // A peer that reports its progress through a large payload is still reading.
            while reaction == Reaction::Talked && frame.len() > LARGE_FRAME_BYTES {
                reaction = self.watch(&mut connection, closed_wait, limits).await?;
            }
            closed.unwrap_or(Ok(())).map_err(not_taken)?;
        }
        if reaction == Reaction::Closed {
            // A peer that had closed before the payload came needs a round trip to say so.
            sleep_until(limits.deadline.min(written_at + 2 * connection.round_trip)).await;
            connection.require_not_reset().map_err(not_taken)?;
        }
        connection.close().await;
        Ok(())
    }

    /// Reads what the peer sends for a while. Silence is no failure, even at the deadline.
    async fn watch(
        &self,
        connection: &mut Connection,
        wait: Duration,
        limits: Limits,
    ) -> Result<Reaction, Failure> {
        let until = limits.deadline.min(Instant::now() + wait);
        let reader = &mut connection.reader;
        if self.framing == Framing::MLLP {
            let Ok(has_frame) = timeout_at(until, self.framing.wait_for_frame(reader)).await else {
                return Ok(Reaction::None);
            };
            if !has_frame.map_err(not_taken)? {
                return Ok(Reaction::Closed);
            }
            let answer = limits
                .enforce(self.framing.read(reader, limits.max_bytes))
                .await?;
            return require_not_rejected(&answer).map(|()| Reaction::Answered);
        }
        let mut reaction = Reaction::None;
        while Instant::now() < until
            && let Ok(read) = timeout_at(until, reader.read(&mut [0; 4096])).await
        {
            match read {
                Ok(1..) => reaction = Reaction::Talked,
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    return Err(not_taken(error));
                }
                _ => return Ok(Reaction::Closed),
            }
        }
        Ok(reaction)
    }
}

fn require_not_rejected(answer: &[u8]) -> Result<(), Failure> {
    hl7::rejection(answer).map_or(Ok(()), |reason| Err(Failure::refused(reason)))
}

fn not_taken(error: io::Error) -> Failure {
    Failure::unavailable(format!("it has not taken the payload: {error}"))
}
