//! A notifier that serves HTTP, and requests to it through `curl`.

use crate::programs::command;
use crate::{HttpMessage, Process, Site, free_port, run, wait_for};
use std::time::Instant;

/// A notifier that serves HTTP.
pub struct Served {
    pub port: u16,
    pub url: String,
    pub process: Process,
    /// Extra arguments for every call of `curl`.
    pub options: Vec<String>,
}

impl Site {
    /// Starts a notifier that serves HTTP on a free port, and waits until it listens.
    pub fn serve(&mut self) -> Served {
        let port = free_port();
        self.set(&format!("http.listen = '127.0.0.1:{port}'"));
        let mut process = self.notifier(&[]);
        wait_for("the notifier to listen", || {
            assert!(process.is_running(), "{}", process.log());
            process.log().contains("listening on")
        });
        let scheme = if process.log().contains("listening on https") {
            "https"
        } else {
            "http"
        };
        Served {
            port,
            url: format!("{scheme}://127.0.0.1:{port}"),
            process,
            options: Vec::new(),
        }
    }

    /// Creates a token with these scopes, and returns the header that carries it.
    pub fn bearer(&self, scopes: &str) -> String {
        let token = self.csf_json(&["token", "create", scopes, "--scope", scopes]);
        format!("Authorization: Bearer {}", token["token"].as_str().unwrap())
    }
}

impl Served {
    /// Makes a request. `input` is the standard input of `curl`, which the argument `@-` reads.
    pub fn curl(&self, path: &str, arguments: &[&str], input: &str) -> HttpMessage {
        let mut curl = command("curl");
        curl.args([
            "--disable",
            "--silent",
            "--show-error",
            "--include",
            "--noproxy",
            "*",
            "--header",
            "Expect:",
        ]);
        curl.args(&self.options);
        curl.args(arguments);
        curl.arg(format!("{}{path}", self.url));
        let response = run(&mut curl, input);
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        HttpMessage {
            head: format!("{head}\r\n"),
            body: body.into(),
            at: Instant::now(),
        }
    }

    pub fn get(&self, path: &str, header: &str) -> HttpMessage {
        self.curl(path, &["--header", header], "")
    }

    pub fn post(&self, path: &str, header: &str, body: impl ToString) -> HttpMessage {
        self.curl(
            path,
            &["--header", header, "--data-binary", "@-"],
            &body.to_string(),
        )
    }
}
