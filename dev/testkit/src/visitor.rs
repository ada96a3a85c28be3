//! A user of the web pages, simulated with `curl`.

use crate::{HttpMessage, Served, Site, wait_for};

/// The password of every user that [`Site::add_user`] creates.
pub const PASSWORD: &str = "correct horse";

/// A client that sends the same cookie with each request.
#[derive(Clone)]
pub struct Visitor<'a> {
    served: &'a Served,
    /// The header that carries the login.
    pub cookie: String,
}

impl Site {
    pub fn add_user(&self, name: &str, groups: &str) {
        self.csf_with(
            &["user", "add", name, "--group", groups, "--password-stdin"],
            PASSWORD,
        )
        .exits(0);
    }
}

impl Served {
    /// Returns a visitor who is not signed in.
    pub fn anonymous(&self) -> Visitor<'_> {
        Visitor {
            served: self,
            cookie: "Cookie: other=1".into(),
        }
    }

    #[track_caller]
    pub fn sign_in(&self, name: &str) -> Visitor<'_> {
        let form = [("username", name), ("password", PASSWORD)];
        let response = self.anonymous().post("/login", &form).assert_status(303);
        let set_cookie = response.header("set-cookie").unwrap();
        let cookie = set_cookie.split(';').next().unwrap();
        Visitor {
            served: self,
            cookie: format!("Cookie: {cookie}"),
        }
    }
}

impl Visitor<'_> {
    pub fn get(&self, path: &str) -> HttpMessage {
        self.served.get(path, &self.cookie)
    }

    /// Returns the HTML of a page, and asserts that the status is 200.
    #[track_caller]
    pub fn page(&self, path: &str) -> String {
        self.get(path).assert_status(200).text()
    }

    /// Waits until the page contains these words, and returns its HTML.
    #[track_caller]
    pub fn wait_for(&self, path: &str, words: &str) -> String {
        wait_for(words, || self.get(path).text().contains(words));
        self.page(path)
    }

    pub fn post(&self, path: &str, fields: &[(&str, &str)]) -> HttpMessage {
        self.post_with(path, &[], fields)
    }

    pub fn post_with(&self, path: &str, headers: &[&str], fields: &[(&str, &str)]) -> HttpMessage {
        let body: Vec<_> = fields
            .iter()
            .map(|(name, value)| format!("{name}={}", percent_encode(value)))
            .collect();
        let mut arguments = Vec::new();
        for &header in headers {
            arguments.extend(["--header", header]);
        }
        arguments.extend(["--header", &self.cookie]);
        arguments.extend(["--data-binary", "@-"]);
        self.served.curl(path, &arguments, &body.join("&"))
    }

    /// Posts a form whose field `file` has this content.
    pub fn upload(&self, path: &str, fields: &[(&str, &str)], content: &str) -> HttpMessage {
        let fields: Vec<_> = fields
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let mut arguments = Vec::new();
        for field in &fields {
            arguments.extend(["--form-string", field]);
        }
        arguments.extend(["--header", &self.cookie]);
        arguments.extend(["--form", "file=@-;filename=rows.csv"]);
        self.served.curl(path, &arguments, content)
    }
}

fn percent_encode(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02x}")).collect()
}
