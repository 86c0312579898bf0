//! Storage credentials, connections and secrets. No value in these statements reaches a log or an error.

use crate::ast::{Confidential, CreateConnection, CreateCredential, CreateMode, CreateSecret, Secret, Statement};
use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn create_credential(&mut self, mode: CreateMode) -> Result<Statement> {
        self.context.may_hold_password.set(true);
        let (mode, name) = (self.create_mode(mode)?, self.simple_name()?);
        let (options, comment) = (self.confidential_options()?, self.clause("COMMENT", Self::string)?);
        Ok(Statement::CreateCredential(CreateCredential { name, mode, options, comment }))
    }

    pub(super) fn create_connection(&mut self, mode: CreateMode) -> Result<Statement> {
        self.context.may_hold_password.set(true);
        let (mode, name) = (self.create_mode(mode)?, self.simple_name()?);
        self.expect("TYPE")?;
        let kind = self.name_or_string()?;
        let (options, comment) = (self.confidential_options()?, self.clause("COMMENT", Self::string)?);
        Ok(Statement::CreateConnection(CreateConnection { name, mode, kind, options, comment }))
    }

    pub(super) fn confidential_options(&mut self) -> Result<Vec<(String, Confidential)>> {
        self.context.may_hold_password.set(true);
        if !self.eat_any(&["OPTIONS", "WITH"]) {
            return Err(self.expected("OPTIONS"));
        }
        self.list_in_parens(|parser| {
            let key = parser.key()?;
            parser.eat("=");
            Ok((key, parser.confidential()?))
        })
    }

    pub(super) fn confidential(&mut self) -> Result<Confidential> {
        if !self.eat("SECRET") {
            return self.secret_if(true, Self::value).map(|text| Confidential::Text(Secret(text)));
        }
        self.in_parens(|parser| {
            let scope = parser.string()?;
            parser.expect(",")?;
            Ok(Confidential::Stored([scope, parser.string()?]))
        })
    }

    pub(super) fn create_secret(&mut self, mode: CreateMode) -> Result<Statement> {
        self.context.may_hold_password.set(true);
        let (mode, name) = (self.create_mode(mode)?, self.name()?);
        self.expect("VALUE")?;
        let value = Secret(self.secret_if(true, Self::string)?);
        Ok(Statement::CreateSecret(CreateSecret { name, mode, value, comment: self.clause("COMMENT", Self::string)? }))
    }
}
