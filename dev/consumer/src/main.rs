//! A program as a user of each released version would have written it.
//!
//! Lines are only ever added here. If one must change to compile or to pass, users' programs would
//! break too.

mod data;
mod events;
mod messages;

use csf_core::{Backoff, Cause, ErrorKind, Fault, Secret, SecretUrl, Settings, Timestamp, describe};
use std::time::Duration;

type Outcome = Result<(), Cause>;

const WAIT: Duration = Duration::from_secs(60);

fn core(settings: &Settings) -> Outcome {
    assert_eq!((settings.queue.prefix.as_str(), settings.file().is_some()), ("orders", true));
    assert!(settings.notification.error_log.starts_with(settings.folder()) && settings.to_toml().contains("orders"));
    let error = Settings::from_toml("[queue]\nprefx = 1", "/").err().ok_or("a wrong key has passed")?;
    assert!(
        error.kind() == ErrorKind::Configuration
            && !error.is_retryable()
            && error.message_code() < 1000
            && describe(&error).contains("prefix")
    );
    let time: Timestamp = "2026-01-02T03:04:05Z".parse()?;
    assert_eq!((Timestamp::from_micros(time.as_micros()) + WAIT).since(time), WAIT);
    assert!(Backoff::new(WAIT, WAIT).delay(3) <= WAIT && Timestamp::now() - WAIT > time);
    assert_eq!((Secret::new("a").expose(), SecretUrl::new("nats://a").expose()), ("a", "nats://a"));
    Ok(())
}

fn jobs(settings: &Settings) -> Outcome {
    csf_jobs::Run::start(settings, "load")?.fail("no rows")?;
    csf_jobs::Run::start(settings, "load")?.succeed()?;
    let error: csf_jobs::JobError = csf_jobs::Run::start(settings, "").err().ok_or("an empty name has passed")?;
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    Ok(())
}

#[tokio::main]
async fn main() -> Outcome {
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("arch.toml"), "[queue]\nprefix = 'orders'")?;
    let settings = Settings::load_from(folder.path())?;
    core(&settings)?;
    data::access(&settings).await?;
    data::codes(&settings).await?;
    data::parameters(&settings).await?;
    events::raising(&settings).await?;
    events::notifying(&settings).await?;
    events::serving(&settings).await?;
    jobs(&settings)?;
    messages::queues(&settings).await?;
    messages::messaging(&settings).await?;
    messages::gateway(&settings).await
}

#[test]
fn it_runs() -> Outcome {
    main()
}
