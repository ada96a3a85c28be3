//! Raising an event for each panic.

use super::{BlockingHandler, MessageHandler};
use crate::{Class, Event, MessageHandlingError, Severity};
use csf_core::describe;
use csf_core::internal::text::cut;
use std::io::Write;
use std::panic::PanicHookInfo;
use std::sync::mpsc;
use std::time::Duration;

/// A panic on one of these raises nothing, or reporting it could panic again.
pub(super) const OUR_THREAD: &str = "csf-events";

/// How long the handler's own runtime gets to show that it still runs, and how long the hook takes
/// at most.
const PATIENCE_FOR_RUNTIME: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);

impl MessageHandler {
    /// From now on, each panic of the process raises a Critical event of code 3 and this class, and
    /// flushes what was emitted before it. That holds up the panicking thread for 10 seconds at
    /// most. The earlier hook runs first.
    pub fn raise_panics(&self, class: impl Into<Class>) {
        let (handler, class, earlier) = (self.clone(), class.into(), std::panic::take_hook());
        std::panic::set_hook(Box::new(move |panic| {
            earlier(panic);
            if std::thread::current().name() == Some(OUR_THREAD) {
                return;
            }
            let (handler, event, (done, outcome)) =
                (handler.clone(), event(panic, &class), mpsc::sync_channel(1));
            // On another thread, since this one may hold any lock and be in any runtime.
            let reporter = std::thread::Builder::new()
                .name(OUR_THREAD.into())
                .spawn(move || done.send(report(&handler, event)));
            let problem = match reporter.map(|_| outcome.recv_timeout(PATIENCE)) {
                Ok(Ok(Ok(()))) => return,
                Ok(Ok(Err(error))) => describe(&error),
                Ok(Err(_)) => "the queue has not answered".into(),
                Err(error) => error.to_string(),
            };
            let _ = writeln!(
                std::io::stderr(),
                "the panic may not have been raised as an event: {problem}"
            );
        }));
    }
}

fn event(panic: &PanicHookInfo<'_>, class: &Class) -> Event {
    let program = std::env::current_exe()
        .ok()
        .and_then(|path| Some(path.file_name()?.to_string_lossy().into_owned()))
        .unwrap_or_default();
    let place = panic
        .location()
        .map(ToString::to_string)
        .unwrap_or_default();
    let message = cut(panic.payload_as_str().unwrap_or("no message"), 16 << 10);
    Event::new(3, Severity::CRITICAL, class)
        .param(format_args!("{program}: panic at {place}: {message}"))
        .event_type("panic")
        .source(program)
}

fn report(handler: &MessageHandler, event: Event) -> Result<(), MessageHandlingError> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build();
    let runtime = runtime.map_err(|source| MessageHandlingError::NoThread { source })?;
    if runtime
        .block_on(async { tokio::time::timeout(PATIENCE_FOR_RUNTIME, handler.flush()).await })
        .is_ok_and(|flushed| flushed.is_ok())
    {
        return runtime.block_on(handler.raise(event)).map(drop);
    }
    // The panicking thread may be the only one of the handler's runtime, so a new handler takes
    // over.
    let stand_in = BlockingHandler::connect(&handler.settings)?;
    let emitted = stand_in
        .handler()
        .outbox
        .push_frames(handler.outbox.copy_emitted())?;
    stand_in.wait_for(|_| emitted.wait())?;
    stand_in.raise(event).map(drop)
}
