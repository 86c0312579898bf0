//! OPTIMIZE, VACUUM, RESTORE, REORG and CONVERT TO DELTA.

use crate::ast::{ConvertToDelta, Optimize, Statement, Vacuum};
use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn optimize(&mut self) -> Result<Statement> {
        let table = self.name_or_path()?;
        let full = self.eat("FULL");
        let condition = self.clause("WHERE", Self::expr)?;
        let zorder_by = self.clause("ZORDER BY", |parser| parser.loose_list(Self::column_name))?.unwrap_or_default();
        Ok(Statement::Optimize(Box::new(Optimize { table, full, condition, zorder_by })))
    }

    pub(super) fn vacuum(&mut self) -> Result<Statement> {
        let has_postgres_option = self.at_any(&["ANALYZE", "FULL", "FREEZE", "VERBOSE"]) && self.is_word(1);
        if has_postgres_option || self.at("(") {
            return Err(self.unsupported("VACUUM with PostgreSQL's options"));
        }
        let table = self.name_or_path()?;
        let (mut lite, mut retain, mut dry_run) = (None, None, None);
        loop {
            if let Some(choice) = self.choose(&[("LITE", true), ("FULL", false)]) {
                self.once(&mut lite, "FULL or LITE", |_| Ok(choice))?;
            } else if self.eat("RETAIN") {
                self.once(&mut retain, "RETAIN", Self::duration)?;
            } else if self.eat("DRY RUN") {
                self.once(&mut dry_run, "DRY RUN", |_| Ok(()))?;
            } else {
                self.refuse("VACUUM ...", &["USING INVENTORY"])?;
                return Ok(Statement::Vacuum(Vacuum {
                    table,
                    lite: lite == Some(true),
                    retain,
                    dry_run: dry_run.is_some(),
                }));
            }
        }
    }

    pub(super) fn restore(&mut self) -> Result<Statement> {
        self.eat_before_name("TABLE");
        let table = self.name_or_path()?;
        self.eat("TO");
        let to = self.table_version()?.ok_or_else(|| self.expected("VERSION AS OF or TIMESTAMP AS OF"))?;
        Ok(Statement::Restore { table, to })
    }

    pub(super) fn reorg(&mut self) -> Result<Statement> {
        self.eat_before_name("TABLE");
        let table = self.name_or_path()?;
        let condition = self.clause("WHERE", Self::expr)?.map(Box::new);
        self.expect("APPLY (")?;
        self.refuse("REORG ... APPLY", &["UPGRADE UNIFORM", "CHECKPOINT"])?;
        self.expect("PURGE )")?;
        Ok(Statement::Reorg { table, condition })
    }

    pub(super) fn convert_to_delta(&mut self) -> Result<Statement> {
        self.expect("TO DELTA")?;
        let table = self.name()?;
        let collect_statistics = !self.eat("NO STATISTICS");
        let column = |parser: &mut Self| parser.simple_name().and_then(|name| parser.plain_column(name));
        let partitioned_by = self.clause("PARTITIONED BY", |parser| parser.list_in_parens(column))?.unwrap_or_default();
        Ok(Statement::ConvertToDelta(ConvertToDelta { table, collect_statistics, partitioned_by }))
    }
}
