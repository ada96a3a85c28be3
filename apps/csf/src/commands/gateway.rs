//! `csf gateway`: calls or serves the services that the gateway's profiles describe.

use super::payload::{Payload, print_payload};
use super::{Call, Exit, check, exit};
use crate::output::{Output, note};
use anyhow::Context;
use csf_core::{Cause, ErrorKind};
use csf_gateway::internal::run_command;
use csf_gateway::{Completion, Gateway, Hook, ListenOptions, Request};
use serde_json::json;
use std::ffi::OsString;
use tokio::sync::mpsc;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send a payload to a service of type SEND
    Send {
        service: String,
        #[command(flatten)]
        payload: Payload,
    },
    /// Print the next payload of a service of type RECV; exit 1 if none comes in time
    Receive { service: String },
    /// Send a payload to a service of type RPRQ and print its reply; exit 1 unless its completion
    /// code is 0
    Request {
        service: String,
        #[command(flatten)]
        payload: Payload,
    },
    /// Run a command for each message of a service until Ctrl-C, or else print each on a line
    Serve {
        service: String,
        /// How many to handle at once
        #[arg(
            long,
            value_name = "COUNT",
            default_value_t = 1,
            value_parser = clap::value_parser!(u8).range(1..)
        )]
        concurrency: u8,
        /// The command to run. It gets the payload as its input; its output is the reply, and its
        /// exit status the completion code
        #[arg(last = true)]
        command: Vec<OsString>,
    },
    /// Run the plugins of one hook, and print the result without sending it
    Apply {
        service: String,
        /// PreSend, PostSend, PreRcv or PostRcv
        #[arg(long)]
        hook: Hook,
        #[command(flatten)]
        payload: Payload,
    },
    /// Find what is wrong with the profiles
    Check,
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let settings = call.settings()?;
    let gateway = Gateway::new(&settings);
    let max_payload_bytes = usize::from(settings.gateway.max_payload_mib) << 20;
    let result = run_with(call, &gateway, max_payload_bytes, command).await;
    gateway.close().await;
    result
}

async fn run_with(
    call: &Call,
    gateway: &Gateway,
    max_payload_bytes: usize,
    command: Command,
) -> Exit {
    match command {
        Command::Send { service, payload } => {
            let payload = payload.read(max_payload_bytes)?;
            gateway.send(&service, payload).await?;
            call.done(&json!({"service": service, "outcome": "sent"}), [])
        }
        Command::Receive { service } => {
            let received = gateway.receive(&service).await?;
            let received = received.context("no message has come in time")?;
            print_payload(call.output, json!({}), received.payload())?;
            received.ack().await?;
            exit(true)
        }
        Command::Request { service, payload } => {
            let payload = payload.read(max_payload_bytes)?;
            let completion = gateway.request(&service, payload).await?;
            let reply = completion.reply().unwrap_or_default();
            print_payload(call.output, json!({"code": completion.code()}), reply)?;
            anyhow::ensure!(completion.code() == 0, "{completion}");
            exit(true)
        }
        Command::Apply {
            service,
            hook,
            payload,
        } => {
            let payload = payload.read(max_payload_bytes)?;
            let transformed = gateway.apply(&service, hook, payload).await?;
            print_payload(call.output, json!({}), &transformed)?;
            exit(true)
        }
        Command::Check => check::print_findings(call, gateway.check().await),
        Command::Serve {
            service,
            concurrency,
            command,
        } => {
            let stop = crate::process::stop_signal()?;
            let mut options = ListenOptions::default();
            options.concurrency = concurrency.into();
            let (error_sender, mut fatal_errors) = mpsc::channel(1);
            let handler = RequestHandler {
                command,
                output: call.output,
                max_payload_bytes,
                fatal_errors: error_sender,
            };
            let handle = move |request| handler.clone().handle(request);
            let listener = gateway.serve(&service, options, handle).await?;
            note(&format!("serving {service}"));

            let fatal_error = tokio::select! {
                () = stop => None,
                error = fatal_errors.recv() => error,
            };
            listener.close().await;
            match fatal_error {
                Some(error) => Err(anyhow::anyhow!(error)),
                None => exit(true),
            }
        }
    }
}

/// Handles the messages that `csf gateway serve` receives.
#[derive(Clone)]
struct RequestHandler {
    /// The program to run and its arguments. If this is empty, the payload is printed instead.
    command: Vec<OsString>,
    output: Output,
    max_payload_bytes: usize,
    /// Takes the errors that no message is to blame for, such as a mistyped program. They stop the
    /// server, which would otherwise turn every message into a dead letter.
    fatal_errors: mpsc::Sender<String>,
}

impl RequestHandler {
    async fn handle(self, request: Request) -> Result<Completion, Cause> {
        let Some((program, arguments)) = self.command.split_first() else {
            return self.print(&request.payload);
        };
        let result = run_command(
            program.clone(),
            arguments.to_vec(),
            &request.payload,
            self.max_payload_bytes,
        );
        match result.await {
            Ok(completion) => Ok(completion),
            Err(failure) => {
                if failure.kind == ErrorKind::Configuration {
                    self.stop_server(failure.cause.to_string());
                }
                Err(failure.cause)
            }
        }
    }

    fn print(&self, payload: &[u8]) -> Result<Completion, Cause> {
        let mut bytes = payload.to_vec();
        if !self.output.json {
            bytes.push(b'\n');
        }
        if let Err(error) = print_payload(self.output, json!({}), &bytes) {
            self.stop_server(format!("cannot print: {error}"));
            return Err(error.into());
        }
        Ok(Completion::new(0))
    }

    fn stop_server(&self, error: String) {
        // If the channel is full, an earlier error is stopping the server already.
        let _ = self.fatal_errors.try_send(error);
    }
}
