//! DROP and UNDROP.

use crate::ast::{DropObject, ObjectKind, Statement, Undrop};
use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn drop_object(&mut self) -> Result<Statement> {
        if self.eat("TOKEN") {
            return self.drop_token();
        }
        if self.eat("POLICY") {
            let (if_exists, name) = (self.eat("IF EXISTS"), self.simple_name()?);
            return Ok(Statement::DropPolicy { name, on: self.policy_scope()?, if_exists });
        }
        let temporary = self.eat_any(&["TEMPORARY", "TEMP"]);
        if temporary && self.eat_any(&["VARIABLE", "VAR"]) {
            return Ok(Statement::DropVariable { if_exists: self.eat("IF EXISTS"), name: self.name()? });
        }
        if temporary && !self.at_any(&["FUNCTION", "VIEW"]) {
            return Err(self.refuse_or_expect("DROP TEMPORARY", &["TABLE"], "FUNCTION, VIEW or VARIABLE"));
        }
        let kind = self.object_kind("DROP")?;
        let if_exists = self.eat("IF EXISTS");
        let name = self.name_of(kind)?;
        if self.at(",") {
            return Err(self.unsupported("DROP of several objects at once"));
        }
        if kind == ObjectKind::Function && self.at("(") {
            return Err(self.unsupported("a signature in DROP FUNCTION").with_hint("A name means one function."));
        }
        let cascade = self.cascade() || (kind == ObjectKind::ExternalLocation && self.eat("FORCE"));
        let purge = kind == ObjectKind::Table && self.eat("PURGE");
        self.refuse(&format!("DROP {} ...", kind.keyword()), &["FORCE"])?;
        Ok(Statement::Drop(DropObject { kind, name, if_exists, cascade, temporary, purge }))
    }

    /// `[CASCADE | RESTRICT]`
    pub(super) fn cascade(&mut self) -> bool {
        self.choose(&[("CASCADE", true), ("RESTRICT", false)]).unwrap_or(false)
    }

    pub(super) fn undrop(&mut self) -> Result<Statement> {
        if !self.eat_any(&["MATERIALIZED VIEW", "STREAMING TABLE"]) {
            self.expect("TABLE")?;
        }
        Ok(Statement::Undrop(if self.eat("WITH ID") { Undrop::Id(self.string()?) } else { Undrop::Name(self.name()?) }))
    }
}
