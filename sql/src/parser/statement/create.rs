//! The words after CREATE, and the objects that take only a few clauses.

use super::table::Keyword;
use crate::ParseError;
use crate::ast::{CreateExternalLocation, CreateMode, CreateNamespace, ObjectKind, Statement};
use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn create(&mut self) -> Result<Statement> {
        let mode = if self.eat("OR REPLACE") { CreateMode::OrReplace } else { CreateMode::Create };
        if self.at_dataset() {
            return self.create_dataset(mode);
        }
        if mode == CreateMode::Create && self.eat("FLOW") {
            return self.create_flow();
        }
        self.refuse("CREATE", &["GLOBAL TEMPORARY", "GLOBAL TEMP"])?;
        if self.eat_any(&["TEMPORARY", "TEMP", "LOCAL TEMPORARY", "LOCAL TEMP"]) {
            return match self.object_kind("CREATE TEMPORARY")? {
                ObjectKind::Table => self.create_table(mode, Keyword::Temporary),
                ObjectKind::View => self.create_view(mode, true),
                ObjectKind::Function => self.create_function(mode, true),
                kind => Err(self.unsupported(&format!("CREATE TEMPORARY {}", kind.keyword()))),
            };
        }
        if self.eat("EXTERNAL TABLE") {
            return self.create_table(mode, Keyword::External);
        }
        if mode == CreateMode::Create && self.eat("EXTERNAL VOLUME") {
            return self.create_volume(true);
        }
        if mode == CreateMode::Create && self.eat("INDEX") {
            self.eat("IF NOT EXISTS");
            (!self.at("ON")).then(|| self.simple_name()).transpose()?;
            self.expect("ON")?;
            let table = self.name()?;
            self.clause("USING", Self::simple_name)?;
            return Ok(Statement::CreateIndex { table, columns: self.list_in_parens(Self::simple_name)? });
        }
        if mode == CreateMode::Create && self.eat("FOREIGN CATALOG") {
            let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.simple_name()?);
            if !self.at("USING CONNECTION") {
                return Err(self.expected("USING CONNECTION"));
            }
            self.expect("USING")?;
            return self.create_mirror(name, if_not_exists, None);
        }
        if self.eat("POLICY") {
            return self.create_policy(mode);
        }
        if mode == CreateMode::Create && self.eat("TOKEN") {
            return self.create_token();
        }
        match self.object_kind("CREATE")? {
            ObjectKind::Table => self.create_table(mode, Keyword::None),
            ObjectKind::View => self.create_view(mode, false),
            ObjectKind::Function => self.create_function(mode, false),
            ObjectKind::StorageCredential => self.create_credential(mode),
            ObjectKind::Pipeline => self.create_pipeline(mode),
            ObjectKind::Job => self.create_job(mode),
            ObjectKind::Connection => self.create_connection(mode),
            ObjectKind::Secret => self.create_secret(mode),
            ObjectKind::Provider => self.create_provider(mode),
            kind if mode == CreateMode::OrReplace => {
                Err(self.unsupported(&format!("CREATE OR REPLACE {}", kind.keyword())))
            }
            ObjectKind::Catalog => match self.create_namespace(ObjectKind::Catalog)? {
                CreateNamespace { name, if_not_exists, comment, location: None, properties }
                    if properties.is_empty() && self.eat("USING") =>
                {
                    self.create_mirror(name, if_not_exists, comment)
                }
                own => Ok(Statement::CreateCatalog(own)),
            },
            ObjectKind::Share => self.create_namespace(ObjectKind::Share).map(Statement::CreateShare),
            ObjectKind::Recipient => self.create_recipient(),
            ObjectKind::Schema => self.create_namespace(ObjectKind::Schema).map(Statement::CreateSchema),
            ObjectKind::ExternalLocation => self.create_external_location(),
            ObjectKind::Volume => self.create_volume(false),
            ObjectKind::SecretScope => self.create_namespace(ObjectKind::SecretScope).map(Statement::CreateSecretScope),
            ObjectKind::User => self.create_user(),
            ObjectKind::Group => self.create_group(),
            kind @ (ObjectKind::Metastore | ObjectKind::MaterializedView | ObjectKind::StreamingTable) => {
                Err(self.unsupported(&format!("CREATE {}", kind.keyword())))
            }
        }
    }

    /// Folds an IF NOT EXISTS into what the words before the kind said.
    pub(super) fn create_mode(&mut self, mode: CreateMode) -> Result<CreateMode> {
        let position = self.position();
        match (self.eat("IF NOT EXISTS"), mode) {
            (false, _) => Ok(mode),
            (true, CreateMode::Create) => Ok(CreateMode::IfNotExists),
            (true, _) => Err(ParseError::syntax("REPLACE and IF NOT EXISTS cannot be used together", position)),
        }
    }

    fn create_namespace(&mut self, kind: ObjectKind) -> Result<CreateNamespace> {
        let if_not_exists = self.eat("IF NOT EXISTS");
        let name = self.name_of(kind)?;
        let (mut comment, mut location, mut properties) = (None, None, None);
        loop {
            if self.eat("COMMENT") {
                self.once(&mut comment, "COMMENT", Self::string)?;
            } else if self.eat_any(&["MANAGED LOCATION", "LOCATION"]) {
                self.once(&mut location, "LOCATION", Self::string)?;
            } else if self.eat_any(&["WITH DBPROPERTIES", "WITH PROPERTIES"]) {
                self.once(&mut properties, "WITH DBPROPERTIES", Self::properties)?;
            } else {
                let context = format!("CREATE {} ...", kind.keyword());
                self.refuse(&context, &["AUTHORIZATION", "OPTIONS", "RETAIN DROPPED"])?;
                let properties = properties.unwrap_or_default();
                return Ok(CreateNamespace { name, if_not_exists, comment, location, properties });
            }
        }
    }

    fn create_external_location(&mut self) -> Result<Statement> {
        let if_not_exists = self.eat("IF NOT EXISTS");
        let name = self.simple_name()?;
        self.expect("URL")?;
        let url = self.url()?;
        let credential = self.clause("WITH", |parser| {
            parser.in_parens(|parser| {
                parser.eat("STORAGE");
                parser.expect("CREDENTIAL").and_then(|()| parser.simple_name())
            })
        })?;
        let comment = self.clause("COMMENT", Self::string)?;
        Ok(Statement::CreateExternalLocation(CreateExternalLocation { name, if_not_exists, url, credential, comment }))
    }

    /// Databricks takes a location's URL in quotes or in backticks.
    pub(super) fn url(&mut self) -> Result<String> {
        if self.text(0).starts_with('`') { Ok(self.ident()?.value) } else { self.string() }
    }
}
