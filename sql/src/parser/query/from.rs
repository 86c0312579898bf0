//! Joins.

use sqlparser::ast::{Join, JoinConstraint, JoinOperator, ObjectName, TableAlias, TableFactor, TableWithJoins};

use crate::error::Result;
use crate::parser::Parser;

type JoinKind = fn(JoinConstraint) -> JoinOperator;

const JOIN_KINDS: &[(&str, JoinKind)] = &[
    ("INNER", JoinOperator::Inner),
    ("CROSS", JoinOperator::CrossJoin),
    ("LEFT SEMI", JoinOperator::LeftSemi),
    ("SEMI", JoinOperator::LeftSemi),
    ("LEFT ANTI", JoinOperator::LeftAnti),
    ("ANTI", JoinOperator::LeftAnti),
    ("LEFT OUTER", JoinOperator::LeftOuter),
    ("LEFT", JoinOperator::LeftOuter),
    ("RIGHT OUTER", JoinOperator::RightOuter),
    ("RIGHT", JoinOperator::RightOuter),
    ("FULL OUTER", JoinOperator::FullOuter),
    ("FULL", JoinOperator::FullOuter),
];

impl Parser<'_, '_> {
    /// One item of a FROM list. As in Spark, PIVOT and UNPIVOT apply to all that was joined before them.
    pub(super) fn joined_tables(&mut self) -> Result<TableWithJoins> {
        let mut tables = TableWithJoins { relation: self.table_factor()?, joins: Vec::new() };
        loop {
            // Each table is a level of the plan, though not of this tree.
            self.grow(1)?;
            if self.at_any(&["PIVOT", "UNPIVOT"]) {
                tables = TableWithJoins { relation: self.pivot(as_factor(tables, None))?, joins: Vec::new() };
            } else if let Some(join) = self.join()? {
                tables.joins.push(join);
            } else {
                return Ok(tables);
            }
        }
    }

    /// The tables after a change's FROM or USING, as one item.
    pub(in crate::parser) fn further_tables(&mut self) -> Result<TableFactor> {
        let mut tables = self.joined_tables()?;
        while self.eat(",") {
            let relation = as_factor(self.joined_tables()?, None);
            tables.joins.push(Join {
                relation,
                global: false,
                join_operator: JoinOperator::CrossJoin(JoinConstraint::None),
            });
        }
        Ok(as_factor(tables, None))
    }

    fn join(&mut self) -> Result<Option<Join>> {
        let is_natural = self.eat("NATURAL");
        let kind = self.choose(JOIN_KINDS);
        if !is_natural && kind.is_none() && !self.at("JOIN") {
            return Ok(None);
        }
        self.expect("JOIN")?;
        let relation = self.table_factor()?;
        let constraint = if is_natural {
            JoinConstraint::Natural
        } else if self.eat("ON") {
            JoinConstraint::On(self.expr()?)
        } else if self.eat("USING") {
            JoinConstraint::Using(self.list_in_parens(|parser| Ok(ObjectName::from(vec![parser.ident()?])))?)
        } else {
            JoinConstraint::None
        };
        Ok(Some(Join { relation, global: false, join_operator: kind.unwrap_or(JoinOperator::Inner)(constraint) }))
    }
}

/// Joined tables as one item. Brackets around a lone table add nothing.
pub(super) fn as_factor(tables: TableWithJoins, alias: Option<TableAlias>) -> TableFactor {
    if tables.joins.is_empty() && alias.is_none() {
        return tables.relation;
    }
    TableFactor::NestedJoin { table_with_joins: Box::new(tables), alias }
}
