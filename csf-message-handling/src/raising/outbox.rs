//! Events between their callers and the queue. A lone one leaves at once; those that arrive during
//! a commit share the next.

use super::sink::Sink;
use crate::MessageHandlingError;
use crate::record::{EventRecord, encode};
use csf_core::internal::{Origin, lock};
use csf_core::{Backoff, describe};
use csf_queue::internal::{FrameWriter, Kind};
use csf_queue::{Message, QueueError};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

/// How much may be waiting before an emitted event, and before an awaited one, is refused.
const EMIT_LIMIT_MIB: usize = 16;
const RAISE_LIMIT_MIB: usize = 64;
const COMMIT_BYTES: usize = 4 << 20;
const RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));

type Waiter = oneshot::Sender<Result<(), QueueError>>;

pub(super) struct Receipt(oneshot::Receiver<Result<(), QueueError>>);

impl Receipt {
    pub(super) async fn wait(self) -> Result<(), MessageHandlingError> {
        Ok(self.0.await.map_err(|_| MessageHandlingError::Closed)??)
    }
}

/// One frame. Emitted and awaited events never share one, since a failure keeps the first and drops
/// the second.
#[derive(Debug, Default)]
struct Parcel {
    frame: FrameWriter,
    is_emitted: bool,
    waiters: Vec<Waiter>,
}

#[derive(Debug, Default)]
struct State {
    parcels: VecDeque<Parcel>,
    /// Of the parcels and of the commit that is under way.
    bytes: usize,
    overflowed: u64,
    is_closed: bool,
}

impl State {
    fn check_room(&self, limit_mib: usize) -> Result<(), MessageHandlingError> {
        match self.bytes {
            _ if self.is_closed => Err(MessageHandlingError::Closed),
            bytes if bytes >= limit_mib << 20 => Err(MessageHandlingError::Overflow { limit_mib }),
            _ => Ok(()),
        }
    }
}

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    wake: Notify,
    ended: CancellationToken,
}

#[derive(Debug)]
pub(super) struct Outbox(Arc<Shared>);

impl Outbox {
    pub(super) fn start(sink: Sink) -> Self {
        let shared = Arc::new(Shared::default());
        let next = Origin {
            producer: crate::id::random(),
            serial: 0,
        };
        tokio::spawn(
            Committer {
                shared: shared.clone(),
                sink,
                next,
                kept: Vec::new(),
                kept_bytes: 0,
            }
            .run(),
        );
        Self(shared)
    }

    pub(super) fn push_emitted(
        &self,
        record: &EventRecord<'_>,
    ) -> Result<(), MessageHandlingError> {
        self.push(record, None)
    }

    pub(super) fn push_awaited(
        &self,
        record: &EventRecord<'_>,
    ) -> Result<Receipt, MessageHandlingError> {
        let (waiter, receipt) = oneshot::channel();
        self.push(record, Some(waiter)).map(|()| Receipt(receipt))
    }

    fn push(
        &self,
        record: &EventRecord<'_>,
        waiter: Option<Waiter>,
    ) -> Result<(), MessageHandlingError> {
        let (mut state, is_emitted) = (lock(&self.0.state), waiter.is_none());
        if let Err(error) = state.check_room(if is_emitted {
            EMIT_LIMIT_MIB
        } else {
            RAISE_LIMIT_MIB
        }) {
            state.overflowed += u64::from(is_emitted && !state.is_closed);
            return Err(error);
        }
        let was_idle = state.parcels.is_empty();
        let open = state
            .parcels
            .pop_back_if(|last| last.is_emitted == is_emitted && !last.frame.is_full());
        let mut parcel = open.unwrap_or_else(|| Parcel {
            is_emitted,
            ..Parcel::default()
        });
        let before = parcel.frame.size();
        parcel.frame.push(|out| encode(record, out));
        parcel.waiters.extend(waiter);
        state.bytes += parcel.frame.size() - before;
        state.parcels.push_back(parcel);
        drop(state);
        if was_idle {
            self.0.wake.notify_one();
        }
        Ok(())
    }

    /// The receipt also covers everything before these frames, so with none it is a flush.
    pub(super) fn push_frames(
        &self,
        frames: Vec<FrameWriter>,
    ) -> Result<Receipt, MessageHandlingError> {
        let (mut state, (waiter, receipt)) = (lock(&self.0.state), oneshot::channel());
        state.check_room(if frames.is_empty() {
            usize::MAX >> 20
        } else {
            RAISE_LIMIT_MIB
        })?;
        state.bytes += frames.iter().map(FrameWriter::size).sum::<usize>();
        for frame in frames {
            // Small batches share a frame, as single events do.
            if !state
                .parcels
                .back_mut()
                .is_some_and(|last| !last.is_emitted && last.frame.append_if_room(&frame))
            {
                state.parcels.push_back(Parcel {
                    frame,
                    ..Parcel::default()
                });
            }
        }
        match state.parcels.back_mut().filter(|last| !last.is_emitted) {
            Some(last) => last.waiters.push(waiter),
            None => state.parcels.push_back(Parcel {
                waiters: vec![waiter],
                ..Parcel::default()
            }),
        }
        self.0.wake.notify_one();
        Ok(Receipt(receipt))
    }

