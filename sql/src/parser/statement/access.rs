//! GRANT, REVOKE, DENY and policies.

use sqlparser::tokenizer::Token;

use super::OBJECT_KINDS;
use crate::ParseError;
use crate::ast::{
    CreateMode, CreatePolicy, Grant, GrantVerb, MatchColumn, Name, ObjectKind, PolicyCall, PolicyKind, Privilege,
    Securable, Statement,
};
use crate::error::Result;
use crate::parser::{Parser, refusal};

impl Parser<'_, '_> {
    pub(super) fn revoke(&mut self) -> Result<Statement> {
        self.refuse("REVOKE", &["GRANT OPTION"])?;
        if self.eat("TOKEN") { self.drop_token() } else { self.grant(GrantVerb::Revoke) }
    }

    pub(super) fn grant(&mut self, verb: GrantVerb) -> Result<Statement> {
        let preposition = if verb == GrantVerb::Revoke { "FROM" } else { "TO" };
        if self.is_ahead(1, preposition) && !self.at_any(&["SELECT", "MODIFY", "ALL"]) {
            return Err(self.unsupported("granting a role").with_hint("Use ALTER GROUP g ADD USER u."));
        }
        let privileges = self.list(Self::privilege)?;
        let on = self.securable()?;
        self.expect(preposition)?;
        if self.eat_before_name("RECIPIENT") {
            return self.grant_share(verb, &privileges, on);
        }
        let principals = self.list(Self::principal)?;
        self.refuse("REVOKE ...", &["CASCADE"])?;
        Ok(Statement::Grant(Grant { verb, privileges, on, principals }))
    }

    fn privilege(&mut self) -> Result<Privilege> {
        let position = self.position();
        let mut words = Vec::new();
        while matches!(self.peek(0), Token::Word(word) if word.quote_style.is_none())
            && !self.at_any(&["ON", "TO", "FROM"])
        {
            words.push(self.ident()?.value.to_ascii_uppercase().replace('_', " "));
        }
        let name = match words.join(" ") {
            name if name.is_empty() => return Err(self.expected("a privilege")),
            name if name == "ALL" => "ALL PRIVILEGES".to_owned(),
            name => name,
        };
        Ok(Privilege { name, columns: self.optional_list(Self::simple_name)?, position })
    }

    /// `ON [kind] name`
    pub(super) fn securable(&mut self) -> Result<Securable> {
        self.expect("ON")?;
        // In `ON share TO u` the word is a table's name, and in `ON SHARE s TO u` a kind.
        let is_bare_name = self.ends_at(1) || self.is_any_ahead(1, &[".", "TO", "FROM", "FOR"]);
        if self.at("METASTORE") && !self.is_ahead(1, ".") {
            return Ok(Securable { kind: ObjectKind::Metastore, name: self.simple_name()? });
        }
        let mut kind = ObjectKind::Table;
        if !is_bare_name {
            self.refuse("ON", refusal::OBJECT_KINDS)?;
            self.refuse("ON", &["USER", "GROUP"])?;
            kind = self.choose(OBJECT_KINDS).unwrap_or(kind);
        }
        Ok(Securable { kind, name: self.name_of(kind)? })
    }

    /// What a policy is attached to.
    pub(super) fn policy_scope(&mut self) -> Result<Securable> {
        let position = self.position();
        let on = self.securable()?;
        match on.kind {
            ObjectKind::Catalog | ObjectKind::Schema | ObjectKind::Table => Ok(on),
            ObjectKind::MaterializedView | ObjectKind::StreamingTable => Ok(on),
            _ => Err(ParseError::syntax("a policy belongs to a catalog, a schema or a table", position)),
        }
    }

    pub(super) fn create_policy(&mut self, mode: CreateMode) -> Result<Statement> {
        let mode = self.create_mode(mode)?;
        let (name, on) = (self.simple_name()?, self.policy_scope()?);
        let comment = self.clause("COMMENT", Self::string)?;
        let is_mask = self.choose(&[("COLUMN MASK", true), ("ROW FILTER", false)]).ok_or_else(|| {
            let postgres = ["AS", "FOR", "USING", "WITH CHECK"];
            self.refuse_or_expect("PostgreSQL's CREATE POLICY ...", &postgres, "ROW FILTER or COLUMN MASK")
        })?;
        let function = self.name()?;
        self.expect("TO")?;
        let to = self.list(Self::principal)?;
        let except: Vec<Name> = self.clause("EXCEPT", |parser| parser.list(Self::principal))?.unwrap_or_default();
        self.expect("FOR TABLES")?;
        let when = self.clause("WHEN", |parser| parser.source(Self::expr))?;
        let match_columns = self.clause("MATCH COLUMNS", |parser| parser.list(Self::match_column))?.unwrap_or_default();
        let kind = if is_mask {
            self.expect("ON COLUMN")?;
            PolicyKind::ColumnMask { on_column: self.simple_name()? }
        } else {
            PolicyKind::RowFilter
        };
        let call = PolicyCall { function, arguments: self.using_columns()? };
        let policy = CreatePolicy { name, mode, on, comment, kind, call, to, except, when, match_columns };
        Ok(Statement::CreatePolicy(Box::new(policy)))
    }

    fn match_column(&mut self) -> Result<MatchColumn> {
        Ok(MatchColumn { condition: self.source(Self::expr)?, alias: self.alias()?.map(|alias| alias.value) })
    }
}
