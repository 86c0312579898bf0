//! Columns and constraints, as CREATE TABLE and ALTER TABLE define them.

use sqlparser::ast::{DataType, Expr};

use crate::ParseError;
use crate::ast::{Column, ColumnValue, Constraint, ConstraintKind, Name, PolicyArgument, PolicyCall, Source};
use crate::error::Result;
use crate::parser::Parser;
use crate::parser::keywords::{self, BARE_FUNCTIONS};

/// What may follow a key. None asks for it to be enforced.
const KEY_OPTIONS: &[&str] = &[
    "NOT ENFORCED",
    "DEFERRABLE",
    "NOT DEFERRABLE",
    "INITIALLY DEFERRED",
    "INITIALLY IMMEDIATE",
    "RELY",
    "NORELY",
    "ENABLE NOVALIDATE",
    "MATCH FULL",
    "ON UPDATE NO ACTION",
    "ON DELETE NO ACTION",
];

const VALUE_CLAUSE: &str = "DEFAULT or GENERATED";

impl Parser<'_, '_> {
    /// What follows a column's name. Constraints written beside it go to `constraints`.
    pub(super) fn column(&mut self, name: Name, constraints: &mut Vec<Constraint>) -> Result<Column> {
        let data_type = self.data_type()?;
        self.column_of_type(name, data_type, constraints)
    }

    pub(super) fn column_of_type(
        &mut self,
        name: Name,
        data_type: DataType,
        constraints: &mut Vec<Constraint>,
    ) -> Result<Column> {
        let (mut not_null, mut comment, mut value, mut mask) = (None, None, None, None);
        loop {
            if let Some(choice) = self.choose(&[("NOT NULL", true), ("NULL", false)]) {
                self.once(&mut not_null, "NULL or NOT NULL", |_| Ok(choice))?;
            } else if self.eat("COMMENT") {
                self.once(&mut comment, "COMMENT", Self::string)?;
            } else if self.eat("DEFAULT") {
                self.once(&mut value, VALUE_CLAUSE, |parser| parser.source(Self::expr).map(ColumnValue::Default))?;
            } else if self.eat("GENERATED") {
                self.once(&mut value, VALUE_CLAUSE, Self::generated)?;
            } else if self.eat("MASK") {
                self.once(&mut mask, "MASK", Self::function_using_columns)?;
            } else if self.at_any(&["CONSTRAINT", "PRIMARY KEY", "FOREIGN KEY", "REFERENCES", "CHECK"])
                && !self.at_expectation()
            {
                constraints.push(self.constraint(Some(&name))?);
            } else {
                return Ok(Column { name, data_type, not_null: not_null == Some(true), comment, value, mask });
            }
        }
    }

    /// What follows the name of a partition column: `type [NOT NULL] [COMMENT '...']`.
    pub(super) fn plain_column(&mut self, name: Name) -> Result<Column> {
        let (data_type, not_null) = (self.data_type()?, self.eat("NOT NULL"));
        Ok(Column {
            name,
            data_type,
            not_null,
            comment: self.clause("COMMENT", Self::string)?,
            value: None,
            mask: None,
        })
    }

    fn generated(&mut self) -> Result<ColumnValue> {
        let always = self
            .choose(&[("ALWAYS", true), ("BY DEFAULT", false)])
            .ok_or_else(|| self.expected("ALWAYS or BY DEFAULT"))?;
        self.expect("AS")?;
        if always && self.at("(") {
            let expr = self.stored_expr_in_parens()?;
            // PostgreSQL's word for what Delta always does.
            self.eat("STORED");
            return Ok(ColumnValue::Generated(expr));
        }
        self.expect("IDENTITY")?;
        let (mut start, mut step) = (None, None);
        let position = self.position();
        let has_options = self.eat("(");
        while has_options && !self.eat(")") {
            if self.eat("START WITH") {
                self.once(&mut start, "START WITH", |parser| parser.number("a whole number"))?;
            } else if self.eat("INCREMENT BY") {
                self.once(&mut step, "INCREMENT BY", |parser| parser.number("a whole number"))?;
            } else {
                let others = ["MINVALUE", "MAXVALUE", "CACHE", "CYCLE", "NO"];
                return Err(self.refuse_or_expect("IDENTITY with", &others, "START WITH or INCREMENT BY"));
            }
        }
        if step == Some(0) {
            return Err(ParseError::syntax("INCREMENT BY cannot be 0", position));
        }
        Ok(ColumnValue::Identity { always, start: start.unwrap_or(1), step: step.unwrap_or(1) })
    }