    /// The emitted frames that no commit has begun with. They stay here too, since the other outbox
    /// may fail.
    pub(super) fn copy_emitted(&self) -> Vec<FrameWriter> {
        lock(&self.0.state)
            .parcels
            .iter()
            .filter(|parcel| parcel.is_emitted)
            .map(|parcel| parcel.frame.clone())
            .collect()
    }

    pub(super) fn overflowed(&self) -> u64 {
        lock(&self.0.state).overflowed
    }

    pub(super) async fn close(&self) {
        self.refuse_more();
        self.0.ended.cancelled().await;
    }

    fn refuse_more(&self) {
        lock(&self.0.state).is_closed = true;
        self.0.wake.notify_one();
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.refuse_more();
    }
}

struct Committer {
    shared: Arc<Shared>,
    sink: Sink,
    next: Origin,
    /// Emitted frames whose commit failed. They keep their ids, since it may have stored them after
    /// all.
    kept: Vec<Message>,
    kept_bytes: usize,
}

impl Committer {
    async fn run(mut self) {
        let mut failures = 0;
        loop {
            let (parcels, is_closed) = self.take();
            if parcels.is_empty() && self.kept.is_empty() {
                if is_closed {
                    break;
                }
                self.shared.wake.notified().await;
                continue;
            }
            match self.commit(parcels).await {
                Ok(()) => failures = 0,
                Err(_) if self.kept.is_empty() => {}
                Err(error) if is_closed => {
                    tracing::error!("emitted events were never queued: {}", describe(&error));
                    break;
                }
                Err(error) => {
                    failures += 1;
                    if failures == 1 {
                        tracing::warn!(
                            "emitted events are waiting in memory: {}",
                            describe(&error)
                        );
                    }
                    let _ =
                        tokio::time::timeout(RETRY.delay(failures), self.shared.wake.notified())
                            .await;
                }
            }
        }
        self.sink.close().await;
    }

    /// The parcels of the next commit; none while the kept frames alone fill one.
    fn take(&self) -> (Vec<Parcel>, bool) {
        let (mut state, mut bytes) = (lock(&self.shared.state), self.kept_bytes);
        let fits = |parcel: &&Parcel| {
            let has_room = bytes < COMMIT_BYTES;
            bytes += parcel.frame.size();
            has_room
        };
        let count = state.parcels.iter().take_while(fits).count();
        (state.parcels.drain(..count).collect(), state.is_closed)
    }

    async fn commit(&mut self, parcels: Vec<Parcel>) -> Result<(), QueueError> {
        let (mut frames, mut waiters, mut freed) = (self.kept.clone(), Vec::new(), 0);
        for mut parcel in parcels {
            let (count, size) = (parcel.frame.count(), parcel.frame.size());
            waiters.append(&mut parcel.waiters);
            if count > 0 {
                let frame = parcel.frame.finish(Kind::Events, self.next);
                self.next = self.next.after(count.into());
                self.kept.extend(parcel.is_emitted.then(|| frame.clone()));
                *(if parcel.is_emitted {
                    &mut self.kept_bytes
                } else {
                    &mut freed
                }) += size;
                frames.push(frame);
            }
        }
        let is_emitted_only = frames.len() == self.kept.len();
        let outcome = if is_emitted_only {
            self.sink.send_or_spool(frames).await
        } else {
            self.sink.send(frames).await
        };
        // An emitted event that is too large would otherwise fail every later commit as well.
        let is_too_large = matches!(outcome, Err(QueueError::TooLarge { .. }));
        let is_kept_stored = outcome.is_ok()
            || (is_too_large && self.sink.send_or_spool(self.kept.clone()).await.is_ok());
        let mut state = lock(&self.shared.state);
        if is_kept_stored {
            self.kept.clear();
            freed += std::mem::take(&mut self.kept_bytes);
        }
        if outcome.is_err() {
            // A batch can span commits, and a flush covers all before it, so whoever waits further
            // back fails too.
            state.parcels.retain_mut(|parcel| {
                waiters.append(&mut parcel.waiters);
                freed += if parcel.is_emitted {
                    0
                } else {
                    parcel.frame.size()
                };
                parcel.is_emitted
            });
        }
        state.bytes -= freed;
        drop(state);
        waiters
            .into_iter()
            .for_each(|waiter| _ = waiter.send(outcome.clone()));
        outcome
    }
}

/// Also when the runtime drops the task, so that callers get an error and do not wait for good.
impl Drop for Committer {
    fn drop(&mut self) {
        let mut state = lock(&self.shared.state);
        state.is_closed = true;
        state.parcels.clear();
        self.shared.ended.cancel();
    }
}
