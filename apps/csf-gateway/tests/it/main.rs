//! The gateway as a library, against real peers and the tools whose work it repeats.

#![allow(clippy::unwrap_used, clippy::panic, reason = "tests")]

mod plugins;
mod profiles;
mod queues;
mod targets;
mod xml;

use csf_core::{Settings, describe};
use csf_gateway::{Gateway, GatewayError, Hook};
use csf_testkit::programs::command;
use std::path::PathBuf;

/// A folder with a space in its name, which a URL would have to escape.
struct Folder {
    settings: Settings,
    _scratch: tempfile::TempDir,
}

impl Folder {
    fn new(settings: &str) -> Self {
        let scratch = csf_testkit::scratch();
        let settings = Settings::from_toml(settings, scratch.path().join("our site")).unwrap();
        Self {
            settings,
            _scratch: scratch,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.settings.folder().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap())
            .and_then(|()| std::fs::write(self.path(name), content))
            .unwrap();
    }

    /// Writes the profiles, each on a line of its own from line 2, and gives a new gateway.
    fn services(&self, services: &[String]) -> Gateway {
        self.write(
            "services.xml",
            format!("<Services>\n{}\n</Services>", services.join("\n")),
        );
        Gateway::new(&self.settings)
    }

    /// What one plugin makes of a payload, or why it does not.
    async fn apply(
        &self,
        plugin: &str,
        params: &[(&str, &str)],
        method: &str,
        payload: impl AsRef<[u8]>,
    ) -> Result<Vec<u8>, String> {
        let _ = std::fs::remove_dir_all(self.path("data"));
        let gateway = self.services(&[service(
            "one",
            "SEND",
            "queue:A",
            &util(plugin, params, "PreSend", method),
        )]);
        gateway
            .apply("one", Hook::PreSend, payload.as_ref())
            .await
            .map_err(|error| describe(&error))
    }

    /// The output of an outside tool, or its complaint.
    fn tool(&self, line: &str, input: impl AsRef<[u8]>) -> Result<Vec<u8>, String> {
        let (program, arguments) = line.split_once(' ').unwrap();
        let done = csf_testkit::output(
            command(program)
                .args(arguments.split(' '))
                .current_dir(self.path("")),
            input.as_ref(),
        );
        if done.status.success() {
            Ok(done.stdout)
        } else {
            Err(String::from_utf8_lossy(&done.stderr).into())
        }
    }
}

fn service(name: &str, kind: &str, target: &str, more: &str) -> String {
    format!(
        "<Service><Name>{name}</Name><Type>{kind}</Type><Target>{target}</Target>{more}</Service>"
    )
}

fn params(params: &[(&str, &str)]) -> String {
    params
        .iter()
        .map(|(name, value)| format!("<Param name='{name}'>{value}</Param>"))
        .collect()
}

fn util(name: &str, own: &[(&str, &str)], hook: &str, method: &str) -> String {
    format!(
        "<Plugin><Util><UtilName>{name}</UtilName>{}<{hook}><Method>{method}</Method></{hook}></Util></Plugin>",
        params(own)
    )
}

#[track_caller]
fn refused<T: std::fmt::Debug>(outcome: Result<T, String>, words: &str) -> String {
    let error = outcome.unwrap_err();
    assert!(error.contains(words), "expected {words:?} in {error:?}");
    error
}

#[track_caller]
fn fails<T: std::fmt::Debug>(outcome: Result<T, GatewayError>, words: &str) -> String {
    refused(outcome.map_err(|error| describe(&error)), words)
}
