//! XPath 1.0, without variables, namespaces and the rarer axes and functions.

use std::sync::LazyLock;

use regex::Regex;

use super::{Document, Kind};
use crate::error::{Error, Result};
use crate::{bail, err};

/// Bounds the recursion of parsing and evaluating.
const MAX_TOKENS: usize = 200;
/// From the loosest to the tightest.
const OPERATORS: [&[&str]; 7] =
    [&["or"], &["and"], &["=", "!="], &["<", "<=", ">", ">="], &["+", "-"], &["*", "div", "mod"], &["|"]];
const AXES: &str = "ancestor ancestor-or-self attribute child descendant descendant-or-self following-sibling parent preceding-sibling self";

pub enum XPath {
    Number(f64),
    Text(String),
    Root,
    Here,
    /// An operator or a function.
    Call(String, Vec<XPath>),
    Step {
        from: Box<XPath>,
        axis: String,
        test: String,
        predicates: Vec<XPath>,
    },
    Filter(Box<XPath>, Vec<XPath>),
}

impl XPath {
    pub fn compile(text: &str) -> Result<Self> {
        static TOKEN: LazyLock<Result<Regex, regex::Error>> = LazyLock::new(|| {
            Regex::new(r#""[^"]*"|'[^']*'|[0-9]+\.?[0-9]*|\.[0-9]+|[\pL_][\w.-]*|//|::|\.\.|[!<>]=|\S"#)
        });
        let token = TOKEN.as_ref().map_err(|error| err!(Internal, "{error}"))?;
        let tokens: Vec<_> = token.find_iter(text).map(|token| token.as_str()).collect();
        let mut parser = Parser { rest: &tokens };
        let parsed = (tokens.len() <= MAX_TOKENS).then(|| parser.operation(0)).flatten();
        parsed.filter(|_| parser.rest.is_empty()).ok_or_else(|| Error::unsupported(format!("the XPath '{text}'")))
    }

    pub fn evaluate(&self, document: &Document) -> Result<Value> {
        Focus { document, node: 0, position: 1, size: 1 }.evaluate(self)
    }

    fn step(self, axis: &str, test: &str, predicates: Vec<Self>) -> Self {
        Self::Step { from: Box::new(self), axis: axis.to_owned(), test: test.to_owned(), predicates }
    }
}

struct Parser<'a> {
    rest: &'a [&'a str],
}

fn is_name(token: &str) -> bool {
    token.starts_with(|c: char| c.is_alphabetic() || c == '_')
}

impl<'a> Parser<'a> {
    fn take(&mut self, wanted: &[&str]) -> Option<&'a str> {
        let (token, rest) = self.rest.split_first().filter(|(token, _)| wanted.contains(token))?;
        self.rest = rest;
        Some(token)
    }

    fn operation(&mut self, level: usize) -> Option<XPath> {
        let Some(operators) = OPERATORS.get(level) else { return self.path() };
        let mut left = self.operation(level + 1)?;
        while let Some(operator) = self.take(operators) {
            left = XPath::Call(operator.to_owned(), vec![left, self.operation(level + 1)?]);
        }
        Some(left)
    }

    fn path(&mut self) -> Option<XPath> {
        let starts_step = |token: &&str| is_name(token) || ["*", "@", ".", ".."].contains(token);
        let mut path = match self.rest {
            ["-", rest @ ..] => {
                self.rest = rest;
                return Some(XPath::Call("-".to_owned(), vec![XPath::Number(0.0), self.path()?]));
            }
            ["/", rest @ ..] if !rest.first().is_some_and(starts_step) => {
                return self.take(&["/"]).map(|_| XPath::Root);
            }
            ["/" | "//", ..] => XPath::Root,
            ["text" | "node", "(", ..] => self.step(XPath::Here)?,
            [first, rest @ ..] if starts_step(first) && rest.first() != Some(&"(") => self.step(XPath::Here)?,
            _ => match (self.primary()?, self.predicates()?) {
                (primary, predicates) if predicates.is_empty() => primary,
                (primary, predicates) => XPath::Filter(Box::new(primary), predicates),
            },
        };
        while let Some(slash) = self.take(&["/", "//"]) {
            path =
                self.step(if slash == "//" { path.step("descendant-or-self", "node()", Vec::new()) } else { path })?;
        }
        Some(path)
    }

    fn primary(&mut self) -> Option<XPath> {
        let token = *self.rest.split_off_first()?;
        if token == "(" {
            return self.operation(0).filter(|_| self.take(&[")"]).is_some());
        }
        if let Some(quoted) = token.strip_prefix(['\'', '"']) {
            return quoted.strip_suffix(['\'', '"']).map(|text| XPath::Text(text.to_owned()));
        }
        if !is_name(token) {
            return token.parse().ok().map(XPath::Number);
        }
        self.take(&["("])?;
        let mut arguments = Vec::new();
        while self.take(&[")"]).is_none() {
            (arguments.is_empty() || self.take(&[","]).is_some()).then_some(())?;
            arguments.push(self.operation(0)?);
        }
        Some(XPath::Call(token.to_owned(), arguments))
    }

    fn step(&mut self, from: XPath) -> Option<XPath> {
        let (axis, rest) = match self.rest {
            ["@", rest @ ..] => ("attribute", rest),
            [axis, "::", rest @ ..] => (AXES.split(' ').find(|known| known == axis)?, rest),
            rest => ("child", rest),
        };
        let (axis, test, rest) = match rest {
            [".", rest @ ..] => ("self", "node()", rest),
            ["..", rest @ ..] => ("parent", "node()", rest),
            ["text", "(", ")", rest @ ..] => (axis, "text()", rest),
            ["node", "(", ")", rest @ ..] => (axis, "node()", rest),
            [name, rest @ ..] if is_name(name) || *name == "*" => (axis, *name, rest),
            _ => return None,
        };
        self.rest = rest;
        Some(from.step(axis, test, self.predicates()?))
    }

    fn predicates(&mut self) -> Option<Vec<XPath>> {
        let mut predicates = Vec::new();
        while self.take(&["["]).is_some() {
            predicates.push(self.operation(0)?);
            self.take(&["]"])?;
        }
        Some(predicates)
    }
}

