//! `SNMP`: a v2c or v3 trap or inform for each event. Only this module knows `async-snmp`.

mod engine;
mod mib;
pub(crate) mod target;
#[cfg(test)]
mod tests;

pub use engine::snmp_engine_id;
pub use mib::snmp_mib;

use super::registry::BuiltIn;
use crate::failure::Failure;
use crate::transport::{Attempt, Transport};
use async_snmp::{Client, Oid, Retry, UdpClient, Value, VarBind};
use csf_core::Settings;
use csf_core::internal::text::{one_line, truncate};
use csf_core::internal::{Reloading, lock};
use csf_core::settings::SnmpSettings;
use csf_core::{SettingsError, describe};
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use engine::{Engine, EngineGuard};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use target::{Target, Targets};

/// A datagram of this size fits one Ethernet frame.
const MAX_DATAGRAM_BYTES: usize = 1472;
/// After this time a client is replaced, so that its host is looked up again.
const CLIENT_LIFETIME: Duration = Duration::from_secs(60);
/// How often an inform with no answer is sent again within one attempt, since UDP loses datagrams.
const RETRANSMISSIONS: u32 = 2;
/// Nothing tells a trap's sender that the receiver's buffer is full, so a backlog is paced.
const TRAP_PAUSE: Duration = Duration::from_millis(1);

pub(super) const BUILT_IN: BuiltIn = BuiltIn {
    register: |dependencies, transports| {
        let settings = dependencies.settings;
        transports.add(
            &settings.notification.transport_codes.snmp,
            SnmpTransport::new(settings)?,
        );
        Ok(())
    },
    #[cfg(test)]
    fixture: tests::fixture,
};

struct SnmpTransport {
    root: Oid,
    targets: Reloading<Targets>,
    engine: Engine,
    timeout: Duration,
    started: Instant,
    /// The key is the destination.
    clients: Mutex<HashMap<String, CachedClient>>,
}

struct CachedClient {
    created: Instant,
    /// The settings that the client was made from.
    targets: Arc<Targets>,
    /// The boot count that the client sends, if it sends v3 traps.
    boots: Option<u32>,
    client: UdpClient,
}

fn root(settings: &SnmpSettings) -> Result<Oid, SettingsError> {
    let root = Oid::parse(settings.oid_root.trim().trim_start_matches('.')).ok();
    root.filter(|root| (3..=20).contains(&root.len()) && root.validate_for_wire().is_ok())
        .ok_or_else(|| {
            SettingsError::invalid(
                "snmp.oid_root",
                "expected 3 to 20 numbers, such as 1.3.6.1.4.1.32473.1",
            )
        })
}

impl SnmpTransport {
    fn new(settings: &Settings) -> Result<Self, SettingsError> {
        Ok(Self {
            root: root(&settings.snmp)?,
            targets: Reloading::new(settings)?,
            engine: Engine::new(&settings.snmp)?,
            timeout: settings.snmp.timeout,
            started: Instant::now(),
            clients: Mutex::default(),
        })
    }

    async fn client(
        &self,
        destination: &str,
        target: &Target,
        targets: Arc<Targets>,
        guard: Option<&EngineGuard>,
    ) -> Result<UdpClient, csf_core::Cause> {
        let boots = guard.map(|guard| guard.engine.engine_boots());
        if let Some(cached) = lock(&self.clients).get(destination)
            && cached.created.elapsed() < CLIENT_LIFETIME
            && Arc::ptr_eq(&cached.targets, &targets)
            && cached.boots == boots
        {
            return Ok(cached.client.clone());
        }
        let address = target::prefer_ipv4(tokio::net::lookup_host(target.address.as_str()).await?)
            .ok_or("it has no address")?;
        let mut builder = Client::builder(address.to_string(), target.auth.clone())
            .construction_timeout(self.timeout)
            .request_timeout(self.timeout)
            .retry(Retry::fixed(RETRANSMISSIONS, Duration::ZERO)?);
        if let Some(guard) = guard {
            builder = builder.local_authoritative_engine(guard.engine.clone());
        }
        let client = builder.connect().await?;
        lock(&self.clients).insert(
            destination.into(),
            CachedClient {
                created: Instant::now(),
                targets,
                boots,
                client: client.clone(),
            },
        );
        Ok(client)
    }

