//! Managing streams.
//!
//! Requests are plain JSON, so that an update keeps whatever a newer server or its operator has
//! added to a stream.

use super::{Nats, WINDOW, connect, incoming};
use crate::{Backlog, Limits, QueueError, Queued, address};
use async_nats::jetstream::stream::{RawMessageErrorKind, Stream};
use csf_core::Timestamp;
use csf_core::internal::lock;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::Instant;

pub(super) const STREAM_NOT_FOUND: u64 = 10059;
pub(super) const STREAM_NAME_IN_USE: u64 = 10058;

/// An operator may change a stream at any time. On an old server, a harmless-looking limit then
/// evicts messages.
const STREAM_CHECK: Duration = Duration::from_secs(30);
const STREAM_CHECK_ON_OLD_SERVER: Duration = Duration::from_secs(1);

/// The last is the answer of an account with `max_bytes_required`, whose streams an operator must
/// make.
const MISCONFIGURED: [&str; 4] = ["not enabled", "not supported", "overlap", "max bytes set"];

const STORE_IS_FULL: &str =
    "all queues share the server's max_file_store and the account's storage";

/// The server's limits and a full disk share error codes with other failures, so the words decide.
pub(super) fn means_full(description: &str) -> bool {
    let phrases = [
        "maximum messages",
        "maximum bytes",
        "insufficient",
        "resource limits",
        "no space",
    ];
    phrases.iter().any(|phrase| description.contains(phrase))
}

pub(super) fn full(queue: &str, mut reason: String) -> QueueError {
    if reason.contains("insufficient") || reason.contains("resource limits") {
        reason = format!("{reason}; {STORE_IS_FULL}");
    }
    QueueError::Full {
        queue: queue.into(),
        reason,
    }
}

/// Whether room in any stream would help, and not only in this one.
pub(super) fn is_store_full(error: &QueueError) -> bool {
    matches!(error, QueueError::Full { reason, .. } if reason.ends_with(STORE_IS_FULL))
}

fn retention(queue: &str) -> &'static str {
    if address::fans_out(queue) {
        "interest"
    } else {
        "workqueue"
    }
}

pub(super) fn error_code(answer: &Value) -> Option<u64> {
    answer
        .get("error")
        .map(|error| error["err_code"].as_u64().unwrap_or(0))
}

impl Nats {
    /// The server's answer, which may be an error.
    pub(super) async fn ask(&self, request: String, body: Value) -> Result<Value, QueueError> {
        let context = self.context().await?;
        // A request that takes no body refuses any, and `null` would be one.
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let answer = self
            .within(
                context
                    .client()
                    .request(format!("$JS.API.{request}"), body.into()),
            )
            .await?;
        serde_json::from_slice(&answer.payload).map_err(|error| self.unavailable(error))
    }

    pub(super) fn accepted(&self, queue: &str, answer: Value) -> Result<Value, QueueError> {
        let Some(error) = answer.get("error") else {
            return Ok(answer);
        };
        let reason = error["description"].as_str().unwrap_or_default().to_owned();
        Err(match error["code"].as_u64() {
            _ if means_full(&reason) => full(queue, reason),
            _ if MISCONFIGURED.iter().any(|phrase| reason.contains(phrase)) => {
                QueueError::misconfigured(&self.url, reason)
            }
            _ => self.unavailable(reason),
        })
    }

    /// `None` if the queue has no stream.
    pub(super) async fn ask_stream(
        &self,
        action: &str,
        queue: &str,
        body: Value,
    ) -> Result<Option<Value>, QueueError> {
        let answer = self
            .ask(format!("STREAM.{action}.{}", self.stream(queue)), body)
            .await?;
        if error_code(&answer) == Some(STREAM_NOT_FOUND) {
            Ok(None)
        } else {
            self.accepted(queue, answer).map(Some)
        }
    }

    async fn evicts_at_max_bytes(&self) -> Result<bool, QueueError> {
        Ok(connect::evicts_at_max_bytes(
            &self.context().await?.client().server_info().version,
        ))
    }

    pub(super) async fn is_recently_checked(&self, queue: &str) -> Result<bool, QueueError> {
        let Some(age) = lock(&self.streams).get(queue).map(Instant::elapsed) else {
            return Ok(false);
        };
        Ok(age < STREAM_CHECK_ON_OLD_SERVER
            || (age < STREAM_CHECK && !self.evicts_at_max_bytes().await?))
    }

