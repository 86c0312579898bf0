//! INSERT, UPDATE, DELETE, MERGE and TRUNCATE.

use sqlparser::ast::helpers::attached_token::AttachedToken;
use sqlparser::ast::{Expr, SelectItem, SetExpr, TableWithJoins, Value, With};

use crate::ParseError;
use crate::ast::{
    Assignment, Delete, Insert, InsertMode, Merge, MergeAction, MergeClause, MergeKind, Name, PartitionValue,
    Statement, Target, Update,
};
use crate::error::Result;
use crate::parser::Parser;
use crate::parser::query::{empty_select, query_of};

const MERGE_KINDS: &[(&str, MergeKind)] = &[
    ("MATCHED", MergeKind::Matched),
    ("NOT MATCHED BY SOURCE", MergeKind::NotMatchedBySource),
    ("NOT MATCHED BY TARGET", MergeKind::NotMatched),
    ("NOT MATCHED", MergeKind::NotMatched),
];

impl Parser<'_, '_> {
    /// The statements that may start with WITH.
    pub(super) fn query_or_change(&mut self) -> Result<Statement> {
        let with = self.with()?;
        if self.eat("INSERT") {
            self.insert(with)
        } else if self.eat("UPDATE") {
            self.update(with)
        } else if self.eat("DELETE") {
            self.delete(with)
        } else if self.eat("MERGE") {
            self.merge(with).map(Statement::Merge)
        } else {
            self.query_after(with).map(super::table::query_or_table)
        }
    }

    fn insert(&mut self, with: Option<With>) -> Result<Statement> {
        self.refuse("INSERT", &["WITH SCHEMA EVOLUTION"])?;
        let is_directory = self.at("OVERWRITE DIRECTORY") && (self.is_string(2) || self.is_ahead(2, "USING"));
        if (is_directory && self.eat("OVERWRITE DIRECTORY")) || self.eat("OVERWRITE LOCAL DIRECTORY") {
            return self.export(with);
        }
        let mut mode = self
            .choose(&[("INTO", InsertMode::Append), ("OVERWRITE", InsertMode::Overwrite)])
            .ok_or_else(|| self.expected("INTO or OVERWRITE"))?;
        self.eat_before_name("TABLE");
        let table = self.name()?;
        let partition = self.partition()?;
        self.refuse("INSERT ...", &["IF NOT EXISTS", "DEFAULT VALUES", "REPLACE USING", "REPLACE ON"])?;
        let has_columns = self.is_word(1) && !self.is_query(1);
        let columns = if has_columns { self.optional_list(Self::column_name)? } else { Vec::new() };
        let by_name = columns.is_empty() && self.eat("BY NAME");
        if mode == InsertMode::Append && self.eat("REPLACE WHERE") {
            mode = InsertMode::ReplaceWhere(Box::new(self.expr()?));
        }
        let source = self.query()?;
        Ok(Statement::Insert(Box::new(Insert { with, table, mode, partition, columns, by_name, source })))
    }

    /// `[PARTITION (a = 1, b)]`
    pub(super) fn partition(&mut self) -> Result<Vec<PartitionValue>> {
        let entry = |parser: &mut Self| {
            Ok(PartitionValue { column: parser.simple_name()?, value: parser.clause("=", Self::constant)? })
        };
        Ok(self.clause("PARTITION", |parser| parser.list_in_parens(entry))?.unwrap_or_default())
    }

    fn target(&mut self) -> Result<Target> {
        let name = self.name()?;
        if self.at_any(&["@", "VERSION AS OF", "TIMESTAMP AS OF"]) {
            return Err(self.unsupported("changing an earlier version of a table"));
        }
        Ok(Target { name, alias: self.alias()?.map(|alias| alias.value) })
    }

    fn assignment(&mut self) -> Result<Assignment> {
        if self.at("(") {
            return Err(self.unsupported("assigning to a list of columns"));
        }
        let column = self.column_name()?;
        self.expect("=")?;
        Ok(Assignment { column, value: self.expr()? })
    }

    fn condition(&mut self) -> Result<Option<Expr>> {
        self.refuse("", &["WHERE CURRENT OF"])?;
        self.clause("WHERE", Self::expr)
    }

