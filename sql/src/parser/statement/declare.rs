//! Cursors and variables.

use crate::ast::{DeclareCursor, DeclareVariable, Distance, ExecuteImmediate, Fetch, SetVariables, Statement};
use crate::error::Result;
use crate::parser::Parser;

const CURSOR_WORDS: &[&str] =
    &["CURSOR", "BINARY CURSOR", "BINARY NO", "ASENSITIVE", "INSENSITIVE", "SCROLL", "NO SCROLL"];

impl Parser<'_, '_> {
    pub(super) fn declare(&mut self) -> Result<Statement> {
        if self.is_any_ahead(1, CURSOR_WORDS) {
            return self.declare_cursor();
        }
        if self.is_ahead(1, "HANDLER") {
            return Err(self.expected("a variable, since a handler belongs directly in BEGIN ... END"));
        }
        if self.is_ahead(1, "CONDITION") {
            return Err(self.unsupported("DECLARE CONDITION"));
        }
        let or_replace = self.eat("OR REPLACE");
        let _ = self.eat_before_name("VARIABLE") || self.eat_before_name("VAR");
        let names = self.list(Self::name)?;
        let data_type = (!self.ends_at(0) && !self.at_any(&["DEFAULT", "="])).then(|| self.data_type()).transpose()?;
        let default = self.eat_any(&["DEFAULT", "="]).then(|| self.expr()).transpose()?;
        if data_type.is_none() && default.is_none() {
            return Err(self.expected("a type or a DEFAULT"));
        }
        Ok(Statement::DeclareVariable(Box::new(DeclareVariable { names, or_replace, data_type, default })))
    }

    fn declare_cursor(&mut self) -> Result<Statement> {
        let name = self.simple_name()?;
        self.refuse("a cursor that is", &["BINARY"])?;
        while self.eat_any(&["ASENSITIVE", "INSENSITIVE", "NO SCROLL", "SCROLL"]) {}
        self.expect("CURSOR")?;
        let hold = self.choose(&[("WITH HOLD", true), ("WITHOUT HOLD", false)]).unwrap_or(false);
        self.expect("FOR")?;
        let query = Box::new(Statement::Query(self.query()?));
        self.eat("FOR READ ONLY");
        Ok(Statement::DeclareCursor(DeclareCursor { name, hold, query }))
    }

    pub(super) fn fetch(&mut self, is_move: bool) -> Result<Statement> {
        let is_backward = !self.ends_at(1)
            && self.at_any(&["PRIOR", "BACKWARD", "LAST", "-", "ABSOLUTE -", "RELATIVE -", "FORWARD -"]);
        if is_backward {
            return Err(self.unsupported("moving a cursor backward"));
        }
        let distance = if self.ends_at(1) || self.eat("NEXT") {
            Distance::Forward(1)
        } else if self.eat("FIRST") {
            Distance::Absolute(1)
        } else if self.eat("ABSOLUTE") {
            Distance::Absolute(self.number("a row's number")?)
        } else if self.eat("RELATIVE") {
            Distance::Relative(self.number("a number of rows")?)
        } else {
            self.eat("FORWARD");
            Distance::Forward(match self.eat("ALL") {
                true => u64::MAX,
                false if self.is_word(0) => 1,
                false => self.number("a number of rows")?,
            })
        };
        self.eat_any(&["FROM", "IN"]);
        Ok(Statement::Fetch(Fetch { name: self.simple_name()?, distance, is_move }))
    }

    pub(super) fn close(&mut self) -> Result<Statement> {
        Ok(Statement::CloseCursor((!self.eat("ALL")).then(|| self.simple_name()).transpose()?))
    }

    pub(in crate::parser) fn set_variables(&mut self) -> Result<Statement> {
        let assignment = |parser: &mut Self| {
            let name = parser.name()?;
            parser.expect("=")?;
            Ok((name, parser.expr()?))
        };
        Ok(Statement::SetVariables(if self.at("(") {
            let names = self.list_in_parens(Self::name)?;
            self.expect("=")?;
            SetVariables::Row(names, self.in_parens(Self::query)?)
        } else {
            SetVariables::Each(self.list(assignment)?)
        }))
    }

    pub(super) fn execute_immediate(&mut self) -> Result<Statement> {
        let text = self.expr()?;
        let into = self.clause("INTO", |parser| parser.list(Self::name))?.unwrap_or_default();
        let argument = |parser: &mut Self| {
            let value = parser.expr()?;
            Ok((parser.alias()?.map(|alias| alias.value), value))
        };
        let is_bracketed = self.at("USING (") && self.ends_at(self.after(1));
        let using =
            self.clause(
                "USING",
                |parser| if is_bracketed { parser.list_in_parens(argument) } else { parser.list(argument) },
            )?;
        Ok(Statement::ExecuteImmediate(Box::new(ExecuteImmediate { text, into, using: using.unwrap_or_default() })))
    }
}
