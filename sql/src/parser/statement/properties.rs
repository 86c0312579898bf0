//! Keys and values: properties, options and tags.

use std::collections::HashSet;

use sqlparser::tokenizer::Token;

use crate::ParseError;
use crate::ast::Properties;
use crate::error::Result;
use crate::parser::Parser;
use crate::redact::is_secret_key;

impl Parser<'_, '_> {
    /// `(key [=] value, ...)`
    pub(super) fn properties(&mut self) -> Result<Properties> {
        self.pairs(true)
    }

    /// `(key [= value], ...)`
    pub(super) fn tags(&mut self) -> Result<Properties> {
        self.pairs(false)
    }

    fn pairs(&mut self, needs_value: bool) -> Result<Properties> {
        let mut keys = HashSet::new();
        self.list_in_parens(|parser| {
            let (position, key) = (parser.position(), parser.key()?);
            if !keys.insert(key.clone()) {
                return Err(ParseError::syntax(format!("the key \"{key}\" is given more than once"), position));
            }
            // The hints of the file readers write options as `read_files` takes them.
            let has_value = parser.eat_any(&["=", "=>"]) || needs_value;
            let value = if has_value { parser.secret_if(is_secret_key(&key), Self::value)? } else { String::new() };
            Ok((key, value))
        })
    }

    pub(super) fn keys(&mut self) -> Result<Vec<String>> {
        self.list_in_parens(Self::key)
    }

    /// A string, or words with punctuation between them and no blanks: `fs.s3a.bucket.my-data.region`.
    pub(in crate::parser) fn key(&mut self) -> Result<String> {
        if matches!(self.peek(0), Token::SingleQuotedString(_)) {
            return self.single_string();
        }
        let mut key = self.ident()?.value;
        while self.is_joined(0) && self.at_any(&[".", "-", ":"]) {
            key.push_str(self.text(0));
            self.advance();
            key.push_str(&self.key_part()?);
        }
        Ok(key)
    }

    fn key_part(&mut self) -> Result<String> {
        if matches!(self.peek(0), Token::Number(..)) {
            let span = self.advance();
            return Ok(self.text_of(span).to_owned());
        }
        Ok(self.ident()?.value)
    }

    pub(in crate::parser) fn value(&mut self) -> Result<String> {
        if let Some(boolean) = self.choose(&[("TRUE", "true"), ("FALSE", "false")]) {
            return Ok(boolean.to_owned());
        }
        if self.is_string(0) {
            return self.string();
        }
        let (_, span) = self.spanned(|parser| parser.number::<f64>("a string, a number, true or false"))?;
        Ok(self.text_of(span).to_owned())
    }
}