    fn update(&mut self, with: Option<With>) -> Result<Statement> {
        let target = self.target()?;
        self.expect("SET")?;
        let assignments = self.list(Self::assignment)?;
        if let Some(source) = self.clause("FROM", Self::further_tables)? {
            let on = self.condition()?.unwrap_or(Expr::value(Value::Boolean(true)));
            let clauses = vec![MergeClause {
                kind: MergeKind::Matched,
                condition: None,
                action: MergeAction::Update(assignments),
            }];
            return Ok(Statement::Merge(Box::new(Merge {
                with,
                is_update: true,
                schema_evolution: false,
                target,
                source,
                on,
                clauses,
            })));
        }
        Ok(Statement::Update(Box::new(Update { with, target, assignments, condition: self.condition()? })))
    }

    fn delete(&mut self, with: Option<With>) -> Result<Statement> {
        self.expect("FROM")?;
        let target = self.target()?;
        let (using, mut condition) = (self.clause("USING", Self::further_tables)?, self.condition()?);
        if let Some(relation) = using {
            let mut select = empty_select(AttachedToken::empty());
            select.projection = vec![SelectItem::UnnamedExpr(Expr::value(Value::Boolean(true)))];
            (select.from, select.selection) = (vec![TableWithJoins { relation, joins: Vec::new() }], condition);
            condition = Some(Expr::Exists { subquery: query_of(Box::new(SetExpr::Select(select))), negated: false });
        }
        Ok(Statement::Delete(Box::new(Delete { with, target, condition })))
    }

    pub(super) fn merge(&mut self, with: Option<With>) -> Result<Box<Merge>> {
        let schema_evolution = self.eat("WITH SCHEMA EVOLUTION");
        self.expect("INTO")?;
        let target = self.target()?;
        self.expect("USING")?;
        let source = self.table_factor()?;
        self.expect("ON")?;
        let on = self.expr()?;
        let mut clauses: Vec<MergeClause> = Vec::new();
        while clauses.is_empty() || self.at("WHEN") {
            let position = self.position();
            let clause = self.merge_clause()?;
            if clauses.iter().rfind(|earlier| earlier.kind == clause.kind).is_some_and(|last| last.condition.is_none())
            {
                return Err(ParseError::syntax("unreachable WHEN clause in MERGE", position)
                    .with_hint("Only the last clause of each kind may omit its condition."));
            }
            clauses.push(clause);
        }
        Ok(Box::new(Merge { with, is_update: false, schema_evolution, target, source, on, clauses }))
    }

    fn merge_clause(&mut self) -> Result<MergeClause> {
        self.expect("WHEN")?;
        let kind = self.choose(MERGE_KINDS).ok_or_else(|| self.expected("MATCHED or NOT MATCHED"))?;
        let condition = self.clause("AND", Self::expr)?;
        self.expect("THEN")?;
        self.refuse("MERGE ...", &["DO NOTHING", "INSERT DEFAULT VALUES"])?;
        let action = if kind == MergeKind::NotMatched {
            self.merge_insert()?
        } else if self.eat("DELETE") {
            MergeAction::Delete
        } else if kind == MergeKind::Matched && self.eat("UPDATE SET *") {
            MergeAction::UpdateAll { except: self.except()? }
        } else if self.eat("UPDATE") {
            self.expect("SET")?;
            MergeAction::Update(self.list(Self::assignment)?)
        } else {
            return Err(self.expected("UPDATE or DELETE"));
        };
        Ok(MergeClause { kind, condition, action })
    }

    fn merge_insert(&mut self) -> Result<MergeAction> {
        self.expect("INSERT")?;
        if self.eat("*") {
            return Ok(MergeAction::InsertAll { except: self.except()? });
        }
        let columns = self.optional_list(Self::column_name)?;
        let position = self.position();
        self.expect("VALUES")?;
        let values = self.list_in_parens(Self::expr)?;
        if !columns.is_empty() && columns.len() != values.len() {
            let more = if columns.len() > values.len() { "columns than values" } else { "values than columns" };
            return Err(ParseError::syntax(format!("INSERT has more {more}"), position));
        }
        Ok(MergeAction::Insert { columns, values })
    }

    fn except(&mut self) -> Result<Vec<Name>> {
        Ok(self.clause("EXCEPT", |parser| parser.list_in_parens(Self::column_name))?.unwrap_or_default())
    }

    pub(super) fn truncate(&mut self) -> Result<Statement> {
        self.eat_before_name("TABLE");
        let (table, partition) = (self.name()?, self.partition()?);
        if self.at(",") {
            return Err(self.unsupported("TRUNCATE of several tables"));
        }
        self.refuse("TRUNCATE ...", &["CASCADE"])?;
        Ok(Statement::Truncate { table, partition })
    }
}