#[derive(Clone)]
pub enum Value {
    /// In document order.
    Nodes(Vec<usize>),
    Boolean(bool),
    Number(f64),
    Text(String),
}

impl Value {
    pub fn nodes(self) -> Result<Vec<usize>> {
        match self {
            Self::Nodes(nodes) => Ok(nodes),
            _ => bail!(InvalidParameterValue, "the XPath gives a value where nodes are needed"),
        }
    }

    pub fn boolean(&self) -> bool {
        match self {
            Self::Nodes(nodes) => !nodes.is_empty(),
            Self::Boolean(value) => *value,
            Self::Number(value) => *value != 0.0 && !value.is_nan(),
            Self::Text(text) => !text.is_empty(),
        }
    }

    pub fn number(&self, document: &Document) -> f64 {
        match self {
            Self::Boolean(value) => u8::from(*value).into(),
            Self::Number(value) => *value,
            _ => {
                let text = self.text(document);
                let is_plain = text.trim().bytes().all(|b| b.is_ascii_digit() || matches!(b, b'.' | b'-'));
                text.trim().parse().ok().filter(|_| is_plain).unwrap_or(f64::NAN)
            }
        }
    }

    pub fn text(&self, document: &Document) -> String {
        match self {
            Self::Nodes(nodes) => nodes.first().map(|node| document.text(*node)).unwrap_or_default(),
            Self::Boolean(value) => value.to_string(),
            Self::Number(value) => (value + 0.0).to_string().replace("inf", "Infinity"),
            Self::Text(text) => text.clone(),
        }
    }
}

#[derive(Clone, Copy)]
struct Focus<'a> {
    document: &'a Document<'a>,
    node: usize,
    position: usize,
    size: usize,
}

fn in_order(mut nodes: Vec<usize>) -> Value {
    nodes.sort_unstable();
    nodes.dedup();
    Value::Nodes(nodes)
}

