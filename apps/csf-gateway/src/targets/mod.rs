//! Where a service's payloads go, or come from.

pub(crate) mod command;
mod http;
mod mail;
mod queue;
mod tcp;

pub(crate) use queue::{COMPLETION_CODE, Receivers};

use crate::call::Call;
use crate::files::Files;
use crate::handler::Handler;
use crate::profile::{Profile, Type};
use crate::service::GatewayContext;
use crate::{Completion, Request};
use csf_clients::internal::SendErrorKind;
use csf_core::{Cause, ErrorKind, Fault};
use csf_queue::QueueError;
use mail::PayloadMail;

const KINDS: &str = "queue:NAME, topic:NAME, an http, https, tcp or tls URL, smtp:ADDRESS, handler:NAME or command:PROGRAM";

pub(crate) struct Failure(pub(crate) ErrorKind, pub(crate) Cause);

impl Failure {
    pub(crate) fn late(call: &Call) -> Self {
        Self::unavailable(format!("it has not finished within {:?}", call.timeout()))
    }

    fn unavailable(cause: impl Into<Cause>) -> Self {
        Self(ErrorKind::Unavailable, cause.into())
    }

    fn too_large(limit: usize) -> Self {
        Self(
            ErrorKind::InvalidInput,
            format!(
                "what it gives is larger than the limit of {} MiB; see gateway.max_payload_mib",
                limit >> 20
            )
            .into(),
        )
    }

    pub(crate) fn unless_success(completion: &Completion) -> Result<(), Self> {
        if completion.code() == 0 {
            Ok(())
        } else {
            Err(Self(ErrorKind::Refused, completion.to_string().into()))
        }
    }
}

impl From<QueueError> for Failure {
    fn from(error: QueueError) -> Self {
        Self(error.kind(), error.into())
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::unavailable(error)
    }
}

pub(crate) struct Target {
    /// Without what may be secret.
    shown: String,
    way: Way,
}

enum Way {
    Queue(queue::Queue),
    Direct(Direct),
}

/// A target that answers each call itself.
enum Direct {
    Http(http::Http),
    Tcp(tcp::Tcp),
    Mail(Box<PayloadMail>),
    Handler(String),
    Command(command::Command),
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.shown)
    }
}

impl Target {
    pub(crate) fn new(
        profile: &Profile,
        files: &Files,
        context: &GatewayContext,
    ) -> Result<Self, Cause> {
        let (text, params) = (profile.target.1.as_str(), &profile.params);
        let (scheme, rest) = text
            .split_once(':')
            .map_or((String::new(), text), |(scheme, rest)| {
                (scheme.to_ascii_lowercase(), rest.trim())
            });
        if scheme != "command" && !profile.arguments.is_empty() {
            return Err("only a command takes <Arg>".into());
        }
        let direct = match scheme.as_str() {
            "" | "queue" | "topic" => {
                let shown = context.messaging.destination(text)?.to_string();
                return Ok(Self {
                    way: Way::Queue(queue::Queue::new(&shown, params, &context.messaging)?),
                    shown,
                });
            }
            "http" | "https" => Direct::Http(http::Http::new(text, profile, files)?),
            "tcp" | "tls" => Direct::Tcp(tcp::Tcp::new(text, params, files)?),
            "smtp" | "mailto" if profile.kind != Type::Send => {
                return Err("mail can only be sent, so <Type> must be SEND".into());
            }
            "smtp" | "mailto" if rest.starts_with("//") => {
                return Err("write smtp:ADDRESS; the server is that of [smtp]".into());
            }
            "smtp" | "mailto" => {
                params.allow_only(&["from", "subject", "content_type"])?;
                let (subject, content_type) = (
                    params.get("subject").unwrap_or(&profile.name),
                    params.get("content_type"),
                );
                Direct::Mail(
                    PayloadMail::new(
                        &context.settings.smtp,
                        params.required("from")?,
                        rest,
                        subject,
                        content_type,
                    )?
                    .into(),
                )
            }
            "handler" => params
                .allow_only(&[])
                .map(|()| Direct::Handler(rest.to_lowercase()))?,
            "command" => Direct::Command(command::Command::new(rest, profile, &files.folder)?),
            _ => return Err(format!("expected {KINDS}").into()),
        };
        let shown = match &direct {
            Direct::Http(http) => http.origin(),
            Direct::Tcp(tcp) => format!("{scheme}://{}", tcp.address),
            _ => text.into(),
        };
        Ok(Self {
            shown,
            way: Way::Direct(direct),
        })
    }

    pub(crate) fn queue(&self) -> Option<&queue::Queue> {
        if let Way::Queue(queue) = &self.way {
            Some(queue)
        } else {
            None
        }
    }

    pub(crate) async fn send(&self, call: &Call, payload: Vec<u8>) -> Result<(), Failure> {
        match &self.way {
            Way::Queue(queue) => Ok(queue.send(payload).await?),
            Way::Direct(direct) => {
                Failure::unless_success(&Box::pin(direct.exchange(call, payload)).await?)
            }
        }
    }

    pub(crate) async fn request(
        &self,
        call: &Call,
        payload: Vec<u8>,
    ) -> Result<Completion, Failure> {
        match &self.way {
            Way::Queue(queue) => Ok(queue.request(payload, call.timeout()).await?),
            Way::Direct(direct) => direct.exchange(call, payload).await,
        }
    }

    /// What a target that is no queue has for us, unless that is nothing.
    pub(crate) async fn fetch(&self, call: &Call) -> Result<Option<Vec<u8>>, Failure> {
        let completion = self.request(call, Vec::new()).await?;
        Failure::unless_success(&completion)
            .map(|()| Some(completion.reply).filter(|payload| !payload.is_empty()))
    }
}

impl Direct {
    /// The profile's type says whether the payload is sent, and whether an answer is read.
    async fn exchange(&self, call: &Call, payload: Vec<u8>) -> Result<Completion, Failure> {
        let (context, profile) = (&call.shared.cache.context, &call.service.profile);
        let limit = usize::from(context.settings.gateway.max_payload_mib) << 20;
        let deadline = tokio::time::Instant::now() + call.timeout();
        let exchange = async {
            match self {
                Self::Http(http) => http.exchange(profile.kind, payload, limit).await,
                Self::Tcp(tcp) => tcp.exchange(profile.kind, &payload, limit, deadline).await,
                Self::Command(command) => command.exchange(&payload, limit).await,
                Self::Handler(name) => {
                    handle(
                        context.handlers.get(name),
                        Request {
                            service: profile.name.clone(),
                            payload,
                        },
                    )
                    .await
                }
                Self::Mail(mail) => mail
                    .send(payload)
                    .await
                    .map(|()| Completion::new(0))
                    .map_err(|failure| {
                        Failure(
                            if failure.kind() == SendErrorKind::Permanent {
                                ErrorKind::Refused
                            } else {
                                ErrorKind::Unavailable
                            },
                            failure.into(),
                        )
                    }),
            }
        };
        tokio::time::timeout_at(deadline, exchange)
            .await
            .unwrap_or_else(|_| Err(Failure::late(call)))
    }
}

/// That there is none is no flaw of the profile: another program may have it.
async fn handle(handler: Option<&Handler>, request: Request) -> Result<Completion, Failure> {
    let handler = handler.ok_or_else(|| {
        Failure(
            ErrorKind::Configuration,
            "this program has no such handler".into(),
        )
    })?;
    handler(request)
        .await
        .map_err(|cause| Failure(ErrorKind::Refused, cause))
}
