//! XML text as a tree of nodes, numbered in document order. A DOCTYPE is refused, so no entity is ever expanded.

pub mod xpath;

use quick_xml::escape::unescape;
use quick_xml::events::Event;

/// Bounds the recursion of whatever walks a document.
const MAX_DEPTH: usize = 200;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Root,
    Element,
    Attribute,
    Text,
}

#[derive(Default)]
pub struct Node<'a> {
    pub kind: Kind,
    pub name: String,
    /// Of an attribute or a text.
    pub value: String,
    /// What is between an element's tags, as written.
    pub inner: &'a str,
    parent: usize,
    /// The number after that of the last node inside this one.
    end: usize,
}

impl Node<'_> {
    pub fn local_name(&self) -> &str {
        self.name.split_once(':').map_or(&self.name, |(_, local)| local)
    }
}

pub struct Document<'a> {
    pub nodes: Vec<Node<'a>>,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let text = text.trim_start_matches('\u{feff}');
        let mut reader = quick_xml::Reader::from_str(text);
        reader.config_mut().expand_empty_elements = true;
        let mut document = Self { nodes: vec![Node::default()] };
        // Each element that is open, and where its content starts.
        let mut open = vec![(0, 0)];
        loop {
            let ((parent, start), before) = (*open.last()?, reader.buffer_position() as usize);
            match reader.read_event().ok()? {
                Event::Start(tag) if open.len() <= MAX_DEPTH => {
                    let element = document.push(parent, Kind::Element, utf8(tag.name().as_ref())?, "");
                    for attribute in tag.attributes() {
                        let attribute = attribute.ok()?;
                        let value = utf8(&attribute.value)?.replace("\r\n", " ").replace(['\t', '\n', '\r'], " ");
                        document.push(element, Kind::Attribute, utf8(attribute.key.as_ref())?, &unescape(&value).ok()?);
                    }
                    open.push((element, reader.buffer_position() as usize));
                }
                Event::End(_) => {
                    (document.nodes[parent].end, document.nodes[parent].inner) =
                        (document.nodes.len(), text.get(start..before)?);
                    open.pop();
                }
                Event::Text(part) if parent == 0 => part.trim_ascii().is_empty().then_some(())?,
                Event::Text(part) => document.push_text(parent, &utf8(&part)?.replace("\r\n", "\n")),
                Event::CData(part) => document.push_text(parent, utf8(&part)?),
                Event::GeneralRef(name) => document.push_text(parent, &unescape(&format!("&{};", utf8(&name)?)).ok()?),
                Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
                Event::Eof => break,
                _ => return None,
            }
        }
        document.nodes[0].end = document.nodes.len();
        let is_whole = open.len() == 1 && document.parts(0).count() == 1 && document.nodes[1].kind == Kind::Element;
        is_whole.then_some(document)
    }

    fn push(&mut self, parent: usize, kind: Kind, name: &str, value: &str) -> usize {
        let id = self.nodes.len();
        self.nodes.push(Node { kind, name: name.to_owned(), value: value.to_owned(), inner: "", parent, end: id + 1 });
        id
    }

    fn push_text(&mut self, parent: usize, text: &str) {
        match self.nodes.last_mut().filter(|last| last.kind == Kind::Text && last.parent == parent) {
            Some(last) => last.value += text,
            None => drop(self.push(parent, Kind::Text, "", text)),
        }
    }

    /// A node's attributes and then its children.
    pub fn parts(&self, id: usize) -> impl Iterator<Item = usize> {
        let within = move |next: usize| (next < self.nodes[id].end).then_some(next);
        std::iter::successors(within(id + 1), move |part| within(self.nodes[*part].end))
    }

    /// All the text inside a node.
    pub fn text(&self, id: usize) -> String {
        let inside = self.nodes[id + 1..self.nodes[id].end].iter().filter(|node| node.kind == Kind::Text);
        std::iter::once(&self.nodes[id]).chain(inside).map(|node| node.value.as_str()).collect()
    }
}

fn utf8(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok()
}
