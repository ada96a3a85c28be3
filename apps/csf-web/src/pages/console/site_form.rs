//! What the pages of teams and routes share. They make the same edits as `csf apply` does.

use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::url;
use crate::pages::view::{Field, Page, PageError, ShowCause};
use axum::http::StatusCode;
use axum::response::Redirect;
use csf_core::internal::text::same_name;
use csf_site::internal::{
    Applied, ApplyOptions, Document, Edit, Expected, Maker, Object, SiteError,
};

/// The pages of one section of the site file.
pub(super) struct SectionPages {
    pub(super) section: &'static str,
    noun: &'static str,
    pub(super) list_path: &'static str,
}

pub(super) const TEAMS: SectionPages = SectionPages {
    section: "teams",
    noun: "team",
    list_path: "/console/teams",
};
pub(super) const ROUTES: SectionPages = SectionPages {
    section: "routes",
    noun: "route",
    list_path: "/console/routes",
};

impl SectionPages {
    /// Returns the path of an object's form. With an empty name, it is the form for a new object.
    pub(super) fn form_path(&self, name: &str) -> String {
        url::with_query(&format!("{}/edit", self.list_path), [("name", name)])
    }

    pub(super) fn find<'a>(&self, document: &'a Document, name: &str) -> Option<&'a Object> {
        document
            .objects(self.section)
            .iter()
            .find(|object| same_name(&object.name, name))
    }

    /// Returns what an object's form starts with. `add_fields` gives the fields of its settings.
    pub(super) fn stored_input(
        &self,
        document: &Document,
        query: &Input,
        add_fields: impl FnOnce(&Object, &mut Vec<(String, String)>),
    ) -> Result<Input, PageError> {
        let Some(name) = query.get("name") else {
            return Ok(Input::default());
        };
        let Some(object) = self.find(document, name) else {
            return Err(PageError::not_found(format!(
                "there is no such {}",
                self.noun
            )));
        };
        let mut fields = vec![
            ("name".into(), object.name.clone()),
            ("seen".into(), object.fingerprint()),
        ];
        add_fields(object, &mut fields);
        Ok(Input { fields })
    }

    /// Returns the fields that say which object a form is about. Only a new one can be given a
    /// name.
    pub(super) fn identity_fields(input: &Input) -> Vec<Field> {
        if is_new(input) {
            vec![Field::text("name", "Name").required()]
        } else {
            vec![Field::hidden("name", ""), Field::hidden("seen", "")]
        }
    }

    pub(super) fn form_page(&self, input: &Input, lead: &str) -> Page {
        let title = if is_new(input) {
            format!("Add a {}", self.noun)
        } else {
            format!("The {} {}", self.noun, input.raw("name"))
        };
        Page::new(title, lead).link(&format!("All {}", self.section), self.list_path)
    }

    /// Writes an object, or removes the form's object if there is none.
    pub(super) async fn apply(
        &self,
        state: &PagesState,
        user: &User,
        input: &Input,
        object: Option<Object>,
        dry_run: bool,
    ) -> Result<Applied, PageError> {
        let name = input.raw("name").trim();
        let mut edit = Edit::new(Document::default(), Maker::Console);
        match object {
            Some(object) => edit.document.add(self.section, object),
            None => edit.remove = Some((self.section, name.into())),
        }
        let expected = Expected {
            section: self.section,
            name,
            fingerprint: input.get("seen"),
        };
        let options = ApplyOptions {
            user: &user.name,
            dry_run,
            expected: Some(expected),
        };
        match state.site.apply(&edit, options).await {
            Err(SiteError::Conflict(problem)) => Err(PageError::new(StatusCode::CONFLICT, problem)),
            result => result.show_cause(),
        }
    }

    pub(super) fn back_to_list(&self, done: &str) -> Redirect {
        Redirect::to(&url::with_query(self.list_path, [("done", done)]))
    }

    /// Starts the page that lists the objects.
    pub(super) fn list_page(&self, title: &str, lead: &str, query: &Input) -> Page {
        let page = Page::new(title, lead).link(&format!("Add a {}", self.noun), self.form_path(""));
        match query.get("done") {
            Some("deleted") => {
                page.with_confirmation(format!("The {} has been deleted.", self.noun))
            }
            Some(_) => page.with_confirmation(format!("The {} has been saved.", self.noun)),
            None => page,
        }
    }
}

pub(super) fn is_new(input: &Input) -> bool {
    input.get("seen").is_none()
}
