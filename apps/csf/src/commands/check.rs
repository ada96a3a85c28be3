//! `csf check`: collects the problems that each component finds in its tables and settings.

use super::{Call, Exit, exit};
use crate::schema::framework_datasources;
use crate::service::Service;
use csf_codedecode::CodeDecode;
use csf_core::internal::SecretUrlExt;
use csf_core::{Finding, FindingLevel, Settings, describe};
use csf_gateway::Gateway;
use csf_jobs::internal::Jobs;
use csf_notification::internal::Queues;
use csf_parameterization::ParameterStore;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Also try to reach each destination; nothing is delivered
    #[arg(long)]
    connect: bool,
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let mut findings = match check_all(call, arguments.connect).await {
        Ok(findings) => findings,
        Err(error) => vec![Finding::error(describe(error.as_ref()))],
    };
    findings.sort();
    findings.dedup();
    print_findings(call, findings)
}

/// Prints the findings, and returns exit status 1 if any of them is an error.
pub(super) fn print_findings(call: &Call, findings: Vec<Finding>) -> Exit {
    let mut lines: Vec<_> = findings.iter().map(ToString::to_string).collect();
    if findings.is_empty() {
        lines.push("nothing is wrong".into());
    }
    call.output.show(&findings, lines)?;
    let has_error = findings
        .iter()
        .any(|finding| finding.level() == FindingLevel::Error);
    exit(!has_error)
}

async fn check_all(call: &Call, connect: bool) -> anyhow::Result<Vec<Finding>> {
    let settings = call.existing_settings()?;
    let mut findings = check_migrations(&settings).await?;
    let Service {
        notifier, helpdesk, ..
    } = Service::new(&settings)?;
    let inspector = notifier.inspector();
    if connect {
        findings.extend(inspector.check_with_destinations().await?);
    } else {
        findings.extend(inspector.check().await?);
    }
    if let Some(finding) = check_abandoned_queue(&settings).await? {
        findings.push(finding);
    }
    findings.extend(helpdesk.check().await);
    findings.extend(Jobs::new(&settings)?.check().await);
    findings.extend(ParameterStore::new(&settings)?.check().await);
    findings.extend(CodeDecode::new(&settings)?.check().await);
    if settings.gateway.profiles.exists() {
        // These are only warnings, because an application may have plugins that this command lacks.
        for finding in Gateway::new(&settings).check().await {
            findings.push(Finding::warning(finding.message()));
        }
    }
    Ok(findings)
}

async fn check_migrations(settings: &Settings) -> anyhow::Result<Vec<Finding>> {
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

/// Warns of messages that were left in the default embedded queue when the installation moved to
/// NATS, because no notifier reads that queue any more.
async fn check_abandoned_queue(settings: &Settings) -> anyhow::Result<Option<Finding>> {
    let defaults = Settings::from_toml("", settings.folder())?;
    let may_be_in_use =
        settings.queue.url.sqlite_path().is_some() || settings.queue.notification_url.is_some();
    let Some(file) = defaults.queue.url.sqlite_path() else {
        return Ok(None);
    };
    if may_be_in_use || !file.exists() {
        return Ok(None);
    }
    let states = Queues::new(&defaults)?.list().await.unwrap_or_default();
    let depth: u64 = states.iter().map(|state| state.depth).sum();
    if depth == 0 {
        return Ok(None);
    }
    Ok(Some(Finding::warning(format!(
        "{} still holds {depth} messages; run `csf-notifier --drain` with it as queue.url",
        file.display()
    ))))
}
