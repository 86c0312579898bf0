//! USE, transactions, settings and prepared statements.

use sqlparser::tokenizer::Token;

use crate::ast::{Isolation, Prepare, Set, Show, Statement, Transaction, TransactionModes};
use crate::error::Result;
use crate::parser::Parser;
use crate::redact::is_secret_key;

const ISOLATION_LEVELS: &[(&str, Isolation)] = &[
    ("READ UNCOMMITTED", Isolation::ReadUncommitted),
    ("READ COMMITTED", Isolation::ReadCommitted),
    ("REPEATABLE READ", Isolation::RepeatableRead),
    ("SERIALIZABLE", Isolation::Serializable),
];

/// Settings whose name is several words.
const SPELT_OUT_KEYS: &[(&str, &str)] = &[
    ("TIME ZONE", "timezone"),
    ("TRANSACTION ISOLATION LEVEL", "transaction_isolation"),
    ("SESSION AUTHORIZATION", "session_authorization"),
];

impl Parser<'_, '_> {
    pub(super) fn use_namespace(&mut self) -> Result<Statement> {
        if self.eat_before_name("CATALOG") {
            return self.name_or_string().map(Statement::UseCatalog);
        }
        let _ = ["SCHEMA", "DATABASE", "NAMESPACE"].into_iter().any(|kind| self.eat_before_name(kind));
        self.name().map(Statement::UseSchema)
    }

    pub(super) fn begin(&mut self) -> Result<Statement> {
        self.eat_any(&["WORK", "TRANSACTION"]);
        Ok(Statement::Transaction(Transaction::Begin(self.transaction_modes()?)))
    }

    pub(super) fn start_transaction(&mut self) -> Result<Statement> {
        self.expect("TRANSACTION")?;
        Ok(Statement::Transaction(Transaction::Begin(self.transaction_modes()?)))
    }

    fn transaction_modes(&mut self) -> Result<TransactionModes> {
        let mut modes = TransactionModes::default();
        let mut needs_mode = false;
        loop {
            if self.eat("ISOLATION LEVEL") {
                modes.isolation =
                    Some(self.choose(ISOLATION_LEVELS).ok_or_else(|| self.expected("an isolation level"))?);
            } else if let Some(read_only) = self.choose(&[("READ ONLY", true), ("READ WRITE", false)]) {
                modes.read_only = Some(read_only);
            } else if let Some(deferrable) = self.choose(&[("DEFERRABLE", true), ("NOT DEFERRABLE", false)]) {
                modes.deferrable = Some(deferrable);
            } else if needs_mode {
                return Err(self.expected("a transaction mode"));
            } else {
                return Ok(modes);
            }
            needs_mode = self.eat(",");
        }
    }

    pub(super) fn commit(&mut self) -> Result<Statement> {
        self.refuse("COMMIT", &["PREPARED"])?;
        self.eat_any(&["WORK", "TRANSACTION"]);
        self.eat("AND NO CHAIN");
        Ok(Statement::Transaction(Transaction::Commit))
    }

    pub(super) fn rollback(&mut self) -> Result<Statement> {
        self.refuse("ROLLBACK", &["PREPARED"])?;
        self.eat_any(&["WORK", "TRANSACTION"]);
        if self.eat("TO") {
            self.eat_before_name("SAVEPOINT");
            return Ok(Statement::Transaction(Transaction::RollbackTo(self.simple_name()?)));
        }
        self.eat("AND NO CHAIN");
        Ok(Statement::Transaction(Transaction::Rollback))
    }

    pub(super) fn savepoint(&mut self) -> Result<Statement> {
        Ok(Statement::Transaction(Transaction::Savepoint(self.simple_name()?)))
    }

    pub(super) fn release(&mut self) -> Result<Statement> {
        self.eat_before_name("SAVEPOINT");
        Ok(Statement::Transaction(Transaction::Release(self.simple_name()?)))
    }

    pub(super) fn set(&mut self) -> Result<Statement> {
        if self.ends_at(0) || self.eat("- V") {
            return Ok(Statement::Show(Show::KeyValue(None)));
        }
        if self.at_key() {
            return self.set_key(false);
        }
        if self.eat_any(&["SESSION AUTHORIZATION", "SESSION SESSION AUTHORIZATION"]) {
            return Ok(Statement::SetAuthorization((!self.eat("DEFAULT")).then(|| self.principal()).transpose()?));
        }
        if self.eat("SESSION CHARACTERISTICS AS TRANSACTION") {
            return Ok(Statement::Transaction(Transaction::SetDefaultModes(self.transaction_modes()?)));
        }
        if self.eat("CATALOG") {
            return self.name_or_string().map(Statement::UseCatalog);
        }
        if self.eat("TAG") {
            return self.set_tag();
        }
        self.refuse("SET", &["LOCAL SESSION AUTHORIZATION"])?;
        let local = self.choose(&[("LOCAL", true), ("SESSION", false)]).unwrap_or(false);
        if self.at_key() {
            return self.set_key(local);
        }
        if self.eat_any(&["VARIABLE", "VAR"]) {
            return self.set_variables();
        }
        self.refuse("SET", &["CONSTRAINTS", "RECIPIENT", "TIME ZONE INTERVAL", "TRANSACTION SNAPSHOT"])?;
        self.refuse("SET", &["ROLE"]).map_err(|refusal| refusal.with_hint("Use SET SESSION AUTHORIZATION."))?;
        if self.eat("TRANSACTION") {
            return Ok(Statement::Transaction(Transaction::SetModes(self.transaction_modes()?)));
        }
        match self.choose(&[("TIME ZONE", "timezone"), ("NAMES", "client_encoding"), ("SCHEMA", "search_path")]) {
            Some(key) => {
                let is_default = self.eat_any(&["DEFAULT", "LOCAL"]);
                let value = (!is_default).then(|| self.setting_item()).transpose()?;
                Ok(Statement::Set(Set { key: key.to_owned(), value, local }))
            }
            None => self.set_key(local),
        }
    }

