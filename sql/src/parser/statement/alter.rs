//! ALTER, and the statements that are another way to write one: COMMENT ON, SET TAG and UNSET TAG.

use crate::ParseError;
use crate::ast::{
    Alter, AlterAction, AlterColumn, ColumnChange, ColumnPlace, ConstraintRef, Name, NewColumn, ObjectKind, Statement,
};
use crate::error::Result;
use crate::parser::Parser;

const UNSUPPORTED_TABLE_ACTIONS: &[&str] = &[
    "ADD IF NOT EXISTS PARTITION",
    "ADD PARTITION",
    "ATTACH PARTITION",
    "DETACH PARTITION",
    "DISABLE",
    "DROP FEATURE",
    "DROP IF EXISTS PARTITION",
    "DROP PARTITION",
    "ENABLE",
    "PARTITION",
    "RECOVER PARTITIONS",
    "RENAME CONSTRAINT",
    "REPLACE COLUMNS",
    "SET EXTERNAL",
    "SET FILEFORMAT",
    "SET MANAGED",
    "SET SERDE",
    "SET SERDEPROPERTIES",
    "VALIDATE CONSTRAINT",
];

const UPKEEP: &[(&str, Option<bool>)] = &[
    ("ENABLE PREDICTIVE OPTIMIZATION", Some(true)),
    ("DISABLE PREDICTIVE OPTIMIZATION", Some(false)),
    ("INHERIT PREDICTIVE OPTIMIZATION", None),
];

const UNSUPPORTED_ACTIONS: &[&str] = &["SET LOCATION", "SET MANAGED LOCATION", "SET SCHEMA"];

impl Parser<'_, '_> {
    pub(super) fn alter(&mut self) -> Result<Statement> {
        self.refuse("ALTER", &["POLICY"]).map_err(|refusal| refusal.with_hint("Use CREATE OR REPLACE POLICY."))?;
        let kind = self.object_kind("ALTER")?;
        let if_exists = self.eat("IF EXISTS");
        let name = self.name_of(kind)?;
        if kind == ObjectKind::Recipient && !if_exists && self.eat("ROTATE TOKEN") {
            return self.rotate_token(name);
        }
        let action = self.alter_action(kind)?;
        Ok(Statement::Alter(Box::new(Alter { kind, name, if_exists, action })))
    }

    fn alter_action(&mut self, kind: ObjectKind) -> Result<AlterAction> {
        if !matches!(kind, ObjectKind::Function | ObjectKind::Secret) && self.eat("RENAME TO") {
            return self.name_of(kind).map(AlterAction::Rename);
        }
        let action = match kind {
            ObjectKind::User => return self.alter_user(),
            ObjectKind::Group => return self.alter_group(),
            _ if self.eat_any(&["OWNER TO", "SET OWNER TO"]) => Some(AlterAction::SetOwner(self.principal()?)),
            ObjectKind::Catalog
            | ObjectKind::Schema
            | ObjectKind::Table
            | ObjectKind::MaterializedView
            | ObjectKind::StreamingTable
                if let Some(upkeep) = self.choose(UPKEEP) =>
            {
                Some(AlterAction::SetUpkeep(upkeep))
            }
            ObjectKind::Job | ObjectKind::Pipeline | ObjectKind::MaterializedView | ObjectKind::StreamingTable
                if let Some(change) = self.schedule_change()? =>
            {
                Some(AlterAction::Schedule(change))
            }
            ObjectKind::Catalog | ObjectKind::Schema | ObjectKind::Volume => self.alter_annotations()?,
            ObjectKind::Table | ObjectKind::MaterializedView | ObjectKind::StreamingTable => self.alter_table()?,
            ObjectKind::View => self.alter_view()?,
            ObjectKind::ExternalLocation if self.eat("SET STORAGE CREDENTIAL") => {
                Some(AlterAction::SetCredential(self.simple_name()?))
            }
            ObjectKind::ExternalLocation => self.clause("SET URL", |parser| {
                Ok(AlterAction::SetUrl { url: parser.url()?, force: parser.eat("FORCE") })
            })?,
            ObjectKind::Share => self.alter_share()?,
            ObjectKind::Function
            | ObjectKind::Recipient
            | ObjectKind::Provider
            | ObjectKind::Pipeline
            | ObjectKind::Job
            | ObjectKind::Connection
            | ObjectKind::Metastore
            | ObjectKind::StorageCredential
            | ObjectKind::SecretScope
            | ObjectKind::Secret => None,
        };
        action.ok_or_else(|| {
            let context = format!("ALTER {} ...", kind.keyword());
            self.refuse_or_expect(&context, UNSUPPORTED_ACTIONS, "a change, such as OWNER TO")
        })
    }

