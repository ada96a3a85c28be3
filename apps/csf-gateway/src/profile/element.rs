//! An element of `services.xml`. Tags match in any letter case, and may end in a number.

use super::{Params, ProfileError};
use csf_core::internal::text::{nearest, truncate};
use roxmltree::Node;

#[derive(Clone, Copy)]
pub(super) struct Element<'a, 'input> {
    node: Node<'a, 'input>,
}

impl<'a, 'input> Element<'a, 'input> {
    pub(super) fn new(node: Node<'a, 'input>) -> Self {
        Self { node }
    }

    fn tag(self) -> &'a str {
        self.node.tag_name().name()
    }

    /// Returns the tag without a number at its end, so `Method2` gives `Method`.
    pub(super) fn base_tag(self) -> &'a str {
        self.tag()
            .trim_end_matches(|character: char| character.is_ascii_digit())
    }

    pub(super) fn has_tag(self, tag: &str) -> bool {
        self.base_tag().eq_ignore_ascii_case(tag)
    }

    pub(super) fn line(self) -> u32 {
        let start = self.node.range().start;
        self.node.document().text_pos_at(start).row
    }

    /// Returns the source text of the whole element.
    pub(super) fn xml(self) -> &'input str {
        &self.node.document().input_text()[self.node.range()]
    }

    /// Creates an error that names this element and its line.
    pub(super) fn error(self, problem: impl std::fmt::Display) -> ProfileError {
        let problem = format!("<{}>: {problem}", truncate(self.tag(), 60));
        ProfileError::new(self.line(), problem)
    }

    fn children(self) -> impl Iterator<Item = Self> {
        self.node.children().filter(Node::is_element).map(Self::new)
    }

    pub(super) fn children_with_tag(self, tag: &str) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.has_tag(tag))
    }

    /// Returns the pieces of text that stand directly in this element.
    fn text_pieces(self) -> impl Iterator<Item = &'a str> {
        let text_nodes = self.node.children().filter(Node::is_text);
        text_nodes.filter_map(|node| node.text())
    }

    /// Returns the child elements, and fails for text or for a tag that is not in `allowed`.
    ///
    /// A misspelt tag or stray text must not be ignored, as it might be the step that encrypts.
    pub(super) fn checked_children(self, allowed: &[&str]) -> Result<Vec<Self>, ProfileError> {
        if self.text_pieces().any(|text| !text.trim().is_empty()) {
            let example = allowed[0];
            let problem = format!("it holds elements such as <{example}>, and no text");
            return Err(self.error(problem));
        }
        for child in self.children() {
            if !allowed.iter().any(|tag| child.has_tag(tag)) {
                let nearest = nearest(child.tag(), allowed.iter().copied()).unwrap_or_default();
                let problem = format!("there is no such tag here; the nearest is <{nearest}>");
                return Err(child.error(problem));
            }
        }
        Ok(self.children().collect())
    }

    /// Returns the only child with this tag. A child without text counts as missing.
    fn optional_child(self, tag: &str) -> Result<Option<Self>, ProfileError> {
        let mut children = self.children_with_tag(tag);
        let Some(child) = children.next() else {
            return Ok(None);
        };
        if let Some(second) = children.next() {
            return Err(second.error("it is given twice"));
        }
        if child.text()?.is_empty() {
            return Ok(None);
        }
        Ok(Some(child))
    }

    pub(super) fn required_child(self, tag: &str) -> Result<Self, ProfileError> {
        self.optional_child(tag)?
            .ok_or_else(|| self.error(format_args!("it needs <{tag}>")))
    }

    /// Parses the text of an optional child. `expected` describes a valid text for the error.
    pub(super) fn parse_child<T>(
        self,
        tag: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ProfileError> {
        let Some(child) = self.optional_child(tag)? else {
            return Ok(None);
        };
        match parse(&child.text()?) {
            Some(value) => Ok(Some(value)),
            None => Err(child.error(format_args!("expected {expected}"))),
        }
    }

    /// Returns the element's text, which is trimmed unless the element has `xml:space="preserve"`.
    pub(super) fn text(self) -> Result<String, ProfileError> {
        if let Some(child) = self.children().next() {
            return Err(child.error("only text may stand here"));
        }
        let text: String = self.text_pieces().collect();
        if self.preserves_space() {
            Ok(text)
        } else {
            Ok(text.trim().into())
        }
    }

    fn preserves_space(self) -> bool {
        self.node.attribute((roxmltree::NS_XML_URI, "space")) == Some("preserve")
    }

    /// Reads the `Param` children.
    pub(super) fn params(self) -> Result<Params, ProfileError> {
        let mut params = Params::default();
        for param in self.children_with_tag("Param") {
            let Some(name) = param.param_name() else {
                return Err(param.error("write it <Param name=\"NAME\">VALUE</Param>"));
            };
            if params.all().any(|(known, _)| known == name) {
                return Err(param.error("it is given twice"));
            }
            params.push(name.into(), param.text()?);
        }
        Ok(params)
    }

    /// Returns the `name` attribute, or `None` if it is missing or empty, or if the element has an
    /// attribute that a `Param` cannot have.
    fn param_name(self) -> Option<&'a str> {
        let mut attributes = self.node.attributes();
        let expected_count = if self.preserves_space() { 2 } else { 1 };
        if attributes.len() != expected_count {
            return None;
        }
        let attribute = attributes.find(|found| found.name().eq_ignore_ascii_case("name"))?;
        let name = attribute.value().trim();
        (!name.is_empty()).then_some(name)
    }
}
