use super::Part;
use crate::pages::input::Input;
use askama::Template;

#[derive(Clone, Default)]
pub(in crate::pages) struct Field {
    name: String,
    label: String,
    /// The type of an `input`, or `textarea` or `select`.
    kind: &'static str,
    value: String,
    hint: String,
    is_required: bool,
    autocomplete: &'static str,
    /// Each value with its words.
    options: Vec<(String, String)>,
}

impl Field {
    pub(in crate::pages) fn new(
        kind: &'static str,
        name: impl Into<String>,
        label: impl Into<String>,
    ) -> Self {
        Self {
            name: name.into(),
            label: label.into(),
            kind,
            autocomplete: "off",
            ..Self::default()
        }
    }

    pub(in crate::pages) fn text(name: impl Into<String>, label: impl Into<String>) -> Self {
        Self::new("text", name, label)
    }

    pub(in crate::pages) fn hidden(name: &str, value: impl Into<String>) -> Self {
        Self::new("hidden", name, "").value(value)
    }

    /// `nothing` is the words of a first option that has no value.
    pub(in crate::pages) fn select(
        name: &str,
        label: &str,
        nothing: Option<&str>,
        options: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        let options = options
            .into_iter()
            .map(|option| (option.to_string(), option.to_string()));
        Self {
            options: nothing
                .map(|words| (String::new(), words.into()))
                .into_iter()
                .chain(options)
                .collect(),
            ..Self::new("select", name, label)
        }
    }

    /// A new key for each form that is shown, by which a double click is known.
    pub(in crate::pages) fn key() -> Self {
        Self::hidden("key", csf_message_handling::EventId::generate().to_string())
    }

    pub(in crate::pages) fn value(self, value: impl Into<String>) -> Self {
        Self {
            value: value.into(),
            ..self
        }
    }

    pub(in crate::pages) fn hint(self, hint: &str) -> Self {
        Self {
            hint: hint.into(),
            ..self
        }
    }

    pub(in crate::pages) fn required(self) -> Self {
        Self {
            is_required: true,
            ..self
        }
    }

    pub(in crate::pages) fn autocomplete(self, autocomplete: &'static str) -> Self {
        Self {
            autocomplete,
            ..self
        }
    }
}

#[derive(Clone, Template)]
#[template(path = "form.html")]
pub(in crate::pages) struct Form {
    method: &'static str,
    action: String,
    fields: Vec<Field>,
    /// Each with the value that it gives `button`, and its words. The first is what Enter does.
    buttons: Vec<(&'static str, String)>,
    /// Its class in the style sheet.
    layout: &'static str,
}

impl Form {
    pub(in crate::pages) fn post(
        action: impl Into<String>,
        fields: impl IntoIterator<Item = Field>,
        button: impl Into<String>,
    ) -> Self {
        Self {
            method: "post",
            action: action.into(),
            fields: fields.into_iter().collect(),
            buttons: vec![("", button.into())],
            layout: "stack",
        }
    }

    /// One that only asks, such as a filter.
    pub(in crate::pages) fn get(
        action: impl Into<String>,
        fields: impl IntoIterator<Item = Field>,
        button: &str,
    ) -> Self {
        Self {
            method: "get",
            ..Self::post(action, fields, button).in_a_row()
        }
    }

    pub(in crate::pages) fn in_a_row(self) -> Self {
        Self {
            layout: "row",
            ..self
        }
    }

    pub(in crate::pages) fn in_a_grid(self) -> Self {
        Self {
            layout: "grid",
            ..self
        }
    }

    pub(in crate::pages) fn button(mut self, value: &'static str, words: &str) -> Self {
        self.buttons.push((value, words.into()));
        self
    }

    /// Keeps what was typed, but no password.
    pub(in crate::pages) fn filled(mut self, input: &Input) -> Self {
        for field in self
            .fields
            .iter_mut()
            .filter(|field| field.kind != "password")
        {
            if let Some(typed) = input.all(&field.name).next() {
                field.value = typed.into();
            }
        }
        self
    }

    fn has_file(&self) -> bool {
        self.fields.iter().any(|field| field.kind == "file")
    }

    /// A page may have several forms.
    fn id_of(&self, field: &usize) -> String {
        format!(
            "{}{}-{field}",
            self.method,
            self.action
                .replace(|letter: char| !letter.is_ascii_alphanumeric(), "-")
        )
    }
}

impl From<Form> for Part {
    fn from(form: Form) -> Self {
        Self::Form(form)
    }
}
