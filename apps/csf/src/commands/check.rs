use super::{Call, Exit, exit};
use crate::schema::framework_datasources;
use csf_codedecode::CodeDecode;
use csf_core::internal::SecretUrlExt;
use csf_core::{Finding, FindingLevel, Settings, describe};
use csf_gateway::Gateway;
use csf_parameterization::ParameterStore;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Also try to reach each destination; nothing is delivered
    #[arg(long)]
    connect: bool,
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let mut findings = gather(call, arguments.connect)
        .await
        .unwrap_or_else(|error| vec![Finding::error(describe(error.as_ref()))]);
    findings.sort();
    findings.dedup();
    show(call, findings)
}

pub(super) fn show(call: &Call, findings: Vec<Finding>) -> Exit {
    let lines = findings
        .iter()
        .map(ToString::to_string)
        .chain(findings.is_empty().then(|| "nothing is wrong".into()));
    call.output.show(&findings, lines)?;
    exit(
        findings
            .iter()
            .all(|finding| finding.level() != FindingLevel::Error),
    )
}

async fn gather(call: &Call, connect: bool) -> anyhow::Result<Vec<Finding>> {
    let settings = call.existing_settings()?;
    let mut findings = migrations(&settings).await?;
    let (notifier, helpdesk) = crate::service::assemble(&settings)?;
    let inspector = notifier.inspector();
    findings.extend(if connect {
        inspector.check_with_destinations().await
    } else {
        inspector.check().await
    }?);
    findings.extend(left_behind(&settings).await?);
    findings.extend(helpdesk.check().await);
    findings.extend(ParameterStore::new(&settings)?.check().await);
    findings.extend(CodeDecode::new(&settings)?.check().await);
    if settings.gateway.profiles.exists() {
        // An application may have plugins that this command lacks.
        findings.extend(
            Gateway::new(&settings)
                .check()
                .await
                .iter()
                .map(|finding| Finding::warning(finding.message())),
        );
    }
    Ok(findings)
}

async fn migrations(settings: &Settings) -> anyhow::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for datasource in framework_datasources(settings)? {
        match datasource.missing_migrations().await {
            Ok(missing) if missing.is_empty() => {}
            Ok(_) => findings.push(Finding::error(format!(
                "datasource {} lacks migrations; run `csf migrate`",
                datasource.name()
            ))),
            Err(error) => findings.push(Finding::error(describe(&error))),
        }
    }
    Ok(findings)
}

/// After a move to NATS, no notifier looks at the embedded queue.
async fn left_behind(settings: &Settings) -> anyhow::Result<Option<Finding>> {
    let embedded = Settings::from_toml("", settings.folder())?;
    let is_unused = |_: &&std::path::Path| {
        settings.queue.url.sqlite_path().is_none() && settings.queue.notification_url.is_none()
    };
    let Some(file) = embedded
        .queue
        .url
        .sqlite_path()
        .filter(is_unused)
        .filter(|file| file.exists())
    else {
        return Ok(None);
    };
    let depth: u64 = csf_notification::internal::Queues::new(&embedded)?
        .list()
        .await
        .unwrap_or_default()
        .iter()
        .map(|state| state.depth)
        .sum();
    let words = format!(
        "{} still holds {depth} messages; run `csf-notifier --drain` with it as queue.url",
        file.display()
    );
    Ok((depth > 0).then(|| Finding::warning(words)))
}