    pub(super) async fn ensure_stream(&self, queue: &str) -> Result<(), QueueError> {
        if self.is_recently_checked(queue).await? {
            return Ok(());
        }
        match self.ask_stream("INFO", queue, json!({})).await? {
            Some(mut info) => self.adopt(queue, info["config"].take()).await?,
            None => self.create(queue).await.map_err(|error| match error {
                QueueError::Unavailable { source, .. } => QueueError::NoStream {
                    queue: queue.into(),
                    source,
                },
                other => other,
            })?,
        }
        lock(&self.streams).insert(queue.into(), Instant::now());
        Ok(())
    }

    /// Limited by count, since before 2.10.5 a limit on bytes evicts even under `discard: new`.
    async fn create(&self, queue: &str) -> Result<(), QueueError> {
        let config = json!({
            "name": self.stream(queue),
            "subjects": [self.subject(queue)],
            "retention": retention(queue),
            "discard": "new",
            "storage": "file",
            "max_msgs": self.settings.max_messages,
            "num_replicas": self.settings.replicas,
        });
        let answer = self
            .ask(format!("STREAM.CREATE.{}", self.stream(queue)), config)
            .await?;
        if error_code(&answer) == Some(STREAM_NAME_IN_USE) {
            Ok(())
        } else {
            self.accepted(queue, answer).map(drop)
        }
    }

    /// Refuses a stream that an operator has made, or changed, so that it would drop messages.
    async fn adopt(&self, queue: &str, config: Value) -> Result<(), QueueError> {
        let is_limited = |setting: &str, below: u64| {
            config[setting]
                .as_u64()
                .is_some_and(|limit| (1..below).contains(&limit))
        };
        let checks = [
            (
                "retention",
                config["retention"] == retention(queue),
                retention(queue),
            ),
            ("discard", config["discard"] == "new", "new"),
            ("storage", config["storage"] == "file", "file"),
            ("max_age", config["max_age"] == 0, "0"),
            (
                "max_msgs_per_subject",
                !is_limited("max_msgs_per_subject", u64::MAX)
                    || config["discard_new_per_subject"] == true,
                "-1",
            ),
            ("max_msg_size", !is_limited("max_msg_size", 1 << 20), "-1"),
            ("no_ack", config["no_ack"] != true, "false"),
            ("persist_mode", config["persist_mode"] != "async", "default"),
        ];
        self.require(&format!("stream {}", self.stream(queue)), &config, &checks)?;
        self.raise_limits(queue, config).await
    }

    /// Each check is a setting, whether it is safe, and what it must be.
    pub(super) fn require(
        &self,
        what: &str,
        config: &Value,
        checks: &[(&str, bool, &str)],
    ) -> Result<(), QueueError> {
        let Some((setting, _, wanted)) = checks.iter().find(|(_, is_safe, _)| !is_safe) else {
            return Ok(());
        };
        let problem = format!(
            "{what} has {setting} {}, which can lose messages; it must be {wanted}",
            config[setting]
        );
        Err(QueueError::misconfigured(&self.url, problem))
    }

    /// Limits are only ever raised, since lowering one evicts.
    pub(super) async fn raise_limits(
        &self,
        queue: &str,
        mut config: Value,
    ) -> Result<(), QueueError> {
        let mut is_raised = false;
        for (setting, wanted) in [
            ("max_msgs", self.settings.max_messages),
            ("num_replicas", self.settings.replicas.into()),
        ] {
            if config[setting]
                .as_u64()
                .is_some_and(|found| found < wanted.into())
            {
                (config[setting], is_raised) = (wanted.into(), true);
            }
        }
        let max_bytes = config["max_bytes"].as_u64().filter(|limit| *limit > 0);
        if max_bytes.is_some() && self.evicts_at_max_bytes().await? {
            tracing::warn!(
                "removing max_bytes from stream {}, since a NATS server before 2.10.5 evicts messages at that limit",
                self.stream(queue)
            );
            config["max_bytes"] = (-1).into();
            is_raised = true;
        }
        if is_raised {
            self.ask_stream("UPDATE", queue, config).await.map(drop)
        } else {
            Ok(())
        }
    }

