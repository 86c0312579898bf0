//! COPY INTO.

use sqlparser::tokenizer::Token;

use super::Parser;
use crate::ast::Statement;
use crate::error::Result;

impl Parser<'_, '_> {
    pub(super) fn copy(&mut self) -> Result<Statement> {
        if !self.eat("INTO") {
            return Err(crate::ParseError::unsupported("COPY", self.position()));
        }
        let table = self.name_or_path()?;
        let path = (self.eat("FROM") && self.is_string(0)).then(|| self.string()).transpose()?;
        // Credentials may follow.
        self.secret_if(true, |parser| {
            while *parser.peek(0) != Token::EOF {
                parser.advance();
            }
            Ok(())
        })?;
        Ok(Statement::CopyInto { table, path })
    }
}