    /// Properties and tags.
    fn alter_annotations(&mut self) -> Result<Option<AlterAction>> {
        Ok(Some(if self.eat_any(&["SET TBLPROPERTIES", "SET DBPROPERTIES", "SET PROPERTIES"]) {
            AlterAction::SetProperties(self.properties()?)
        } else if self.eat_any(&["UNSET TBLPROPERTIES", "UNSET DBPROPERTIES", "UNSET PROPERTIES"]) {
            AlterAction::UnsetProperties { if_exists: self.eat("IF EXISTS"), keys: self.keys()? }
        } else if self.eat("SET TAGS") {
            AlterAction::SetTags(self.tags()?)
        } else if self.eat("UNSET TAGS") {
            AlterAction::UnsetTags(self.keys()?)
        } else {
            return Ok(None);
        }))
    }

    fn alter_view(&mut self) -> Result<Option<AlterAction>> {
        if self.eat("AS") {
            return Ok(Some(AlterAction::SetQuery(self.source(Self::query)?)));
        }
        if !self.eat_any(&["ALTER COLUMN", "ALTER"]) {
            return self.alter_annotations();
        }
        let column = self.column_name()?;
        if !self.at_any(&["COMMENT", "SET TAGS", "UNSET TAGS"]) {
            return Err(self.expected("COMMENT, SET TAGS or UNSET TAGS"));
        }
        Ok(self.column_change()?.map(|change| AlterAction::AlterColumns(vec![AlterColumn { column, change }])))
    }

    fn alter_table(&mut self) -> Result<Option<AlterAction>> {
        self.refuse("ALTER TABLE ...", UNSUPPORTED_TABLE_ACTIONS)?;
        Ok(Some(if self.eat("ADD") {
            if self.at_table_constraint() {
                AlterAction::AddConstraint(self.table_constraint()?)
            } else {
                self.add_columns()?
            }
        } else if self.eat("DROP ROW FILTER") {
            AlterAction::DropRowFilter
        } else if self.at_any(&["DROP CONSTRAINT", "DROP PRIMARY KEY", "DROP FOREIGN KEY"]) {
            self.drop_constraint()?
        } else if self.eat_any(&["DROP COLUMNS", "DROP COLUMN", "DROP"]) {
            self.drop_columns()?
        } else if self.eat_any(&["RENAME COLUMN", "RENAME"]) {
            let column = self.column_name()?;
            self.expect("TO")?;
            AlterAction::RenameColumn { column, to: self.simple_name()? }
        } else if self.eat_any(&["ALTER COLUMN", "CHANGE COLUMN", "ALTER", "CHANGE"]) {
            AlterAction::AlterColumns(self.list(Self::alter_column)?.concat())
        } else if self.eat("CLUSTER BY") {
            AlterAction::ClusterBy(self.clustering_columns()?)
        } else if self.eat("SET ROW FILTER") {
            AlterAction::SetRowFilter(self.row_filter()?)
        } else {
            return self.alter_annotations();
        }))
    }

    fn add_columns(&mut self) -> Result<AlterAction> {
        self.eat_any(&["COLUMNS", "COLUMN"]);
        let if_not_exists = self.eat("IF NOT EXISTS");
        let mut constraints = Vec::new();
        let columns = self.loose_list(|parser| {
            // PostgreSQL repeats the action for each column.
            parser.eat("ADD COLUMN");
            let name = parser.column_name()?;
            Ok(NewColumn { column: parser.column(name, &mut constraints)?, place: parser.column_place()? })
        })?;
        Ok(AlterAction::AddColumns { columns, constraints, if_not_exists })
    }

    fn column_place(&mut self) -> Result<Option<ColumnPlace>> {
        if self.eat("FIRST") {
            return Ok(Some(ColumnPlace::First));
        }
        self.clause("AFTER", |parser| parser.simple_name().map(ColumnPlace::After))
    }

    fn drop_columns(&mut self) -> Result<AlterAction> {
        let if_exists = self.eat("IF EXISTS");
        let columns = self.loose_list(|parser| {
            parser.eat("DROP COLUMN");
            parser.column_name()
        })?;
        self.refuse("DROP COLUMN ...", &["CASCADE"])?;
        self.eat("RESTRICT");
        Ok(AlterAction::DropColumns { columns, if_exists })
    }

    fn drop_constraint(&mut self) -> Result<AlterAction> {
        let is_named = self.eat("DROP CONSTRAINT");
        let is_primary = !is_named && self.eat("DROP PRIMARY KEY");
        if !is_named && !is_primary {
            self.expect("DROP FOREIGN KEY")?;
        }
        let if_exists = self.eat("IF EXISTS");
        let constraint = if is_named {
            ConstraintRef::Named(self.simple_name()?)
        } else if is_primary {
            ConstraintRef::PrimaryKey
        } else {
            ConstraintRef::ForeignKey(self.list_in_parens(Self::simple_name)?)
        };
        Ok(AlterAction::DropConstraint { constraint, if_exists, cascade: self.cascade() })
    }

