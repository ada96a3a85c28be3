//! Someone who uses the pages through `curl`.

use crate::{Http, Served, Site, wait_for};

pub const PASSWORD: &str = "correct horse";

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
    pub fn nobody(&self) -> Visitor<'_> {
        Visitor {
            served: self,
            cookie: "Cookie: other=1".into(),
        }
    }

    #[track_caller]
    pub fn sign_in(&self, name: &str) -> Visitor<'_> {
        let answer = self
            .nobody()
            .post("/login", &[("username", name), ("password", PASSWORD)])
            .is(303);
        Visitor {
            served: self,
            cookie: format!(
                "Cookie: {}",
                answer
                    .header("set-cookie")
                    .unwrap()
                    .split(';')
                    .next()
                    .unwrap()
            ),
        }
    }
}

impl Visitor<'_> {
    pub fn get(&self, path: &str) -> Http {
        self.served.get(path, &self.cookie)
    }

    /// The HTML of a page that must be there.
    #[track_caller]
    pub fn page(&self, path: &str) -> String {
        self.get(path).is(200).text()
    }

    /// The page, once it has these words.
    #[track_caller]
    pub fn wait_for(&self, path: &str, words: &str) -> String {
        wait_for(words, || self.get(path).text().contains(words));
        self.page(path)
    }

    pub fn post(&self, path: &str, fields: &[(&str, &str)]) -> Http {
        self.post_with(path, &[], fields)
    }

    pub fn post_with(&self, path: &str, headers: &[&str], fields: &[(&str, &str)]) -> Http {
        let escaped = |text: &str| {
            text.bytes()
                .map(|byte| format!("%{byte:02x}"))
                .collect::<String>()
        };
        let body: Vec<_> = fields
            .iter()
            .map(|(name, value)| format!("{name}={}", escaped(value)))
            .collect();
        let headers = headers
            .iter()
            .copied()
            .chain([self.cookie.as_str()])
            .flat_map(|header| ["--header", header]);
        self.served.curl(
            path,
            &Vec::from_iter(headers.chain(["--data-binary", "@-"])),
            &body.join("&"),
        )
    }

    /// Posts a form whose field `file` has this content.
    pub fn upload(&self, path: &str, fields: &[(&str, &str)], content: &str) -> Http {
        let fields: Vec<_> = fields
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let arguments = fields.iter().flat_map(|field| ["--form-string", field]);
        self.served.curl(
            path,
            &Vec::from_iter(arguments.chain([
                "--header",
                &self.cookie,
                "--form",
                "file=@-;filename=rows.csv",
            ])),
            content,
        )
    }
}
