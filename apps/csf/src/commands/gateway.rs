use super::payload::{Payload, print};
use super::{Call, Exit, check, exit};
use csf_gateway::{Completion, Gateway, Hook, ListenOptions, Request};
use serde_json::json;
use std::ffi::OsString;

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
        #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
        concurrency: u8,
        /// It gets the payload as its input; its output is the reply, and its exit status the
        /// completion code
        #[arg(last = true)]
        command: Vec<OsString>,
    },
    /// Run the plugins of one hook, and print the result; it sends nothing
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
    let settings = crate::process::settings(call.config.as_deref())?;
    let gateway = Gateway::new(&settings);
    let exit = run_with(
        call,
        &gateway,
        usize::from(settings.gateway.max_payload_mib) << 20,
        command,
    )
    .await;
    gateway.close().await;
    exit
}

async fn run_with(call: &Call, gateway: &Gateway, limit: usize, command: Command) -> Exit {
    match command {
        Command::Send { service, payload } => {
            gateway.send(&service, payload.read(limit)?).await?;
            call.done(&json!({"service": service, "outcome": "sent"}), [])
        }
        Command::Receive { service } => {
            let Some(received) = gateway.receive(&service).await? else {
                anyhow::bail!("no message has come in time")
            };
            print(call.output, json!({}), received.payload())?;
            received.ack().await?;
            exit(true)
        }
        Command::Request { service, payload } => {
            let completion = gateway.request(&service, payload.read(limit)?).await?;
            print(
                call.output,
                json!({"code": completion.code()}),
                completion.reply().unwrap_or_default(),
            )?;
            anyhow::ensure!(completion.code() == 0, "{completion}");
            exit(true)
        }
        Command::Apply {
            service,
            hook,
            payload,
        } => {
            print(
                call.output,
                json!({}),
                &gateway.apply(&service, hook, payload.read(limit)?).await?,
            )?;
            exit(true)
        }
        Command::Check => check::show(call, gateway.check().await),
        Command::Serve {
            service,
            concurrency,
            command,
        } => {
            let (stop, output, mut options) = (
                crate::process::stop_signal()?,
                call.output,
                ListenOptions::default(),
            );
            options.concurrency = concurrency.into();
            // A fault of our own would otherwise make a dead letter of every message.
            let (faults, mut first_fault) = tokio::sync::mpsc::channel(1);
            let handle = move |Request { payload, .. }| {
                let faults = faults.clone();
                let command = command
                    .split_first()
                    .map(|(program, arguments)| (program.clone(), arguments.to_vec()));
                async move {
                    let Some((program, arguments)) = command else {
                        print(
                            output,
                            json!({}),
                            &[&payload[..], if output.json { b"" } else { b"\n" }].concat(),
                        )
                        .inspect_err(|error| {
                            drop(faults.try_send(format!("cannot print: {error}")))
                        })?;
                        return Ok(Completion::new(0));
                    };
                    csf_gateway::internal::run_command(program, arguments, &payload, limit)
                        .await
                        .map_err(|(kind, cause)| {
                            if kind == csf_core::ErrorKind::Configuration {
                                drop(faults.try_send(cause.to_string()));
                            }
                            cause
                        })
                }
            };
            let listener = gateway.serve(&service, options, handle).await?;
            crate::output::note(&format!("serving {service}"));
            let fault = tokio::select! { _ = stop => None, fault = first_fault.recv() => fault };
            listener.close().await;
            fault.map_or_else(|| exit(true), |fault| Err(anyhow::anyhow!(fault)))
        }
    }
}
