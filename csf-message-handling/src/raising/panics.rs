//! Raising an event for each panic.

use super::{BlockingHandler, MessageHandler};
use crate::{Class, Event, MessageHandlingError, Severity};
use csf_core::describe;
use csf_core::internal::text::truncate;
use std::io::Write;
use std::panic::PanicHookInfo;
use std::sync::mpsc;
use std::time::Duration;

/// The name of the threads that this crate starts. A panic on one of them raises no event, because
/// reporting it could panic again.
pub(super) const HANDLER_THREAD_NAME: &str = "csf-events";

/// If a flush takes longer than this, the handler's runtime is assumed to be blocked by the panic.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the hook may hold up the panicking thread.
const REPORT_TIMEOUT: Duration = Duration::from_secs(10);

const PANIC_MESSAGE_CODE: u32 = 3;
const MAX_PANIC_MESSAGE_BYTES: usize = 16 << 10;

impl MessageHandler {
    /// Installs a panic hook that raises a Critical event of code 3 and this class for each panic
    /// in the process.
    ///
    /// The previous hook runs first. The new hook also flushes the events that were emitted before
    /// the panic, and holds up the panicking thread for 10 seconds at most.
    pub fn raise_panics(&self, class: impl Into<Class>) {
        let handler = self.clone();
        let class = class.into();
        let previous_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            previous_hook(panic);
            if std::thread::current().name() == Some(HANDLER_THREAD_NAME) {
                return;
            }
            if let Err(problem) = report_on_new_thread(handler.clone(), panic_event(panic, &class))
            {
                let _ = writeln!(
                    std::io::stderr(),
                    "the panic may not have been raised as an event: {problem}"
                );
            }
        }));
    }
}

fn panic_event(panic: &PanicHookInfo<'_>, class: &Class) -> Event {
    let program = program_name().unwrap_or_default();
    let location = match panic.location() {
        Some(location) => location.to_string(),
        None => String::new(),
    };
    let message = panic.payload_as_str().unwrap_or("no message");
    let message = truncate(message, MAX_PANIC_MESSAGE_BYTES);
    Event::new(PANIC_MESSAGE_CODE, Severity::CRITICAL, class)
        .param(format_args!("{program}: panic at {location}: {message}"))
        .event_type("panic")
        .source(program)
}

fn program_name() -> Option<String> {
    let path = std::env::current_exe().ok()?;
    Some(path.file_name()?.to_string_lossy().into_owned())
}

/// Raises the event from a new thread, since the panicking one may hold any lock and may be inside
/// any runtime. The error is a description of what went wrong.
fn report_on_new_thread(handler: MessageHandler, event: Event) -> Result<(), String> {
    let (sender, receiver) = mpsc::sync_channel(1);
    std::thread::Builder::new()
        .name(HANDLER_THREAD_NAME.into())
        .spawn(move || sender.send(report(&handler, event)))
        .map_err(|error| error.to_string())?;
    match receiver.recv_timeout(REPORT_TIMEOUT) {
        Ok(result) => result.map_err(|error| describe(&error)),
        Err(_) => Err("the queue has not answered".into()),
    }
}

/// Flushes the emitted events, and then raises `event`.
fn report(handler: &MessageHandler, event: Event) -> Result<(), MessageHandlingError> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .map_err(|source| MessageHandlingError::NoThread { source })?;
    let flush = async { tokio::time::timeout(FLUSH_TIMEOUT, handler.flush()).await };
    if let Ok(Ok(())) = runtime.block_on(flush) {
        runtime.block_on(handler.raise(event))?;
        return Ok(());
    }
    // The panicking thread may be the only thread of the handler's runtime, so a new handler takes
    // over.
    let replacement = BlockingHandler::connect(&handler.settings)?;
    let emitted = handler.send_buffer.copy_emitted();
    let receipt = replacement.handler().send_buffer.push_frames(emitted)?;
    replacement.block_on(|_| receipt.wait())?;
    replacement.raise(event)?;
    Ok(())
}
