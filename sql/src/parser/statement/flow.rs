//! What feeds a streaming table: append flows, MERGE, and APPLY CHANGES, which is also spelt AUTO CDC.

use sqlparser::ast::Expr;

use crate::ParseError;
use crate::ast::{ApplyChanges, ColumnChoice, CreateFlow, FlowInput, Name, Statement};
use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn create_flow(&mut self) -> Result<Statement> {
        let (name, comment) = (Some(self.name()?), self.clause("COMMENT", Self::string)?);
        self.expect("AS")?;
        let flow = if self.eat_any(&["APPLY CHANGES", "AUTO CDC"]) {
            self.changes_into()?
        } else if self.eat("INSERT") {
            let (once, target) = self.flow_target()?;
            self.expect("BY NAME")?;
            self.refuse("a flow with", &["REPLACE USING", "REPLACE WHERE"])?;
            CreateFlow { name: None, comment: None, target, once, input: FlowInput::Query(self.query()?) }
        } else if self.eat("MERGE") {
            let merge = self.merge(None)?;
            CreateFlow {
                name: None,
                comment: None,
                target: merge.target.name.clone(),
                once: false,
                input: FlowInput::Merge(merge),
            }
        } else {
            return Err(self.expected("INSERT INTO, MERGE INTO, AUTO CDC INTO or APPLY CHANGES INTO"));
        };
        Ok(Statement::CreateFlow(Box::new(CreateFlow { name, comment, ..flow })))
    }

    /// After `APPLY CHANGES` or `AUTO CDC`.
    pub(super) fn changes_into(&mut self) -> Result<CreateFlow> {
        let (once, target) = self.flow_target()?;
        Ok(CreateFlow { name: None, comment: None, target, once, input: self.changes()? })
    }

    /// What follows FLOW in a streaming table's own statement.
    pub(super) fn own_flow(&mut self) -> Result<FlowInput> {
        if self.eat_any(&["AUTO CDC", "APPLY CHANGES"]) {
            return self.changes();
        }
        if self.eat("MERGE") {
            return self.merge(None).map(FlowInput::Merge);
        }
        self.expect("INSERT BY NAME")?;
        self.query().map(FlowInput::Query)
    }

    fn flow_target(&mut self) -> Result<(bool, Name)> {
        let once_before = self.eat("ONCE");
        self.expect("INTO")?;
        let once_after = !self.is_any_ahead(1, &["BY", "FROM"]) && self.eat_before_name("ONCE");
        Ok((once_before || once_after, self.name()?))
    }

    fn changes(&mut self) -> Result<FlowInput> {
        self.expect("FROM")?;
        self.refuse("changes from a", &["SNAPSHOT ("])?;
        let (source, position) = (self.table_factor()?, self.position());
        self.expect("KEYS")?;
        let keys = self.list_in_parens(Self::simple_name)?;
        let (mut filter, mut ignore_nulls, mut delete_when, mut truncate_when) = (None, None, None, None);
        let (mut sequence, mut columns, mut keeps_history, mut tracked) = (None, None, None, None);
        loop {
            if self.eat("WHERE") {
                self.once(&mut filter, "WHERE", Self::expr)?;
            } else if self.eat("IGNORE NULL UPDATES") {
                let all = ColumnChoice::Except(Vec::new());
                let rule = |parser: &mut Self| Ok(parser.clause("ON", Self::column_choice)?.unwrap_or(all));
                self.once(&mut ignore_nulls, "IGNORE NULL UPDATES", rule)?;
            } else if self.eat("APPLY AS DELETE WHEN") {
                self.once(&mut delete_when, "APPLY AS DELETE", Self::expr)?;
            } else if self.eat("APPLY AS TRUNCATE WHEN") {
                self.once(&mut truncate_when, "APPLY AS TRUNCATE", Self::expr)?;
            } else if self.eat("SEQUENCE BY") {
                self.once(&mut sequence, "SEQUENCE BY", Self::sequence)?;
            } else if self.eat("COLUMNS") {
                self.refuse("COLUMNS", &["TO UPDATE"])?;
                self.once(&mut columns, "COLUMNS", Self::column_choice)?;
            } else if self.eat("STORED AS SCD TYPE") {
                let types = [("1", false), ("2", true)];
                let rule = |parser: &mut Self| parser.choose(&types).ok_or_else(|| parser.expected("1 or 2"));
                self.once(&mut keeps_history, "STORED AS", rule)?;
            } else if self.eat("TRACK HISTORY ON") {
                self.once(&mut tracked, "TRACK HISTORY", Self::column_choice)?;
            } else {
                break;
            }
        }
        let sequence = sequence.ok_or_else(|| self.expected("SEQUENCE BY"))?;
        let history = match (keeps_history, tracked) {
            (Some(true), _) if truncate_when.is_some() => {
                return Err(ParseError::unsupported("APPLY AS TRUNCATE with SCD type 2", position));
            }
            (Some(true), tracked) => Some(tracked.unwrap_or(ColumnChoice::Except(Vec::new()))),
            (_, None) => None,
            (_, Some(_)) => return Err(ParseError::syntax("TRACK HISTORY needs STORED AS SCD TYPE 2", position)),
        };
        let columns = columns.unwrap_or(ColumnChoice::Except(Vec::new()));
        let changes =
            ApplyChanges { source, keys, filter, ignore_nulls, delete_when, truncate_when, sequence, columns, history };
        Ok(FlowInput::Changes(Box::new(changes)))
    }

    fn sequence(&mut self) -> Result<Expr> {
        let sequence = self.expr()?;
        if self.at(",") {
            return Err(self.expected("one value").with_hint("Write SEQUENCE BY struct(a, b)."));
        }
        Ok(sequence)
    }

    fn column_choice(&mut self) -> Result<ColumnChoice> {
        if !self.eat("*") {
            return self.loose_list(Self::simple_name).map(ColumnChoice::Only);
        }
        let except = self.clause("EXCEPT", |parser| parser.list_in_parens(Self::simple_name))?;
        Ok(ColumnChoice::Except(except.unwrap_or_default()))
    }
}
