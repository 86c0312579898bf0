//! PostgreSQL's COPY.

use sqlparser::ast::{Expr, ObjectName, SelectItem, SetExpr};

use super::Parser;
use crate::ast::{Copy, CopyDirection, Statement};
use crate::error::Result;
use crate::parser::query::{named, query_of, select_all};

impl Parser<'_, '_> {
    pub(super) fn copy(&mut self) -> Result<Statement> {
        if self.eat("INTO") {
            return self.copy_into();
        }
        let direction = if self.at("(") {
            let query = self.in_parens(Self::query)?;
            self.expect("TO")?;
            CopyDirection::ToClient(query)
        } else {
            let (table, span) = self.spanned(Self::name)?;
            let columns = self.optional_list(Self::simple_name)?;
            let quoted = |part: &String| sqlparser::ast::Ident::with_quote_and_span('`', span, part);
            if self.eat("FROM") {
                CopyDirection::FromClient { table, columns }
            } else {
                self.expect("TO")?;
                let mut rows = select_all(named(ObjectName::from(table.parts.iter().map(quoted).collect::<Vec<_>>())));
                if let (SetExpr::Select(select), false) = (rows.as_mut(), columns.is_empty()) {
                    let listed = columns.iter().map(|column| Expr::Identifier(quoted(&column.parts[0])));
                    select.projection = listed.map(SelectItem::UnnamedExpr).collect();
                }
                CopyDirection::ToClient(query_of(rows))
            }
        };
        if !self.eat_any(&["STDIN", "STDOUT"]) {
            return Err(self
                .unsupported("COPY with a file or a program")
                .with_hint("Use psql's \\copy, or read_files."));
        }
        self.eat("WITH");
        let options =
            if self.at("(") { self.list_in_parens(Self::copy_option)?.concat() } else { self.bare_copy_options()? };
        self.refuse("COPY ...", &["WHERE"])?;
        Ok(Statement::Copy(Box::new(Copy { direction, options })))
    }

    fn copy_option(&mut self) -> Result<Vec<(String, String)>> {
        let name = self.word()?.value.to_lowercase();
        let values = if self.ends_at(0) || self.at(",") {
            vec!["true".to_owned()]
        } else if name.starts_with("force_") {
            self.copy_columns()?
        } else {
            vec![self.setting_item()?]
        };
        Ok(values.into_iter().map(|value| (name.clone(), value)).collect())
    }

    fn copy_columns(&mut self) -> Result<Vec<String>> {
        if self.eat("*") { Ok(vec!["*".to_owned()]) } else { self.loose_list(|parser| Ok(parser.ident()?.value)) }
    }

    /// The older form, without brackets.
    fn bare_copy_options(&mut self) -> Result<Vec<(String, String)>> {
        let mut options = Vec::new();
        loop {
            let forced =
                [("FORCE QUOTE", "force_quote"), ("FORCE NOT NULL", "force_not_null"), ("FORCE NULL", "force_null")];
            if let Some((name, value)) = self.choose(&[
                ("BINARY", ("format", "binary")),
                ("CSV", ("format", "csv")),
                ("HEADER", ("header", "true")),
            ]) {
                options.push((name.to_owned(), value.to_owned()));
            } else if let Some(name) = self.choose(&forced) {
                let columns =
                    if self.at("*") { self.copy_columns()? } else { self.list(|parser| Ok(parser.ident()?.value))? };
                options.extend(columns.into_iter().map(|column| (name.to_owned(), column)));
            } else if self.at_any(&["DELIMITER", "NULL", "QUOTE", "ESCAPE", "ENCODING"]) {
                let name = self.word()?.value.to_lowercase();
                self.eat("AS");
                options.push((name, self.single_string()?));
            } else {
                return Ok(options);
            }
        }
    }
}
