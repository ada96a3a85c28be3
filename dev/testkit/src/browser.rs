//! Headless Chromium, driven through its WebDriver server. Scripts are disabled, and the browser
//! can resolve no host but 127.0.0.1.

use crate::programs::{command, is_root};
use crate::{HttpMessage, Process, free_port, scratch, wait_for};
use serde_json::{Value, json};
use std::io::{BufReader, Write};
use std::net::TcpStream;

/// A browser session, which ends when this value is dropped.
pub struct Browser {
    port: u16,
    /// The prefix of every WebDriver request's path.
    session_path: String,
    _driver: Process,
    _folder: tempfile::TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let port = free_port();
        let folder = scratch();
        let profile = folder.path().join("profile");
        let driver = Process::serve(
            command("chromedriver").arg(format!("--port={port}")),
            &folder.path().join("log"),
            port,
        );
        let mut arguments = vec![
            "--headless=new".into(),
            "--disable-gpu".into(),
            "--disable-dev-shm-usage".into(),
            "--disable-background-networking".into(),
            "--no-proxy-server".into(),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into(),
            "--window-size=1280,900".into(),
            format!("--user-data-dir={}", profile.display()),
        ];
        if is_root() {
            // Chromium does not start as root with its sandbox on.
            arguments.push("--no-sandbox".into());
        }
        let capabilities = json!({
            "goog:chromeOptions": {
                "args": arguments,
                // The value 2 blocks JavaScript.
                "prefs": {"profile.managed_default_content_settings.javascript": 2},
            },
            "goog:loggingPrefs": {"browser": "ALL"},
        });
        let mut browser = Self {
            port,
            session_path: "/session".into(),
            _driver: driver,
            _folder: folder,
        };
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": capabilities}}));
        browser.session_path = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn call(&self, method: &str, path: &str, body: &str) -> std::io::Result<HttpMessage> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port))?;
        let head = format!(
            "{method} {}{path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {}",
            self.session_path,
            body.len()
        );
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
        HttpMessage::read(&mut BufReader::new(stream))
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let response = self.call("POST", path, &body.to_string()).unwrap();
        response.assert_status(200).json()["value"].take()
    }

    /// Returns the WebDriver path of the first element that this XPath finds.
    #[track_caller]
    fn find(&self, xpath: &str) -> String {
        let found = self.post("/element", json!({"using": "xpath", "value": xpath}));
        // The object has a single entry, whose value is the element's id.
        let id = found.as_object().unwrap().values().next().unwrap();
        format!("/element/{}", id.as_str().unwrap())
    }

    #[track_caller]
    fn click(&self, xpath: &str) {
        let element = self.find(xpath);
        self.post(&format!("{element}/click"), json!({}));
    }

    /// Returns an XPath for the form field with this label.
    fn field_xpath(label: &str) -> String {
        format!(
            "//*[@id = //label[. = '{label}']/@for or @aria-label = '{label}'] | //label[normalize-space(.) = '{label}']/input"
        )
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    /// Replaces the text of the field with this label.
    #[track_caller]
    pub fn fill(&self, label: &str, text: &str) {
        let field = self.find(&Self::field_xpath(label));
        self.post(&format!("{field}/clear"), json!({}));
        self.post(&format!("{field}/value"), json!({"text": text}));
    }

    /// Returns the value of the field with this label.
    #[track_caller]
    pub fn value(&self, label: &str) -> String {
        self.read(&Self::field_xpath(label), "property/value")
    }

    /// Selects an option in the drop-down list with this label.
    #[track_caller]
    pub fn choose(&self, label: &str, option: &str) {
        let field = Self::field_xpath(label);
        self.click(&format!("({field})/option[. = '{option}']"));
    }

    /// Clicks the checkbox with this label.
    #[track_caller]
    pub fn tick(&self, label: &str) {
        self.click(&Self::field_xpath(label));
    }

    /// Clicks the link or the button with these words, and waits for the next page.
    #[track_caller]
    pub fn press(&self, words: &str) {
        let old_page = self.find("/html");
        self.click(&format!("//a[. = '{words}'] | //button[. = '{words}']"));
        wait_for("the next page", || {
            // The old page's root element goes stale once the next page has replaced it.
            let response = self.call("GET", &format!("{old_page}/name"), "").unwrap();
            response.status() != 200
        });
    }

    #[track_caller]
    fn read(&self, xpath: &str, property: &str) -> String {
        let element = self.find(xpath);
        let response = self
            .call("GET", &format!("{element}/{property}"), "")
            .unwrap();
        response.assert_status(200).json()["value"]
            .as_str()
            .unwrap()
            .into()
    }

    /// Returns the visible text of the page's `main` element.
    pub fn text(&self) -> String {
        self.read("//main", "text")
    }

    /// Loads the page again until it shows these words.
    #[track_caller]
    pub fn wait_for(&self, words: &str) {
        wait_for(words, || {
            if self.text().contains(words) {
                return true;
            }
            self.post("/refresh", json!({}));
            false
        });
    }

    /// Returns the messages in the browser's console, such as a violation of the content security
    /// policy.
    pub fn console_messages(&self) -> Vec<String> {
        let entries = self.post("/se/log", json!({"type": "browser"}));
        entries
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["message"].to_string())
            .collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.call("DELETE", "", "");
    }
}
