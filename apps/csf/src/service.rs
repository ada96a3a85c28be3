//! The service with all its parts: the notifier, the helpdesk and the HTTP server.

use csf_core::Settings;
use csf_helpdesk::Helpdesk;
use csf_notification::{Counts, Notifier};
use csf_web::Server;
use tokio_util::sync::CancellationToken;

/// A notifier with the transports that lie outside its crate, and the helpdesk behind them.
pub(crate) fn assemble(settings: &Settings) -> anyhow::Result<(Notifier, Helpdesk)> {
    let helpdesk = Helpdesk::new(settings)?;
    Ok((
        Notifier::new(settings).transport(
            &settings.notification.transport_codes.case,
            helpdesk.transport(),
        ),
        helpdesk,
    ))
}

/// Runs them until `stop` completes, or one of them fails.
pub(crate) async fn run(
    notifier: Notifier,
    helpdesk: Helpdesk,
    server: Option<Server>,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<Counts> {
    let ending = CancellationToken::new();
    let (counts, cases, (), _) = tokio::join!(
        async { (notifier.run(ending.cancelled()).await, ending.cancel()).0 },
        async { (helpdesk.run(ending.cancelled()).await, ending.cancel()).0 },
        async {
            if let Some(server) = server {
                server.run(ending.cancelled()).await;
            }
        },
        ending.run_until_cancelled(async { (stop.await, ending.cancel()) }),
    );
    cases?;
    Ok(counts?)
}