impl Focus<'_> {
    fn evaluate(self, path: &XPath) -> Result<Value> {
        Ok(match path {
            XPath::Number(value) => Value::Number(*value),
            XPath::Text(text) => Value::Text(text.clone()),
            XPath::Root => Value::Nodes(vec![0]),
            XPath::Here => Value::Nodes(vec![self.node]),
            XPath::Call(name, arguments) => {
                self.call(name, &arguments.iter().map(|it| self.evaluate(it)).collect::<Result<Vec<_>>>()?)?
            }
            XPath::Filter(from, predicates) => Value::Nodes(self.filter(self.evaluate(from)?.nodes()?, predicates)?),
            XPath::Step { from, axis, test, predicates } => {
                let mut found = Vec::new();
                for node in self.evaluate(from)?.nodes()? {
                    found.extend(self.filter(self.along(node, axis, test), predicates)?);
                }
                in_order(found)
            }
        })
    }

    /// Nearest first.
    fn along(self, from: usize, axis: &str, test: &str) -> Vec<usize> {
        let nodes = &self.document.nodes;
        let upward = std::iter::successors(Some(from), |node| (*node > 0).then(|| nodes[*node].parent));
        let siblings = self.document.parts(nodes[from].parent).filter(|_| from > 0);
        let mut found: Vec<_> = match axis {
            "self" => vec![from],
            "parent" => upward.skip(1).take(1).collect(),
            "ancestor" => upward.skip(1).collect(),
            "ancestor-or-self" => upward.collect(),
            "descendant" => (from + 1..nodes[from].end).collect(),
            "descendant-or-self" => (from..nodes[from].end).collect(),
            "following-sibling" => siblings.filter(|node| *node > from).collect(),
            "preceding-sibling" => siblings.filter(|node| *node < from).collect::<Vec<_>>().into_iter().rev().collect(),
            _ => self.document.parts(from).collect(),
        };
        found.retain(|id| {
            let node = &nodes[*id];
            let is_on_axis = *id == from || (node.kind == Kind::Attribute) == (axis == "attribute");
            is_on_axis
                && match test {
                    "node()" => true,
                    "text()" => node.kind == Kind::Text,
                    name => !node.name.is_empty() && (name == "*" || name == node.local_name()),
                }
        });
        found
    }

    fn filter(self, nodes: Vec<usize>, predicates: &[XPath]) -> Result<Vec<usize>> {
        predicates.iter().try_fold(nodes, |nodes, predicate| {
            let mut kept = Vec::new();
            for (position, node) in (1..).zip(&nodes) {
                let holds = match (Self { node: *node, position, size: nodes.len(), ..self }).evaluate(predicate)? {
                    Value::Number(wanted) => wanted == position as f64,
                    other => other.boolean(),
                };
                kept.extend(holds.then_some(*node));
            }
            Ok(kept)
        })
    }

    fn call(self, name: &str, arguments: &[Value]) -> Result<Value> {
        let (number, text) = (|it: &Value| it.number(self.document), |it: &Value| it.text(self.document));
        let here = [Value::Nodes(vec![self.node])];
        Ok(match (name, if arguments.is_empty() { &here } else { arguments }) {
            ("or", [a, b]) => Value::Boolean(a.boolean() || b.boolean()),
            ("and", [a, b]) => Value::Boolean(a.boolean() && b.boolean()),
            ("=" | "!=" | "<" | "<=" | ">" | ">=", [a, b]) => Value::Boolean(self.compare(name, a, b)),
            ("+", [a, b]) => Value::Number(number(a) + number(b)),
            ("-", [a, b]) => Value::Number(number(a) - number(b)),
            ("*", [a, b]) => Value::Number(number(a) * number(b)),
            ("div", [a, b]) => Value::Number(number(a) / number(b)),
            ("mod", [a, b]) => Value::Number(number(a) % number(b)),
            ("|", [Value::Nodes(a), Value::Nodes(b)]) => in_order([&a[..], b].concat()),
            ("true" | "false", _) => Value::Boolean(name == "true"),
            ("boolean" | "not", [a]) => Value::Boolean(a.boolean() != (name == "not")),
            ("position", _) => Value::Number(self.position as f64),
            ("last", _) => Value::Number(self.size as f64),
            ("count", [Value::Nodes(nodes)]) => Value::Number(nodes.len() as f64),
            ("sum", [nodes @ Value::Nodes(_)]) => {
                Value::Number(self.each(nodes).iter().map(number).fold(0.0, |a, b| a + b))
            }
            ("number", [a]) => Value::Number(number(a)),
            ("floor", [a]) => Value::Number(number(a).floor()),
            ("ceiling", [a]) => Value::Number(number(a).ceil()),
            ("round", [a]) => Value::Number((number(a) + 0.5).floor()),
            ("string", [a]) => Value::Text(text(a)),
            ("string-length", [a]) => Value::Number(text(a).encode_utf16().count() as f64),
            ("normalize-space", [a]) => Value::Text(text(a).split_ascii_whitespace().collect::<Vec<_>>().join(" ")),
            ("concat", parts @ [_, _, ..]) => Value::Text(parts.iter().map(text).collect()),
            ("contains", [a, b]) => Value::Boolean(text(a).contains(&text(b))),
            ("starts-with", [a, b]) => Value::Boolean(text(a).starts_with(&text(b))),
            ("substring-before", [a, b]) => Value::Text(text(a).split_once(&text(b)).unwrap_or_default().0.to_owned()),
            ("substring-after", [a, b]) => Value::Text(text(a).split_once(&text(b)).unwrap_or_default().1.to_owned()),
            ("name" | "local-name", [Value::Nodes(nodes)]) => {
                let node = &self.document.nodes[nodes.first().copied().unwrap_or(0)];
                Value::Text(if name == "name" { &node.name } else { node.local_name() }.to_owned())
            }
            _ => return Err(Error::unsupported(format!("this use of {name} in an XPath"))),
        })
    }

    /// The text of each of some nodes, or else the one value.
    fn each(self, value: &Value) -> Vec<Value> {
        match value {
            Value::Nodes(nodes) => nodes.iter().map(|node| Value::Text(self.document.text(*node))).collect(),
            other => vec![other.clone()],
        }
    }

    /// A comparison of nodes holds if it holds for any of them.
    fn compare(self, operator: &str, left: &Value, right: &Value) -> bool {
        let is_logical = [left, right].iter().any(|side| matches!(side, Value::Boolean(_)));
        let [left, right] =
            [left, right].map(|it| if is_logical { vec![Value::Boolean(it.boolean())] } else { self.each(it) });
        let holds = |a: &Value, b: &Value| match (operator, a, b, a.number(self.document), b.number(self.document)) {
            ("=" | "!=", Value::Text(a), Value::Text(b), ..) => (a == b) == (operator == "="),
            ("=", .., a, b) => a == b,
            ("!=", .., a, b) => a != b,
            ("<", .., a, b) => a < b,
            ("<=", .., a, b) => a <= b,
            (">", .., a, b) => a > b,
            (.., a, b) => a >= b,
        };
        left.iter().any(|a| right.iter().any(|b| holds(a, b)))
    }
}
