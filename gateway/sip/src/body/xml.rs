//! XML. Elements are known by their local names, whatever their prefixes.

use std::fmt::Display;

use floorcast_core::Id;
use roxmltree::{Document, Node, ParsingOptions};

use super::{Fault, malformed};

pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n";
const DEEPEST: usize = 16;
const MOST_NODES: u32 = 8192;

/// A document with this root. One with a DTD is refused, so no entity is ever expanded.
pub fn parse<'a>(bytes: &'a [u8], root: &str) -> Result<Document<'a>, Fault> {
    let text = str::from_utf8(bytes).map_err(|_| malformed("XML must be UTF-8"))?;
    let options =
        ParsingOptions { allow_dtd: false, nodes_limit: MOST_NODES, entity_resolver: None };
    let document =
        Document::parse_with_options(text.trim_start_matches('\u{feff}').trim(), options);
    let document = document.map_err(|why| malformed(format!("XML: {why}")))?;
    let mut elements = document.descendants().filter(Node::is_element);
    if elements.any(|element| element.ancestors().nth(DEEPEST + 1).is_some()) {
        return Err(malformed(format!("XML may be {DEEPEST} elements deep at most")));
    }
    if document.root_element().tag_name().name() != root {
        return Err(malformed(format!("XML: expected <{root}>")));
    }
    Ok(document)
}

/// The elements of this name within a node.
pub fn all<'a, 'i>(within: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    within
        .descendants()
        .skip(1)
        .filter(move |node| node.is_element() && node.tag_name().name() == name)
}

/// An element's text, whether it stands there or is wrapped in a child.
pub fn text(element: Node<'_, '_>) -> String {
    let pieces = element.descendants().filter(Node::is_text).filter_map(|node| node.text());
    pieces.collect::<String>().trim().into()
}

/// The text of the first element of this name, unless it is blank.
pub fn value(within: Node<'_, '_>, name: &'static str) -> Option<String> {
    all(within, name).next().map(text).filter(|text| !text.is_empty())
}

pub fn attribute<'a>(element: Node<'a, '_>, name: &str) -> Option<&'a str> {
    element.attributes().find(|own| own.name() == name).map(|own| own.value().trim())
}

pub fn id(text: &str) -> Result<Id, Fault> {
    text.parse().map_err(|why| malformed(format!("XML: {why}")))
}

/// Text as it may stand in an element or an attribute.
pub fn escape(text: impl Display) -> String {
    let text = text.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('"', "&quot;").replace(char::is_control, " ")
}
