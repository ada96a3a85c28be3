//! Tests of the gateway as a library. They use real peers, and compare its results with those of
//! standard tools such as `gzip` and `xsltproc`.

#![allow(clippy::unwrap_used, clippy::panic, reason = "tests")]

mod peers;
mod plugins;
mod profiles;
mod queues;
mod targets;
mod xml;

use csf_core::{Settings, describe};
use csf_gateway::{Gateway, GatewayError, Hook};
use csf_testkit::programs::command;
use std::fmt::Debug;
use std::path::PathBuf;

/// A temporary folder for profiles. Its name has a space, which a URL would have to escape.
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
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    /// Writes `services.xml`, with one service on each line from line 2.
    fn write_services(&self, services: &[String]) {
        let xml = format!("<Services>\n{}\n</Services>", services.join("\n"));
        self.write("services.xml", xml);
    }

    /// Writes `services.xml`, and returns a new gateway.
    fn gateway(&self, services: &[String]) -> Gateway {
        self.write_services(services);
        Gateway::new(&self.settings)
    }

    /// Runs one plugin on a payload, and returns the result or the error message.
    async fn apply(
        &self,
        plugin: &str,
        params: &[(&str, &str)],
        method: &str,
        payload: impl AsRef<[u8]>,
    ) -> Result<Vec<u8>, String> {
        // The last good profile of an earlier call would hide an error in this one.
        let _ = std::fs::remove_dir_all(self.path("data"));
        let plugin = util(plugin, params, "PreSend", method);
        let gateway = self.gateway(&[service("one", "SEND", "queue:A", &plugin)]);
        let outcome = gateway.apply("one", Hook::PreSend, payload.as_ref()).await;
        outcome.map_err(|error| describe(&error))
    }

    /// Runs an external tool in this folder. Returns its output, or its error output if it fails.
    fn run_tool(&self, command_line: &str, input: impl AsRef<[u8]>) -> Result<Vec<u8>, String> {
        let (program, arguments) = command_line.split_once(' ').unwrap();
        let mut tool = command(program);
        tool.args(arguments.split(' ')).current_dir(self.path(""));
        let output = csf_testkit::output(&mut tool, input.as_ref());
        if output.status.success() {
            Ok(output.stdout)
        } else {
            Err(String::from_utf8_lossy(&output.stderr).into())
        }
    }
}

/// Returns a `Service` element. `extra` is XML for further children.
fn service(name: &str, service_type: &str, target: &str, extra: &str) -> String {
    format!(
        "<Service><Name>{name}</Name><Type>{service_type}</Type>\
         <Target>{target}</Target>{extra}</Service>"
    )
}

/// Returns a `Param` element for each name and value.
fn params(params: &[(&str, &str)]) -> String {
    params
        .iter()
        .map(|(name, value)| format!("<Param name='{name}'>{value}</Param>"))
        .collect()
}

/// Returns a `Plugin` element with one `Util`, which runs one method at one hook.
fn util(name: &str, plugin_params: &[(&str, &str)], hook: &str, method: &str) -> String {
    let params = params(plugin_params);
    format!(
        "<Plugin><Util><UtilName>{name}</UtilName>{params}\
         <{hook}><Method>{method}</Method></{hook}></Util></Plugin>"
    )
}

#[track_caller]
fn assert_contains(text: &str, expected: &str) {
    assert!(text.contains(expected), "expected {expected:?} in {text:?}");
}

/// Asserts that the outcome is an error message that contains `expected`, and returns the message.
#[track_caller]
fn assert_refused<T: Debug>(outcome: Result<T, String>, expected: &str) -> String {
    let error = outcome.unwrap_err();
    assert_contains(&error, expected);
    error
}

/// Does the same as [`assert_refused`] for the outcome of a call of the gateway.
#[track_caller]
fn assert_fails<T: Debug>(outcome: Result<T, GatewayError>, expected: &str) -> String {
    assert_refused(outcome.map_err(|error| describe(&error)), expected)
}
