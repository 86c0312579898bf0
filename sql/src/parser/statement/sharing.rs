//! The statements of Delta Sharing.

use std::time::Duration;

use crate::ParseError;
use crate::ast::{
    AlterAction, CreateMirror, CreateMode, CreateProvider, CreateRecipient, GrantShare, GrantVerb, MirrorOf, Name,
    ObjectKind, Privilege, RotateToken, Securable, ShareTable, SharingServer, ShowSharing, Statement,
};
use crate::error::Result;
use crate::parser::Parser;

const LISTED_KINDS: &[(&str, ObjectKind)] =
    &[("SHARES", ObjectKind::Share), ("RECIPIENTS", ObjectKind::Recipient), ("PROVIDERS", ObjectKind::Provider)];

impl Parser<'_, '_> {
    pub(super) fn alter_share(&mut self) -> Result<Option<AlterAction>> {
        let unsupported = ["ADD SCHEMA", "ADD VIEW", "ADD VOLUME", "ADD MODEL", "REMOVE SCHEMA", "ALTER TABLE"];
        self.refuse("ALTER SHARE ...", &unsupported)?;
        let Some(adds) = self.choose(&[("ADD", true), ("REMOVE", false)]) else { return Ok(None) };
        ["TABLE", "MATERIALIZED VIEW", "STREAMING TABLE"].iter().any(|kind| self.eat_before_name(kind));
        let table = self.name()?;
        if !adds {
            return Ok(Some(AlterAction::RemoveFromShare(table)));
        }
        let (mut comment, mut alias, mut with_history) = (None, None, None);
        let history = [("WITH HISTORY", true), ("WITH CHANGE DATA FEED", true), ("WITHOUT HISTORY", false)];
        loop {
            self.refuse("ALTER SHARE ... ADD TABLE ...", &["PARTITION"])?;
            if self.eat("COMMENT") {
                self.once(&mut comment, "COMMENT", Self::string)?;
            } else if self.eat("AS") {
                self.once(&mut alias, "AS", Self::name)?;
            } else if let Some(chosen) = self.choose(&history) {
                self.once(&mut with_history, "HISTORY", |_| Ok(chosen))?;
            } else {
                break;
            }
        }
        if let Some(alias) = alias.as_ref().filter(|alias| alias.parts.len() > 2) {
            return Err(ParseError::syntax("a table is shared as schema.name", alias.position));
        }
        Ok(Some(AlterAction::AddToShare(ShareTable {
            table,
            comment,
            alias,
            with_history: with_history != Some(false),
        })))
    }

    pub(super) fn create_recipient(&mut self) -> Result<Statement> {
        let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.simple_name()?);
        self.refuse("CREATE RECIPIENT ...", &["USING ID"])?;
        let (comment, expires_in) = (self.clause("COMMENT", Self::string)?, self.lifetime("EXPIRES IN")?);
        let comment = if comment.is_some() { comment } else { self.clause("COMMENT", Self::string)? };
        self.refuse("CREATE RECIPIENT ...", &["PROPERTIES"])?;
        Ok(Statement::CreateRecipient(CreateRecipient { name, if_not_exists, expires_in, comment }))
    }

    pub(super) fn rotate_token(&mut self, recipient: Name) -> Result<Statement> {
        let (expires_in, old_lasts) = (self.lifetime("EXPIRES IN")?, self.lifetime("KEEP OLD FOR")?);
        Ok(Statement::RotateToken(RotateToken { recipient, expires_in, old_lasts }))
    }

    fn lifetime(&mut self, phrase: &str) -> Result<Option<Duration>> {
        self.clause(phrase, |parser| {
            parser.eat("INTERVAL");
            parser.duration()
        })
    }

    /// After the word RECIPIENT.
    pub(super) fn grant_share(
        &mut self,
        verb: GrantVerb,
        privileges: &[Privilege],
        on: Securable,
    ) -> Result<Statement> {
        let is_select = matches!(privileges, [only] if only.name == "SELECT" && only.columns.is_empty());
        if verb == GrantVerb::Deny || !is_select || on.kind != ObjectKind::Share {
            return Err(ParseError::syntax("a recipient can only be granted SELECT on a share", on.name.position));
        }
        let (is_granted, recipients) = (verb == GrantVerb::Grant, self.list(Self::simple_name)?);
        Ok(Statement::GrantShare(GrantShare { is_granted, share: on.name, recipients }))
    }

    pub(super) fn create_provider(&mut self, mode: CreateMode) -> Result<Statement> {
        let (mode, name) = (self.create_mode(mode)?, self.simple_name()?);
        self.eat("USING DELTASHARING");
        let (server, comment) = (self.sharing_server()?, self.clause("COMMENT", Self::string)?);
        Ok(Statement::CreateProvider(CreateProvider { name, mode, server, comment }))
    }

    /// After the word USING.
    pub(super) fn create_mirror(
        &mut self,
        name: Name,
        if_not_exists: bool,
        mut comment: Option<String>,
    ) -> Result<Statement> {
        let of = if self.eat("CONNECTION") {
            let connection = self.simple_name()?;
            comment = self.clause("COMMENT", Self::string)?.or(comment);
            MirrorOf::Connection { connection, options: self.clause("OPTIONS", Self::properties)?.unwrap_or_default() }
        } else if self.eat("DELTASHARING") {
            MirrorOf::Server(self.sharing_server()?)
        } else if self.eat("SHARE") {
            let mut provider = self.name()?;
            match (provider.parts.pop(), provider.parts.len()) {
                (Some(share), 1) => MirrorOf::Share { provider, share },
                _ => return Err(ParseError::syntax("a share is named as provider.share", provider.position)),
            }
        } else {
            return Err(self.expected("CONNECTION, DELTASHARING or SHARE"));
        };
        let comment = if comment.is_some() { comment } else { self.clause("COMMENT", Self::string)? };
        Ok(Statement::CreateMirror(CreateMirror { name, if_not_exists, of, comment }))
    }

    fn sharing_server(&mut self) -> Result<SharingServer> {
        self.context.may_hold_password.set(true);
        self.expect("LOCATION")?;
        let endpoint = self.string()?;
        self.expect("WITH CREDENTIAL")?;
        let token = self.in_parens(|parser| {
            let position = parser.position();
            if !parser.key()?.eq_ignore_ascii_case("bearerToken") {
                return Err(ParseError::syntax("the one key of this credential is bearerToken", position));
            }
            parser.eat("=");
            parser.confidential()
        })?;
        Ok(SharingServer { endpoint, token })
    }

    pub(super) fn show_sharing(&mut self) -> Result<Option<ShowSharing>> {
        Ok(Some(if self.eat("SHARES IN PROVIDER") {
            ShowSharing::Offered { provider: self.simple_name()?, like: self.pattern()? }
        } else if let Some(kind) = self.choose(LISTED_KINDS) {
            ShowSharing::Objects { kind, like: self.pattern()? }
        } else if self.eat("ALL IN SHARE") {
            ShowSharing::Contents(self.simple_name()?)
        } else if self.eat_before_name("GRANTS TO RECIPIENT") {
            ShowSharing::GrantsTo(self.simple_name()?)
        } else {
            return Ok(None);
        }))
    }
}
