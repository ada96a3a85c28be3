//! The deliver step: from each lane's queue to its destination. Each lane has tasks of its own, so
//! that no lane waits for another.
//!
//! A lane to a file or a table is one task, in [`bulk`]. Any other lane has three: [`split`] makes
//! one delivery for each event and recipient, [`dispatch`] attempts those, and the third sends
//! digests.

mod batch;
mod batch_size;
mod breaker;
mod bulk;
mod context;
mod deliverer;
mod dispatch;
mod frame_source;
mod memory_budget;
mod outage;
mod refusals;
mod retry;
mod split;

use crate::control::{Control, Stopped, until_stopped};
use crate::dead::DeadLetterWriter;
use crate::digest::Digests;
use crate::directory::Directory;
use crate::error::NotificationError;
use crate::error_log::LogEntry;
use crate::monitor::Monitor;
use crate::queues::QueueSet;
use crate::tasks::Tasks;
use crate::trace::Tracer;
use crate::transports::{TransportKind, Transports};
use context::LaneContext;
use csf_core::Settings;
use csf_data_access::internal::Watched;
use csf_message_handling::Lane;
use csf_message_handling::internal::{Catalogue, LaneExt};
use csf_queue::QueueError;
use deliverer::Deliverer;
use frame_source::FrameSource;
use memory_budget::MemoryBudget;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

const TABLE_CHECK_INTERVAL: Duration = Duration::from_millis(250);
const QUEUE_CHECK_INTERVAL: Duration = Duration::from_secs(3);

/// Starts the tasks of each lane, and gives each lane the parts that it needs.
pub(crate) struct Lanes {
    pub(crate) settings: Arc<Settings>,
    pub(crate) control: Control,
    pub(crate) queues: QueueSet,
    pub(crate) catalogue: Watched<Catalogue>,
    pub(crate) directory: Watched<Directory>,
    pub(crate) transports: Arc<Transports>,
    pub(crate) dead_letters: Arc<DeadLetterWriter>,
    pub(crate) tracer: Tracer,
    pub(crate) monitor: Monitor,
}

/// What the search for lanes has looked at so far.
#[derive(Default)]
struct Search {
    catalogue: Option<Arc<Catalogue>>,
    queues_listed_at: Option<Instant>,
}

impl Lanes {
    /// Runs until the service stops. Only a bug ends a lane, and that ends the service too.
    pub(crate) async fn run(self) -> Result<(), NotificationError> {
        let mut tasks = Tasks::new(self.control.stop.clone());
        let budget = Arc::new(MemoryBudget::new());
        let mut started = HashSet::new();
        let mut search = Search::default();
        while let Ok(mut lanes) = tasks.watch_during(self.find_lanes(&mut search)).await? {
            lanes.retain(|lane| started.insert(lane.clone()));
            budget.set_lane_count(started.len());
            for lane in lanes {
                if let Err(error) = self.start(&lane, &budget, &mut tasks) {
                    let entry = LogEntry::new("cannot start a lane", error).in_lane(&lane);
                    self.control.errors.write(entry).await;
                }
            }
        }
        // The service limits how long a stop may take.
        tasks.stop(Duration::MAX).await
    }

    /// Returns the lanes that the tables name, or those that have a queue, once either may have
    /// changed. So the backlog of a deleted distribution is still worked off, into dead letters.
    async fn find_lanes(&self, search: &mut Search) -> Result<Vec<Lane>, Stopped> {
        self.control
            .wait_until(|| self.directory.peek().is_complete)
            .await?;
        loop {
            let catalogue = self.catalogue.get();
            let is_known = |known: &Arc<Catalogue>| Arc::ptr_eq(known, &catalogue);
            if !search.catalogue.as_ref().is_some_and(is_known) {
                let lanes = [catalogue.lanes(), &[Lane::unrouted()]].concat();
                search.catalogue = Some(catalogue);
                return Ok(lanes);
            }
            if search
                .queues_listed_at
                .is_none_or(|at| at.elapsed() > QUEUE_CHECK_INTERVAL)
            {
                let queues = self
                    .control
                    .unless_stopped(self.queues.lane_queues())
                    .await?;
                search.queues_listed_at = Some(Instant::now());
                return Ok(queues.into_iter().flatten().map(|(lane, _)| lane).collect());
            }
            self.control.sleep(TABLE_CHECK_INTERVAL).await?;
        }
    }

    fn start(
        &self,
        lane: &Lane,
        budget: &Arc<MemoryBudget>,
        tasks: &mut Tasks<NotificationError>,
    ) -> Result<(), QueueError> {
        let context = Arc::new(LaneContext {
            lane: lane.clone(),
            settings: self.settings.clone(),
            control: self.control.clone(),
            directory: self.directory.clone(),
            dead_letters: self.dead_letters.clone(),
            tracer: self.tracer.clone(),
            monitor: self.monitor.clone(),
        });
        let source = FrameSource::new(context.clone(), self.queues.frames(lane)?, budget.clone());
        // A metric that appeared only with its first event would hide that event from a rate.
        self.monitor.count(lane, |_| {});
        match self.transports.for_lane(lane) {
            TransportKind::Bulk(transport) => {
                tasks.spawn(
                    "a lane's writer",
                    until_stopped(bulk::run(context, source, transport)),
                );
            }
            TransportKind::Addressed(transport) => {
                let digests = self.digests(lane)?;
                let queue = self.queues.addressed(lane)?;
                let deliverer = Arc::new(Deliverer {
                    context,
                    queue,
                    transport,
                });
                let (report_idle, is_idle) = tokio::sync::watch::channel(false);
                let splitter = split::run(source, deliverer.clone(), digests.clone(), is_idle);
                tasks.spawn("a lane's digests", until_stopped(digests.send_when_due()));
                tasks.spawn("a lane's splitter", until_stopped(splitter));
                tasks.spawn(
                    "a lane's dispatcher",
                    until_stopped(dispatch::run(deliverer, report_idle)),
                );
            }
        }
        Ok(())
    }

    fn digests(&self, lane: &Lane) -> Result<Digests, QueueError> {
        Ok(Digests {
            lane: lane.clone(),
            slot: self.queues.digest_slot(lane)?,
            lane_queue: self.queues.frames(lane)?,
            message_queue: self.queues.messages.clone(),
            directory: self.directory.clone(),
            control: self.control.clone(),
            tracer: self.tracer.clone(),
            monitor: self.monitor.clone(),
        })
    }
}
