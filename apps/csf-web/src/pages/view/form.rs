//! Forms and their fields.

use crate::pages::input::Input;
use askama::Template;
use csf_core::internal::text::same_name;

#[derive(Clone, Default)]
pub(crate) struct Field {
    name: String,
    label: String,
    /// The type of an `input`, or `textarea`, `select` or `checkboxes`.
    kind: &'static str,
    value: String,
    hint: String,
    is_required: bool,
    autocomplete: &'static str,
    options: Vec<SelectOption>,
    /// The values of the check boxes that are ticked.
    ticked: Vec<String>,
}

#[derive(Clone)]
struct SelectOption {
    value: String,
    text: String,
}

impl Field {
    pub(crate) fn new(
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

    pub(crate) fn text(name: impl Into<String>, label: impl Into<String>) -> Self {
        Self::new("text", name, label)
    }

    pub(crate) fn hidden(name: &str, value: impl Into<String>) -> Self {
        Self::new("hidden", name, "").value(value)
    }

    /// Makes a drop-down list. `placeholder` is the text of a first option that has no value.
    pub(crate) fn select(
        name: &str,
        label: &str,
        placeholder: Option<&str>,
        values: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        let mut field = Self::new("select", name, label);
        if let Some(text) = placeholder {
            field.options.push(SelectOption {
                value: String::new(),
                text: text.into(),
            });
        }
        for value in values {
            field.options.push(SelectOption {
                value: value.to_string(),
                text: value.to_string(),
            });
        }
        field
    }

    /// Makes a group of check boxes. Each choice is a value with the text that is shown for it.
    pub(crate) fn checkboxes(
        name: &str,
        label: &str,
        choices: impl IntoIterator<Item = (String, String)>,
    ) -> Self {
        let options = choices
            .into_iter()
            .map(|(value, text)| SelectOption { value, text });
        Self {
            options: options.collect(),
            ..Self::new("checkboxes", name, label)
        }
    }

    /// Makes the field that [`Input::labels`] reads.
    pub(crate) fn labels() -> Self {
        Self::new("textarea", "labels", "Labels").hint("One on each line, such as env=prod")
    }

    fn is_ticked(&self, value: &str) -> bool {
        self.ticked.iter().any(|ticked| same_name(ticked, value))
    }

    /// Takes what was typed or stored. A choice that the list lacks is added to it, so that saving
    /// the form cannot drop it.
    fn fill(&mut self, values: Vec<&str>) {
        let Some(first) = values.first() else {
            return;
        };
        self.value = (*first).into();
        if !matches!(self.kind, "select" | "checkboxes") {
            return;
        }
        for value in values {
            if !self
                .options
                .iter()
                .any(|option| same_name(&option.value, value))
            {
                self.options.push(SelectOption {
                    value: value.into(),
                    text: value.into(),
                });
            }
            self.ticked.push(value.into());
        }
    }

    /// Makes a hidden key that is new each time a form is shown, so that a double click counts
    /// once.
    pub(crate) fn idempotency_key() -> Self {
        Self::hidden("key", csf_message_handling::EventId::generate().to_string())
    }

    pub(crate) fn value(self, value: impl Into<String>) -> Self {
        Self {
            value: value.into(),
            ..self
        }
    }

    pub(crate) fn hint(self, hint: &str) -> Self {
        Self {
            hint: hint.into(),
            ..self
        }
    }

    pub(crate) fn required(self) -> Self {
        Self {
            is_required: true,
            ..self
        }
    }

    pub(crate) fn autocomplete(self, autocomplete: &'static str) -> Self {
        Self {
            autocomplete,
            ..self
        }
    }
}

#[derive(Clone, Template)]
#[template(path = "form.html")]
pub(crate) struct Form {
    method: &'static str,
    action: String,
    fields: Vec<Field>,
    /// The Enter key presses the first button.
    buttons: Vec<Button>,
    /// The form's class in the style sheet.
    layout: &'static str,
}

#[derive(Clone)]
struct Button {
    /// What the button sends in the field `button`. A form's first button sends nothing.
    value: &'static str,
    text: String,
}

impl Form {
    pub(crate) fn post(
        action: impl Into<String>,
        fields: impl IntoIterator<Item = Field>,
        button: impl Into<String>,
    ) -> Self {
        Self {
            method: "post",
            action: action.into(),
            fields: fields.into_iter().collect(),
            buttons: vec![Button {
                value: "",
                text: button.into(),
            }],
            layout: "stack",
        }
    }

    /// Makes a form that changes nothing, such as a filter.
    pub(crate) fn get(
        action: impl Into<String>,
        fields: impl IntoIterator<Item = Field>,
        button: &str,
    ) -> Self {
        Self {
            method: "get",
            ..Self::post(action, fields, button).in_a_row()
        }
    }

    pub(crate) fn in_a_row(self) -> Self {
        Self {
            layout: "row",
            ..self
        }
    }

    pub(crate) fn in_a_grid(self) -> Self {
        Self {
            layout: "grid",
            ..self
        }
    }

    /// Puts several fields on a line, as a grid does, and gives text areas no line of their own.
    pub(crate) fn in_columns(self) -> Self {
        Self {
            layout: "columns",
            ..self
        }
    }

    /// Adds a further button, which sends `value` in the field `button`.
    pub(crate) fn button(mut self, value: &'static str, text: &str) -> Self {
        self.buttons.push(Button {
            value,
            text: text.into(),
        });
        self
    }

    /// Fills the fields in with what was typed, except for passwords.
    pub(crate) fn filled(mut self, input: &Input) -> Self {
        for field in &mut self.fields {
            if field.kind != "password" {
                field.fill(input.all(&field.name).collect());
            }
        }
        self
    }

    fn has_file(&self) -> bool {
        self.fields.iter().any(|field| field.kind == "file")
    }

    /// Returns the HTML id of a field. It includes the method and the action, since a page may have
    /// several forms.
    fn id_of(&self, field_number: &usize) -> String {
        let action = self
            .action
            .replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        format!("{}{action}-{field_number}", self.method)
    }
}
