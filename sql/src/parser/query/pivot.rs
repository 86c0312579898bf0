//! PIVOT and UNPIVOT.

use sqlparser::ast::{Expr, ExprWithAlias, NullInclusion, PivotValueSource, TableFactor};

use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    /// `PIVOT (aggregates FOR columns IN (values)) [alias]`, or an UNPIVOT.
    pub(super) fn pivot(&mut self, table: TableFactor) -> Result<TableFactor> {
        if self.eat("UNPIVOT") {
            return self.unpivot(table);
        }
        self.expect("PIVOT (")?;
        let aggregate_functions = self.list(Self::aliased_expr)?;
        self.expect("FOR")?;
        let value_column = self.loose_list(|parser| parser.ident().map(Expr::Identifier))?;
        self.expect("IN")?;
        let values = self.list_in_parens(Self::aliased_expr)?;
        self.expect(")")?;
        Ok(TableFactor::Pivot {
            table: Box::new(table),
            aggregate_functions,
            value_column,
            value_source: PivotValueSource::List(values),
            default_on_null: None,
            alias: self.table_alias()?,
        })
    }

    /// `[INCLUDE | EXCLUDE NULLS] (values FOR name IN (columns)) [alias]`
    fn unpivot(&mut self, table: TableFactor) -> Result<TableFactor> {
        let null_inclusion = self
            .choose(&[("INCLUDE NULLS", NullInclusion::IncludeNulls), ("EXCLUDE NULLS", NullInclusion::ExcludeNulls)]);
        self.expect("(")?;
        let value = self.expr()?;
        self.expect("FOR")?;
        let name = self.ident()?;
        self.expect("IN")?;
        let columns = self.list_in_parens(Self::aliased_expr)?;
        self.expect(")")?;
        let alias = self.table_alias()?;
        Ok(TableFactor::Unpivot { table: Box::new(table), value, name, columns, null_inclusion, alias })
    }

    fn aliased_expr(&mut self) -> Result<ExprWithAlias> {
        Ok(ExprWithAlias { expr: self.expr()?, alias: self.alias()? })
    }
}