    fn stored_expr_in_parens(&mut self) -> Result<Source<Expr>> {
        self.in_parens(|parser| parser.source(Self::expr))
    }

    /// `f [USING COLUMNS (arguments)]`
    pub(super) fn function_using_columns(&mut self) -> Result<PolicyCall> {
        Ok(PolicyCall { function: self.name()?, arguments: self.using_columns()? })
    }

    pub(super) fn using_columns(&mut self) -> Result<Vec<PolicyArgument>> {
        Ok(self.clause("USING COLUMNS", |parser| parser.any_in_parens(Self::policy_argument))?.unwrap_or_default())
    }

    pub(super) fn policy_argument(&mut self) -> Result<PolicyArgument> {
        let is_value = self.at_any(&["NULL", "TRUE", "FALSE"]) || keywords::contains(BARE_FUNCTIONS, self.text(0));
        if self.is_word(0) && !is_value && self.is_any_ahead(1, &[",", ")"]) {
            return self.simple_name().map(PolicyArgument::Column);
        }
        Ok(PolicyArgument::Constant(Box::new(self.source(Self::expr)?)))
    }

    pub(super) fn at_table_constraint(&self) -> bool {
        const KINDS: &[&str] = &["PRIMARY KEY", "FOREIGN KEY", "CHECK (", "UNIQUE (", "EXCLUDE USING", "EXPECT ("];
        self.at_any(KINDS) || (self.at("CONSTRAINT") && self.is_any_ahead(2, KINDS))
    }

    pub(super) fn table_constraint(&mut self) -> Result<Constraint> {
        self.constraint(None)
    }

    /// A constraint, which lists its own columns unless it stands `beside` one.
    fn constraint(&mut self, beside: Option<&Name>) -> Result<Constraint> {
        let name = self.clause("CONSTRAINT", Self::ident)?.map(|name| name.value);
        if self.eat("CHECK") {
            let kind = ConstraintKind::Check(Box::new(self.stored_expr_in_parens()?));
            self.refuse("CHECK ...", &["NOT ENFORCED"])?;
            self.eat("ENFORCED");
            return Ok(Constraint { name, kind, options: Vec::new() });
        }
        let own_columns = |parser: &mut Self| match beside {
            Some(column) => Ok(vec![column.clone()]),
            None => parser.list_in_parens(Self::key_column),
        };
        let kind = if self.eat("PRIMARY KEY") {
            ConstraintKind::PrimaryKey(own_columns(self)?)
        } else if self.eat("FOREIGN KEY") || (beside.is_some() && self.at("REFERENCES")) {
            let columns = own_columns(self)?;
            self.expect("REFERENCES")?;
            let (parent, parent_columns) = (self.name()?, self.optional_list(Self::key_column)?);
            ConstraintKind::ForeignKey { columns, parent, parent_columns }
        } else {
            return Err(self.expected("CHECK, PRIMARY KEY or FOREIGN KEY"));
        };
        let mut options = Vec::new();
        while let Some(option) = KEY_OPTIONS.iter().find(|option| self.eat(option)) {
            options.push((*option).to_owned());
        }
        self.refuse("a key that is", &["ENFORCED"])?;
        Ok(Constraint { name, kind, options })
    }

    fn key_column(&mut self) -> Result<Name> {
        let column = self.simple_name()?;
        self.refuse("", &["TIMESERIES"])?;
        Ok(column)
    }
}
