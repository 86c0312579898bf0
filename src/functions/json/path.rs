//! Paths into documents, such as `$.items[0]['unit price']`, and what `get_json_object` finds at one.

use super::Json;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step {
    Key(String),
    Index(usize),
    /// `[*]`.
    Each,
}

/// `quotes` are the characters that may enclose a key in brackets.
pub fn parse(path: &str, quotes: &[char]) -> Option<Vec<Step>> {
    let (mut rest, mut steps) = (path.strip_prefix('$')?, Vec::new());
    while !rest.is_empty() {
        let step;
        (step, rest) = if let Some(rest) = rest.strip_prefix('.') {
            let (key, rest) = rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len()));
            ((!key.is_empty()).then(|| Step::Key(key.to_owned()))?, rest)
        } else if let Some(quote) = rest.strip_prefix('[')?.chars().next().filter(|c| quotes.contains(c)) {
            let (key, rest) = rest[2..].split_once(quote)?;
            (Step::Key(key.to_owned()), rest.strip_prefix(']')?)
        } else {
            match rest[1..].split_once(']').filter(|(index, _)| !index.starts_with('+'))? {
                ("*", rest) => (Step::Each, rest),
                (index, rest) => (Step::Index(index.parse().ok()?), rest),
            }
        };
        steps.push(step);
    }
    Some(steps)
}

/// Hive's rules for the form of what is found, which Spark keeps.
#[derive(Clone, Copy, PartialEq)]
enum Style {
    /// A string has no quotes.
    Raw,
    Quoted,
    /// An array gives its elements.
    Flat,
}

pub fn find(json: &Json, path: &[Step]) -> Option<String> {
    let mut found = Vec::new();
    walk(json, path, Style::Raw, &mut found).then(|| found.concat())
}

/// Appends the text of what matches, and says whether anything did.
fn walk(json: &Json, path: &[Step], style: Style, out: &mut Vec<String>) -> bool {
    let each = |items: &[Json], path, style| {
        let mut found = Vec::new();
        let matches = items.iter().filter(|item| walk(item, path, style, &mut found)).count();
        (found, matches)
    };
    let bracketed = |(found, matches): (Vec<String>, usize)| (vec![format!("[{}]", found.join(","))], matches);
    let (found, matches) = match (json, path) {
        (Json::Text(text), []) if style == Style::Raw => (vec![text.to_string()], 1),
        (Json::Array(items), []) if style == Style::Flat => each(items, path, style),
        (_, []) => (vec![json.to_string()], 1),
        (Json::Object(fields), [Step::Key(key), rest @ ..]) => {
            let mut named = fields.iter().filter(|(name, value)| name == key && !matches!(value, Json::Null));
            return named.any(|(_, value)| walk(value, rest, style, out));
        }
        (Json::Array(items), [Step::Index(index), rest @ ..]) => {
            let style = if rest.first() == Some(&Step::Each) { Style::Quoted } else { style };
            return items.get(*index).is_some_and(|item| walk(item, rest, style, out));
        }
        (Json::Array(items), [Step::Each, Step::Each, rest @ ..]) => bracketed(each(items, rest, Style::Flat)),
        (Json::Array(items), [Step::Each, rest @ ..]) if style == Style::Quoted => bracketed(each(items, rest, style)),
        (Json::Array(items), [Step::Each, rest @ ..]) => {
            match each(items, rest, if style == Style::Raw { Style::Quoted } else { style }) {
                (_, 0) => return false,
                (found, 1) => (vec![found.join(",")], 1),
                several => bracketed(several),
            }
        }
        _ => return false,
    };
    out.extend(found);
    matches > 0
}
