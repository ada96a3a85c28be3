//! Finds the reason in a SOAP fault, where it stands behind a long envelope.

use roxmltree::{Document, Node};

fn child<'a, 'input>(parent: Node<'a, 'input>, name: &str) -> Option<Node<'a, 'input>> {
    parent
        .children()
        .find(|node| node.tag_name().name() == name)
}

/// Returns the words of an element and of those inside it.
fn words(element: Node<'_, '_>) -> String {
    let texts = element
        .descendants()
        .filter(Node::is_text)
        .filter_map(|node| node.text());
    Vec::from_iter(texts.flat_map(str::split_whitespace)).join(" ")
}

/// Describes the fault in a body of SOAP 1.1 or 1.2. Returns `None` for any other body.
pub(super) fn fault_reason(body: &str) -> Option<String> {
    let document = Document::parse(body.trim_start()).ok()?;
    let fault = child(child(document.root_element(), "Body")?, "Fault")?;
    let part = |names: [&str; 2]| {
        names
            .into_iter()
            .find_map(|name| child(fault, name))
            .map(words)
    };
    let reason = part(["faultstring", "Reason"])?;
    let code = part(["faultcode", "Code"]).unwrap_or_default();
    let detail = part(["detail", "Detail"]).unwrap_or_default();
    Some(format!("SOAP fault: {reason} ({code}) {detail}"))
}
