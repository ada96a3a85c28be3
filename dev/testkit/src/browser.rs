//! Headless Chromium, through its WebDriver server. Pages may run no scripts, and only loopback has
//! an address.

use crate::programs::{command, is_root};
use crate::{Http, Process, free_port, scratch, wait_for};
use serde_json::{Value, json};
use std::io::{BufReader, Write};
use std::net::TcpStream;

pub struct Browser {
    port: u16,
    session: String,
    _driver: Process,
    _folder: tempfile::TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let (port, folder) = (free_port(), scratch());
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
            format!(
                "--user-data-dir={}",
                folder.path().join("profile").display()
            ),
        ];
        // Chromium does not start as root with its sandbox on.
        arguments.extend(is_root().then(|| "--no-sandbox".into()));
        let options = json!({"args": arguments, "prefs": {"profile.managed_default_content_settings.javascript": 2}});
        let wanted =
            json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}});
        let mut browser = Self {
            port,
            session: "/session".into(),
            _driver: driver,
            _folder: folder,
        };
        let made = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session = format!("/session/{}", made["sessionId"].as_str().unwrap());
        browser
    }

    fn call(&self, method: &str, path: &str, body: &str) -> std::io::Result<Http> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port))?;
        let head = format!(
            "{method} {}{path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {}",
            self.session,
            body.len()
        );
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
        Http::read(&mut BufReader::new(stream))
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.call("POST", path, &body.to_string())
            .unwrap()
            .is(200)
            .json()["value"]
            .take()
    }

    /// The path of the first element that this XPath finds.
    #[track_caller]
    fn find(&self, xpath: &str) -> String {
        let found = self.post("/element", json!({"using": "xpath", "value": xpath}));
        format!(
            "/element/{}",
            found
                .as_object()
                .unwrap()
                .values()
                .next()
                .unwrap()
                .as_str()
                .unwrap()
        )
    }

    fn labelled(label: &str) -> String {
        format!("//*[@id = //label[. = '{label}']/@for or @aria-label = '{label}']")
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    /// Replaces the text of the field with this label.
    #[track_caller]
    pub fn fill(&self, label: &str, text: &str) {
        let field = self.find(&Self::labelled(label));
        self.post(&format!("{field}/clear"), json!({}));
        self.post(&format!("{field}/value"), json!({"text": text}));
    }

    #[track_caller]
    pub fn value(&self, label: &str) -> String {
        self.read(&Self::labelled(label), "property/value")
    }

    #[track_caller]
    pub fn choose(&self, label: &str, option: &str) {
        self.post(
            &format!(
                "{}/click",
                self.find(&format!("{}/option[. = '{option}']", Self::labelled(label)))
            ),
            json!({}),
        );
    }

    #[track_caller]
    pub fn tick(&self, label: &str) {
        self.post(
            &format!("{}/click", self.find(&Self::labelled(label))),
            json!({}),
        );
    }

    /// Clicks the link or the button with these words, and waits for the next page.
    #[track_caller]
    pub fn press(&self, words: &str) {
        let old_page = self.find("/html");
        self.post(
            &format!(
                "{}/click",
                self.find(&format!("//a[. = '{words}'] | //button[. = '{words}']"))
            ),
            json!({}),
        );
        wait_for("the next page", || {
            self.call("GET", &format!("{old_page}/name"), "")
                .unwrap()
                .status()
                != 200
        });
    }

    #[track_caller]
    fn read(&self, xpath: &str, what: &str) -> String {
        self.call("GET", &format!("{}/{what}", self.find(xpath)), "")
            .unwrap()
            .is(200)
            .json()["value"]
            .as_str()
            .unwrap()
            .into()
    }

    /// What the page's main part shows.
    pub fn text(&self) -> String {
        self.read("//main", "text")
    }

    /// Loads the page again until it shows these words.
    #[track_caller]
    pub fn wait_for(&self, words: &str) {
        wait_for(words, || {
            self.text().contains(words) || !self.post("/refresh", json!({})).is_null()
        });
    }

    /// What the browser has complained of, such as a breach of the content security policy.
    pub fn complaints(&self) -> Vec<String> {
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