    pub(super) async fn state(&self, queue: &str) -> Result<Backlog, QueueError> {
        let info = self
            .ask_stream("INFO", queue, json!({}))
            .await?
            .unwrap_or_default();
        // A replica answers when there is no leader, and may be behind.
        if info["cluster"].is_object()
            && info["config"]["num_replicas"] != 1
            && !info["cluster"]["leader"].is_string()
        {
            return Err(self.unavailable(format!("stream {} has no leader", self.stream(queue))));
        }
        let depth = info["state"]["messages"].as_u64().unwrap_or(0);
        let oldest = info["state"]["first_ts"]
            .as_str()
            .filter(|_| depth > 0)
            .and_then(|time| time.parse().ok());
        Ok(Backlog {
            depth,
            bytes: info["state"]["bytes"].as_u64().unwrap_or(0),
            oldest,
        })
    }

    /// The names under `field` of all pages of an answer.
    pub(super) async fn listed(
        &self,
        request: &str,
        field: &str,
    ) -> Result<Vec<String>, QueueError> {
        let mut names = Vec::new();
        loop {
            let page = self.accepted(
                "",
                self.ask(request.into(), json!({"offset": names.len()}))
                    .await?,
            )?;
            let before = names.len();
            names.extend(
                page[field]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter_map(Value::as_str)
                    .map(String::from),
            );
            if names.len() == before || page["total"].as_u64() <= Some(names.len() as u64) {
                return Ok(names);
            }
        }
    }

    pub(super) async fn list_queues(&self) -> Result<Vec<String>, QueueError> {
        let (streams, prefix) = (
            self.listed("STREAM.NAMES", "streams").await?,
            self.stream(""),
        );
        Ok(streams
            .iter()
            .filter_map(|name| Some(name.strip_prefix(&prefix)?.replace('~', ".")))
            .collect())
    }

    /// `None` if it is empty. Server 2.9 crashes when it is asked for a message of a stream that it
    /// is still making.
    pub(super) async fn readable(&self, queue: &str) -> Result<Option<Stream<()>>, QueueError> {
        if self.state(queue).await?.depth == 0 {
            return Ok(None);
        }
        self.within(self.context().await?.get_stream_no_info(self.stream(queue)))
            .await
            .map(Some)
    }

    pub(super) async fn read_after(
        &self,
        queue: &str,
        after: u64,
        limits: Limits,
    ) -> Result<Vec<Queued>, QueueError> {
        let Some(stream) = self.readable(queue).await? else {
            return Ok(Vec::new());
        };
        let (mut found, mut bytes) = (Vec::<Queued>::new(), 0);
        while found.len() < limits.messages {
            let next = found
                .last()
                .map_or(after, Queued::sequence)
                .saturating_add(1);
            let stored = self.within(async {
                match stream
                    .get_first_raw_message_by_subject(self.subject(queue), next)
                    .await
                {
                    Err(error) => match error.kind() {
                        RawMessageErrorKind::NoMessageFound => Ok(None),
                        RawMessageErrorKind::JetStream(answer)
                            if answer.error_code().0 == STREAM_NOT_FOUND =>
                        {
                            Ok(None)
                        }
                        _ => Err(error),
                    },
                    stored => stored.map(Some),
                }
            });
            let Some(stored) = stored.await? else { break };
            bytes += stored.payload.len();
            if bytes > limits.bytes && !found.is_empty() {
                break;
            }
            let time = Timestamp::from(std::time::SystemTime::from(stored.time));
            found.push(Queued {
                sequence: stored.sequence,
                time,
                message: incoming(Some(&stored.headers), stored.payload),
            });
        }
        Ok(found)
    }

    pub(super) async fn delete(&self, queue: &str, sequences: &[u64]) -> Result<(), QueueError> {
        let delete = async |sequence: &u64| {
            let request = format!("STREAM.MSG.DELETE.{}", self.stream(queue));
            let answer = self
                .ask(request, json!({"seq": sequence, "no_erase": true}))
                .await?;
            let reason = answer["error"]["description"].as_str().unwrap_or_default();
            let is_gone = ["not found", "no message found", "EOF"]
                .iter()
                .any(|phrase| reason.contains(phrase));
            if is_gone {
                Ok(())
            } else {
                self.accepted(queue, answer).map(drop)
            }
        };
        for window in sequences.chunks(WINDOW) {
            futures_util::future::try_join_all(window.iter().map(delete)).await?;
        }
        Ok(())
    }

    pub(super) async fn delete_all(&self, queue: &str) -> Result<u64, QueueError> {
        let answer = self.ask_stream("PURGE", queue, json!({})).await?;
        Ok(answer
            .and_then(|answer| answer["purged"].as_u64())
            .unwrap_or(0))
    }
}