    /// Returns the objects of the MIB, with the text cut to what is left of the datagram.
    fn bindings(&self, notice: &Notice<'_>, envelope: usize) -> Vec<VarBind> {
        let short =
            |text: &str, limit| truncate(&one_line(&truncate(text, limit + 4)), limit).into_owned();
        let severity = short(notice.severity(), 64);
        let event_type = short(notice.event_type(), 128);
        let source = short(notice.source(), 255);
        let id = notice.id().to_string();
        // An event with no labels and no key keeps the six objects that receivers have always had.
        let mut extras = Vec::new();
        if !notice.labels().is_empty() || notice.own_key().is_some() || notice.is_resolved() {
            let state = if notice.is_resolved() {
                "resolved"
            } else {
                "problem"
            };
            extras = vec![
                short(&notice.key(), 100),
                short(&notice.labels().to_string(), 200),
                state.into(),
            ];
        }
        // The OIDs of the objects and of the notification have three numbers after the root, and
        // tags and lengths around them.
        let names = (7 + extras.len()) * (self.root.to_ber().map_or(0, |ber| ber.len()) + 3 + 10);
        // The PDU's own fields, `sysUpTime.0`, the name `snmpTrapOID.0`, and the code.
        let fixed = 20 + 19 + 12 + 5;
        let others = [&severity, &event_type, &source, &id]
            .into_iter()
            .chain(&extras);
        let taken = envelope + fixed + names + others.map(String::len).sum::<usize>();
        let text = short(notice.text(), MAX_DATAGRAM_BYTES.saturating_sub(taken));
        let values = [severity, event_type, source, text].map(|text| Value::from(text.as_str()));
        let values = values
            .into_iter()
            .chain([Value::Gauge32(notice.code()), Value::from(id.as_str())])
            .chain(extras.iter().map(|text| Value::from(text.as_str())));
        (1..)
            .zip(values)
            .map(|(object, value)| VarBind::new(self.root.child(1).child(object).child(0), value))
            .collect()
    }
}

impl Transport for SnmpTransport {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        let destination = attempt.destination();
        let targets = self.targets.get();
        let target = targets.get(destination)?;
        let bindings = self.bindings(attempt.notice(), target.envelope);
        let event = self.root.child(0).child(1);
        // The count of hundredths wraps, as `sysUpTime` does.
        let uptime = (self.started.elapsed().as_millis() / 10) as u32;
        // An inform uses the receiver's engine, not ours.
        let guard = if target.is_v3 && !target.is_inform {
            Some(self.engine.acquire().await?)
        } else {
            None
        };
        let send = async {
            let client = self
                .client(destination, &target, targets, guard.as_ref())
                .await?;
            if target.is_inform {
                client.send_inform(&event, uptime, bindings).await?;
                return Ok::<_, csf_core::Cause>("the inform was confirmed");
            }
            client.send_trap(&event, uptime, bindings).await?;
            tokio::time::sleep(TRAP_PAUSE).await;
            Ok("the trap was sent; no receiver confirms a trap")
        };
        send.await.map(String::from).map_err(|error| {
            lock(&self.clients).remove(destination);
            let hint = if target.is_inform {
                "; a wrong community, user or password looks the same"
            } else {
                ""
            };
            Failure::unreachable(format_args!(
                "SNMP receiver {}: {}{hint}",
                target.address,
                describe(error.as_ref())
            ))
        })
    }

    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        Ok(vec![self.targets.get().get(destination)?.address])
    }

    /// UDP has no connection to try, so the probe only looks the host up.
    async fn probe(&self, destination: &str) -> Result<(), Failure> {
        let address = self.targets.get().get(destination)?.address;
        let found = tokio::net::lookup_host(address.as_str()).await.map(drop);
        found
            .map_err(|error| Failure::unreachable(format_args!("SNMP receiver {address}: {error}")))
    }

    fn concurrency(&self) -> usize {
        2
    }

    /// An attempt can take a lookup, the discovery of a v3 engine and its clock, and the inform.
    fn timeout(&self) -> Duration {
        self.timeout * (1 + 3 * (1 + RETRANSMISSIONS))
    }
}