    /// Whether the next word is a key, whatever else it may spell.
    fn at_key(&self) -> bool {
        self.ends_at(1) || self.is_any_ahead(1, &[".", "=", "TO"])
    }

    fn set_key(&mut self, local: bool) -> Result<Statement> {
        let key = self.key()?;
        if self.ends_at(0) && !local {
            return Ok(Statement::Show(Show::KeyValue(Some(key))));
        }
        let is_secret = is_secret_key(&key);
        self.context.may_hold_password.set(is_secret);
        if !self.eat_any(&["=", "TO"]) {
            return Err(self.expected("\"=\" or TO"));
        }
        let value = self.secret_if(is_secret, Self::setting_value)?;
        Ok(Statement::Set(Set { key, value, local }))
    }

    pub(super) fn setting_key(&mut self) -> Result<String> {
        self.choose(SPELT_OUT_KEYS).map_or_else(|| self.key(), |key| Ok(key.to_owned()))
    }

    /// The rest of the statement: PostgreSQL's list of items, or as in Spark any text.
    fn setting_value(&mut self) -> Result<Option<String>> {
        if self.ends_at(1) && self.eat("DEFAULT") {
            return Ok(None);
        }
        if self.at_item_list() {
            return Ok(Some(self.list(Self::setting_item)?.join(", ")));
        }
        let ((), span) = self.spanned(|parser| {
            while *parser.peek(0) != Token::EOF {
                parser.advance();
            }
            Ok(())
        })?;
        Ok(Some(self.text_of(span).to_owned()))
    }

    /// Whether the rest is single tokens with commas between, some of them quoted.
    fn at_item_list(&self) -> bool {
        let (mut ahead, mut has_quotes) = (0, false);
        while matches!(self.peek(ahead), Token::Word(_) | Token::Number(..) | Token::SingleQuotedString(_)) {
            has_quotes |= self.is_string(ahead) || self.text(ahead).starts_with('`');
            match self.peek(ahead + 1) {
                Token::Comma => ahead += 2,
                next => return has_quotes && *next == Token::EOF,
            }
        }
        false
    }

    /// A string, a word or a number.
    pub(super) fn setting_item(&mut self) -> Result<String> {
        if self.is_string(0) {
            return self.single_string();
        }
        if self.is_word(0) {
            return Ok(self.ident()?.value);
        }
        let (_, span) = self.spanned(|parser| parser.number::<f64>("a value"))?;
        Ok(self.text_of(span).to_owned())
    }

    pub(super) fn reset(&mut self) -> Result<Statement> {
        if self.eat("SESSION AUTHORIZATION") {
            return Ok(Statement::SetAuthorization(None));
        }
        let is_all = self.ends_at(0) || (self.ends_at(1) && self.eat("ALL"));
        Ok(Statement::Reset((!is_all).then(|| self.setting_key()).transpose()?))
    }

    pub(super) fn prepare(&mut self) -> Result<Statement> {
        if self.at("TRANSACTION") && self.is_string(1) {
            return Err(self.unsupported("PREPARE TRANSACTION"));
        }
        let (name, parameter_types) = (self.simple_name()?, self.optional_list(Self::data_type)?);
        self.expect("AS")?;
        let statement = Box::new(self.query_or_change()?);
        let parameter_count = std::mem::take(&mut self.context.findings.borrow_mut().parameter_count);
        Ok(Statement::Prepare(Prepare { name, parameter_types, parameter_count, statement }))
    }

    pub(super) fn execute(&mut self) -> Result<Statement> {
        if !self.ends_at(1) && self.eat("IMMEDIATE") {
            return self.execute_immediate();
        }
        Ok(Statement::Execute { name: self.simple_name()?, arguments: self.optional_list(Self::expr)? })
    }

    pub(super) fn deallocate(&mut self) -> Result<Statement> {
        self.eat_before_name("PREPARE");
        Ok(Statement::Deallocate((!self.eat("ALL")).then(|| self.simple_name()).transpose()?))
    }

    pub(super) fn discard(&mut self) -> Result<Statement> {
        let kinds = [
            ("ALL", Statement::DiscardAll),
            ("TEMP", Statement::DiscardTemporary),
            ("TEMPORARY", Statement::DiscardTemporary),
            ("PLANS", Statement::Idle("DISCARD PLANS")),
            ("SEQUENCES", Statement::Idle("DISCARD SEQUENCES")),
        ];
        self.choose(&kinds).ok_or_else(|| self.expected("ALL, TEMP, PLANS or SEQUENCES"))
    }

    /// Nothing can be listened to, so there is nothing to stop.
    pub(super) fn unlisten(&mut self) -> Result<Statement> {
        if !self.eat("*") {
            self.simple_name()?;
        }
        Ok(Statement::Idle("UNLISTEN"))
    }
}
