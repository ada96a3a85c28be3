//! A target is where a service's payloads go, or where they come from.

pub(crate) mod command;
mod csrf;
mod failure;
mod framing;
mod hl7;
mod http;
mod limits;
mod mail;
mod queue;
mod soap;
mod tcp;

pub(crate) use failure::{Failure, require_success};
pub(crate) use queue::{COMPLETION_CODE_HEADER, Queue, Receivers};
pub(crate) use tcp::{Acknowledgement, Frames};

use crate::context::GatewayContext;
use crate::files::Files;
use crate::profile::{Profile, ServiceType};
use crate::{Completion, Request};
use command::Command;
use csf_core::{Cause, ErrorKind};
use http::Http;
use limits::Limits;
use mail::PayloadMail;
use tcp::Tcp;

const UNKNOWN_SCHEME: &str = "expected queue:NAME, topic:NAME, an http, https, tcp or tls URL, \
    smtp:ADDRESS, handler:NAME or command:PROGRAM";

pub(crate) struct Target {
    /// The name for logs and errors. It leaves out the parts of a URL that may be secret.
    display_name: String,
    kind: TargetKind,
}

enum TargetKind {
    Queue(Queue),
    Direct(DirectTarget),
}

/// A target that answers each call itself, with no queue in between.
enum DirectTarget {
    Http(Box<Http>),
    Tcp(Tcp),
    Mail(Box<PayloadMail>),
    /// The name of a handler, in lower case.
    Handler(String),
    Command(Command),
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.display_name)
    }
}

impl Target {
    /// Creates the target of a profile, without connecting to it.
    pub(crate) fn new(
        profile: &Profile,
        files: &Files,
        context: &GatewayContext,
    ) -> Result<Self, Cause> {
        let text = profile.target.as_str();
        let (scheme, address) = match text.split_once(':') {
            Some((scheme, address)) => (scheme.to_ascii_lowercase(), address.trim()),
            None => (String::new(), text),
        };
        if scheme != "command" && !profile.arguments.is_empty() {
            return Err("only a command takes <Arg>".into());
        }
        let direct = match scheme.as_str() {
            "" | "queue" | "topic" => {
                let destination = context.messaging.destination(text)?.to_string();
                let queue = Queue::new(&destination, &profile.params, &context.messaging)?;
                return Ok(Self {
                    display_name: destination,
                    kind: TargetKind::Queue(queue),
                });
            }
            "http" | "https" => DirectTarget::Http(Box::new(Http::new(text, profile, files)?)),
            "tcp" | "tls" => DirectTarget::Tcp(Tcp::new(text, &profile.params, files)?),
            "smtp" | "mailto" => {
                let mail = PayloadMail::new(address, profile, &context.settings)?;
                DirectTarget::Mail(Box::new(mail))
            }
            "handler" => {
                profile.params.allow_only(&[])?;
                DirectTarget::Handler(address.to_lowercase())
            }
            "command" => DirectTarget::Command(Command::new(address, profile, &files.folder)?),
            _ => return Err(UNKNOWN_SCHEME.into()),
        };
        let display_name = match &direct {
            DirectTarget::Http(http) => http.origin(),
            DirectTarget::Tcp(tcp) => format!("{scheme}://{}", tcp.address),
            _ => text.into(),
        };
        Ok(Self {
            display_name,
            kind: TargetKind::Direct(direct),
        })
    }

    /// Returns the queue or topic, if the target is one.
    pub(crate) fn queue(&self) -> Option<&Queue> {
        match &self.kind {
            TargetKind::Queue(queue) => Some(queue),
            TargetKind::Direct(_) => None,
        }
    }

    pub(crate) async fn send(
        &self,
        context: &GatewayContext,
        profile: &Profile,
        payload: Vec<u8>,
    ) -> Result<(), Failure> {
        match &self.kind {
            TargetKind::Queue(queue) => Ok(queue.send(payload).await?),
            TargetKind::Direct(direct) => {
                // Boxing this large future keeps the future of a send to a queue small.
                let completion = Box::pin(direct.exchange(context, profile, payload)).await?;
                require_success(&completion)
            }
        }
    }

    pub(crate) async fn request(
        &self,
        context: &GatewayContext,
        profile: &Profile,
        payload: Vec<u8>,
    ) -> Result<Completion, Failure> {
        match &self.kind {
            TargetKind::Queue(queue) => Ok(queue.request(payload, profile.call_timeout()).await?),
            TargetKind::Direct(direct) => direct.exchange(context, profile, payload).await,
        }
    }

    /// Returns true if one call may receive several payloads.
    pub(crate) fn is_stream(&self) -> bool {
        matches!(self.kind, TargetKind::Direct(DirectTarget::Tcp(_)))
    }

    /// Asks a target that is not a queue for payloads. An empty payload counts as none.
    pub(crate) async fn fetch(
        &self,
        context: &GatewayContext,
        profile: &Profile,
    ) -> Result<Frames, Failure> {
        if let TargetKind::Direct(DirectTarget::Tcp(tcp)) = &self.kind {
            return tcp
                .receive(Limits::starting_now(&context.settings, profile))
                .await;
        }
        let completion = self.request(context, profile, Vec::new()).await?;
        require_success(&completion)?;
        let payload = Some(completion.reply).filter(|reply| !reply.is_empty());
        Ok(Frames {
            payloads: payload.into_iter().collect(),
            ..Frames::default()
        })
    }

    /// Ends the connections that the target keeps between calls.
    pub(crate) async fn close(&self) {
        if let TargetKind::Direct(DirectTarget::Mail(mail)) = &self.kind {
            mail.close().await;
        }
    }
}

impl DirectTarget {
    /// Makes one exchange within the profile's time limit. The service's type decides whether the
    /// payload is sent, and whether a reply is read.
    async fn exchange(
        &self,
        context: &GatewayContext,
        profile: &Profile,
        payload: Vec<u8>,
    ) -> Result<Completion, Failure> {
        let service_type = profile.service_type;
        let limits = Limits::starting_now(&context.settings, profile);
        match self {
            Self::Http(http) => {
                limits
                    .enforce(http.exchange(service_type, payload, limits.max_bytes))
                    .await
            }
            Self::Tcp(tcp) if service_type == ServiceType::Send => {
                tcp.send(&payload, limits).await?;
                Ok(Completion::new(0))
            }
            Self::Tcp(tcp) => tcp.request(&payload, limits).await,
            Self::Command(command) => {
                limits
                    .enforce(command.exchange(&payload, limits.max_bytes))
                    .await
            }
            Self::Handler(name) => {
                let service = profile.name.clone();
                limits
                    .enforce(call_handler(context, name, Request { service, payload }))
                    .await
            }
            Self::Mail(mail) => {
                limits
                    .enforce(async { Ok(mail.send(payload).await?) })
                    .await?;
                Ok(Completion::new(0))
            }
        }
    }
}

/// A missing handler fails only the call. It is not an error in the profile, because another
/// program that reads the same file may have the handler.
async fn call_handler(
    context: &GatewayContext,
    name: &str,
    request: Request,
) -> Result<Completion, Failure> {
    let Some(handler) = context.handlers.get(name) else {
        let problem = "this program has no such handler";
        return Err(Failure::new(ErrorKind::Configuration, problem));
    };
    handler(request).await.map_err(Failure::refused)
}