    /// A column and one or more changes to it.
    fn alter_column(&mut self) -> Result<Vec<AlterColumn>> {
        self.eat("ALTER COLUMN");
        let column = self.column_name()?;
        let mut changes = Vec::from_iter(self.column_change()?);
        if changes.is_empty() && self.is_word(0) && self.is_word(1) && !self.at_any(&["SET", "DROP", "ADD"]) {
            // Hive's form, `CHANGE old new type`.
            if !self.ident()?.value.eq_ignore_ascii_case(column.last()) {
                let refusal = ParseError::unsupported("renaming with CHANGE COLUMN", column.position);
                return Err(refusal.with_hint("Use RENAME COLUMN."));
            }
            changes.push(ColumnChange::SetType(self.data_type()?));
        }
        while let Some(change) = self.column_change()? {
            changes.push(change);
        }
        self.refuse("ALTER COLUMN ...", &["USING", "ADD GENERATED", "DROP IDENTITY", "SET STATISTICS", "SET STORAGE"])?;
        if changes.is_empty() {
            return Err(self.expected("a change, such as TYPE, COMMENT or SET NOT NULL"));
        }
        Ok(changes.into_iter().map(|change| AlterColumn { column: column.clone(), change }).collect())
    }

    fn column_change(&mut self) -> Result<Option<ColumnChange>> {
        let simple = self.choose(&[
            ("SET NOT NULL", ColumnChange::SetNotNull),
            ("DROP NOT NULL", ColumnChange::DropNotNull),
            ("DROP DEFAULT", ColumnChange::DropDefault),
            ("DROP MASK", ColumnChange::DropMask),
            ("SYNC IDENTITY", ColumnChange::SyncIdentity),
        ]);
        Ok(Some(if let Some(change) = simple {
            change
        } else if self.eat_any(&["TYPE", "SET DATA TYPE"]) {
            ColumnChange::SetType(self.data_type()?)
        } else if self.eat("SET DEFAULT") {
            ColumnChange::SetDefault(Box::new(self.source(Self::expr)?))
        } else if self.eat("COMMENT") {
            ColumnChange::SetComment(Some(self.string()?))
        } else if self.eat("SET MASK") {
            ColumnChange::SetMask(self.function_using_columns()?)
        } else if self.eat("SET TAGS") {
            ColumnChange::SetTags(self.tags()?)
        } else if self.eat("UNSET TAGS") {
            ColumnChange::UnsetTags(self.keys()?)
        } else {
            return Ok(self.column_place()?.map(ColumnChange::Move));
        }))
    }

    pub(super) fn comment_on(&mut self) -> Result<Statement> {
        let subject = self.subject("COMMENT ON")?;
        self.expect("IS")?;
        let comment = if self.eat("NULL") { None } else { Some(self.string()?) };
        Ok(Statement::Comment(subject.alter(comment, AlterAction::SetComment, ColumnChange::SetComment)))
    }

    /// `ON ... key [= value]`
    pub(super) fn set_tag(&mut self) -> Result<Statement> {
        let subject = self.tag_subject("SET TAG ON")?;
        let tag = (self.key()?, self.clause("=", Self::key)?.unwrap_or_default());
        Ok(Statement::Alter(subject.alter(vec![tag], AlterAction::SetTags, ColumnChange::SetTags)))
    }

    pub(super) fn unset_tag(&mut self) -> Result<Statement> {
        self.expect("TAG")?;
        let subject = self.tag_subject("UNSET TAG ON")?;
        Ok(Statement::Alter(subject.alter(vec![self.key()?], AlterAction::UnsetTags, ColumnChange::UnsetTags)))
    }

    fn tag_subject(&mut self, verb: &str) -> Result<Subject> {
        if self.is_any_ahead(1, &["FUNCTION", "EXTERNAL LOCATION"]) {
            return Err(self.unsupported("a tag on a function or an external location"));
        }
        self.subject(verb)
    }

    /// `ON kind name` or `ON COLUMN table.column`.
    fn subject(&mut self, verb: &str) -> Result<Subject> {
        self.expect("ON")?;
        self.refuse(verb, &["USER", "GROUP", "CONSTRAINT", "POLICY"])?;
        if !self.eat("COLUMN") {
            let kind = self.object_kind(verb)?;
            return Ok(Subject { kind, name: self.name_of(kind)?, column: None });
        }
        let mut table = self.name()?;
        let column = Name { parts: Vec::from_iter(table.parts.pop()), ..table.clone() };
        if table.parts.is_empty() {
            return Err(ParseError::syntax("the column's name must be qualified by its table", table.position));
        }
        Ok(Subject { kind: ObjectKind::Table, name: table, column: Some(column) })
    }
}

/// An object, or one of its columns.
struct Subject {
    kind: ObjectKind,
    name: Name,
    column: Option<Name>,
}

impl Subject {
    fn alter<T>(self, value: T, of_object: fn(T) -> AlterAction, of_column: fn(T) -> ColumnChange) -> Box<Alter> {
        let action = match self.column {
            Some(column) => AlterAction::AlterColumns(vec![AlterColumn { column, change: of_column(value) }]),
            None => of_object(value),
        };
        Box::new(Alter { kind: self.kind, name: self.name, if_exists: false, action })
    }
}
