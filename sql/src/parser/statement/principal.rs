//! Users, groups and tokens.

use crate::ast::{AlterAction, CreateGroup, CreateToken, CreateUser, Member, Name, Secret, Statement, UserOption};
use crate::error::Result;
use crate::parser::Parser;
use crate::redact::is_secret_key;

const POSTGRES_ROLE_OPTIONS: &[&str] = &[
    "BYPASSRLS",
    "CONNECTION LIMIT",
    "CREATEDB",
    "CREATEROLE",
    "IN DATABASE",
    "IN GROUP",
    "IN ROLE",
    "NOINHERIT",
    "REPLICATION",
    "SUPERUSER",
    "VALID UNTIL",
];

impl Parser<'_, '_> {
    pub(super) fn create_user(&mut self) -> Result<Statement> {
        let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.principal()?);
        Ok(Statement::CreateUser(CreateUser { name, if_not_exists, options: self.user_options()? }))
    }

    pub(super) fn alter_user(&mut self) -> Result<AlterAction> {
        let options = self.user_options()?;
        if options.is_empty() {
            return Err(self.expected("PASSWORD, ENABLE, DISABLE, SET, RESET or RENAME TO"));
        }
        Ok(AlterAction::User(options))
    }

    fn user_options(&mut self) -> Result<Vec<UserOption>> {
        // Any mistake from here on may be a misplaced password.
        self.context.may_hold_password.set(true);
        self.eat("WITH");
        let mut options = Vec::new();
        loop {
            let switches = [("ENABLE", true), ("LOGIN", true), ("DISABLE", false), ("NOLOGIN", false)];
            options.push(if self.eat_any(&["PASSWORD", "ENCRYPTED PASSWORD", "SET PASSWORD", "IDENTIFIED BY"]) {
                self.eat("=");
                let password = (!self.eat("NULL")).then(|| self.secret_if(true, Self::string));
                UserOption::Password(password.transpose()?.map(Secret))
            } else if let Some(enabled) = self.choose(&switches) {
                UserOption::Enabled(enabled)
            } else if self.eat("SET") {
                let key = self.setting_key()?;
                if !self.eat_any(&["=", "TO"]) {
                    return Err(self.expected("\"=\" or TO"));
                }
                UserOption::Setting { value: self.secret_if(is_secret_key(&key), Self::user_setting)?, key }
            } else if self.eat("RESET") {
                self.refuse("ALTER USER ... RESET", &["ALL"])?;
                UserOption::Setting { key: self.setting_key()?, value: None }
            } else {
                self.refuse("a user with", POSTGRES_ROLE_OPTIONS)?;
                return Ok(options);
            });
        }
    }

    /// Unlike the value of a SET, this cannot be any text at all: that would take in a PASSWORD after it.
    fn user_setting(&mut self) -> Result<Option<String>> {
        if self.eat("DEFAULT") {
            return Ok(None);
        }
        Ok(Some(self.list(Self::setting_item)?.join(", ")))
    }

    pub(super) fn create_group(&mut self) -> Result<Statement> {
        let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.principal()?);
        let members = self.clause("WITH", Self::members)?.unwrap_or_default();
        Ok(Statement::CreateGroup(CreateGroup { name, if_not_exists, members }))
    }

    pub(super) fn alter_group(&mut self) -> Result<AlterAction> {
        if self.eat("ADD") {
            self.members().map(AlterAction::AddMembers)
        } else if self.eat_any(&["REMOVE", "DROP"]) {
            self.members().map(AlterAction::RemoveMembers)
        } else {
            Err(self.expected("ADD, REMOVE or RENAME TO"))
        }
    }

    pub(super) fn member(&mut self) -> Result<Member> {
        let kind = self.member_kind().ok_or_else(|| self.expected("USER or GROUP"))?;
        self.principal().map(kind)
    }

    fn member_kind(&mut self) -> Option<fn(Name) -> Member> {
        self.choose(&[("USER", Member::User as fn(Name) -> Member), ("GROUP", Member::Group)])
    }

    /// `USER a, b GROUP c`: a kind holds until the next.
    fn members(&mut self) -> Result<Vec<Member>> {
        let mut kind = self.member_kind().ok_or_else(|| self.expected("USER or GROUP"))?;
        let mut members = Vec::new();
        loop {
            members.push(kind(self.principal()?));
            let has_comma = self.eat(",");
            match self.member_kind() {
                Some(next) => kind = next,
                None if has_comma => {}
                None => return Ok(members),
            }
        }
    }

    /// `[FOR [USER] u]`
    pub(super) fn for_user(&mut self) -> Result<Option<Name>> {
        self.clause("FOR", |parser| {
            parser.eat_before_name("USER");
            parser.principal()
        })
    }

    pub(super) fn create_token(&mut self) -> Result<Statement> {
        let mut token = CreateToken { user: self.for_user()?, expires_in: None, comment: None };
        loop {
            if self.eat_any(&["EXPIRES IN INTERVAL", "EXPIRES IN"]) {
                self.once(&mut token.expires_in, "EXPIRES IN", Self::duration)?;
            } else if self.eat("COMMENT") {
                self.once(&mut token.comment, "COMMENT", Self::string)?;
            } else {
                return Ok(Statement::CreateToken(token));
            }
        }
    }

    /// The id is kept out of the log, since a token itself is easily pasted in its place.
    pub(super) fn drop_token(&mut self) -> Result<Statement> {
        Ok(Statement::DropToken { if_exists: self.eat("IF EXISTS"), id: self.secret_if(true, Self::string)? })
    }
}
