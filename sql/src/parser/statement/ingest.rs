//! COPY INTO, INSERT OVERWRITE DIRECTORY, LIST and CREATE VOLUME.

use std::collections::BTreeMap;

use sqlparser::ast::{Ident, ObjectName, Query, SetExpr, With};

use crate::ast::{
    COPIED_FILES, CopyInto, CreateVolume, Export, Show, Source, Statement, Validate, add_source_defaults,
};
use crate::error::Result;
use crate::parser::Parser;
use crate::parser::query::{named, query_of, select_all};
use crate::{ParseError, Syntax, quote_identifier, quote_string};

impl Parser<'_, '_> {
    pub(super) fn copy_into(&mut self) -> Result<Statement> {
        let table = self.name_or_path()?;
        let columns = match self.eat("BY POSITION") {
            true => Some(Vec::new()),
            false => self.at("(").then(|| self.list_in_parens(Self::simple_name)).transpose()?,
        };
        self.expect("FROM")?;
        let (path, select) = match self.at("(") {
            true => self.in_parens(Self::select_from_files).map(|(path, select)| (path, Some(select)))?,
            false => (self.source_path()?, None),
        };
        let (mut format, mut validate, mut files, mut pattern) = (None, None, None, None);
        let (mut format_options, mut copy_options) = (None, None);
        let position = self.position();
        loop {
            if self.eat("FILEFORMAT") {
                self.eat("=");
                self.once(&mut format, "FILEFORMAT", Self::file_format)?;
            } else if self.eat("VALIDATE") {
                self.once(&mut validate, "VALIDATE", Self::validated_rows)?;
            } else if self.eat_any(&["FILES =", "FILES"]) {
                self.once(&mut files, "FILES", |parser| parser.list_in_parens(Self::string))?;
            } else if self.eat_any(&["PATTERN =", "PATTERN"]) {
                self.once(&mut pattern, "PATTERN", Self::string)?;
            } else if self.eat("FORMAT_OPTIONS") {
                self.once(&mut format_options, "FORMAT_OPTIONS", Self::properties)?;
            } else if self.eat("COPY_OPTIONS") {
                self.once(&mut copy_options, "COPY_OPTIONS", Self::properties)?;
            } else {
                break;
            }
        }
        let format = format.ok_or_else(|| self.expected("FILEFORMAT"))?;
        if files.is_some() && pattern.is_some() {
            return Err(ParseError::syntax("FILES and PATTERN cannot be used together", position));
        }
        let (format_options, copy_options) = (format_options.unwrap_or_default(), copy_options.unwrap_or_default());
        let copy =
            CopyInto { table, columns, path, select, format, validate, files, pattern, format_options, copy_options };
        Ok(Statement::CopyInto(Box::new(copy)))
    }

    fn select_from_files(&mut self) -> Result<(String, Box<Query>)> {
        self.expect("SELECT")?;
        self.refuse("COPY INTO ... SELECT", &["DISTINCT"])?;
        let projection = self.list(Self::select_item)?;
        self.expect("FROM")?;
        let (path, selection) = (self.source_path()?, self.clause("WHERE", Self::expr)?);
        let mut rows = select_all(named(ObjectName::from(vec![Ident::with_quote('`', COPIED_FILES)])));
        if let SetExpr::Select(select) = rows.as_mut() {
            (select.projection, select.selection) = (projection, selection);
        }
        Ok((path, query_of(rows)))
    }

    fn source_path(&mut self) -> Result<String> {
        let path = self.url()?;
        if self.at("WITH (") {
            let hint = "Bind a STORAGE CREDENTIAL to an EXTERNAL LOCATION that holds the path.";
            return Err(self.unsupported("WITH (CREDENTIAL or ENCRYPTION ...) after a path").with_hint(hint));
        }
        Ok(path)
    }

    fn file_format(&mut self) -> Result<String> {
        Ok(if self.is_string(0) { self.string()? } else { self.ident()?.value }.to_lowercase())
    }

    fn validated_rows(&mut self) -> Result<Validate> {
        if !self.is_ahead(1, "ROWS") {
            self.eat("ALL");
            return Ok(Validate::All);
        }
        let rows = self.number("a number of rows")?;
        self.expect("ROWS").map(|()| Validate::Rows(rows))
    }

    pub(super) fn export(&mut self, with: Option<With>) -> Result<Statement> {
        let path = self.is_string(0).then(|| self.string()).transpose()?;
        let format = if self.eat("STORED AS PARQUET") {
            "parquet".to_owned()
        } else {
            self.expect("USING").and_then(|()| self.file_format())?
        };
        let options = self.clause("OPTIONS", Self::properties)?.unwrap_or_default();
        let mut query = self.query()?;
        if with.is_some() {
            query = query_of(Box::new(SetExpr::Query(query)));
            query.with = with;
        }
        Ok(Statement::Export(Box::new(Export { path, format, options, query })))
    }

    /// A temporary view's `[(columns)] USING format OPTIONS (path '...', ...)`, as the query that reads the same.
    pub(super) fn query_on_files(&mut self) -> Result<Source<Box<Query>>> {
        let columns = self.at("(").then(|| self.in_parens(|parser| parser.source(Self::fields))).transpose()?;
        self.expect("USING")?;
        let format = self.file_format()?;
        self.expect("OPTIONS")?;
        let position = self.position();
        let mut options: BTreeMap<_, _> = self.properties()?.into_iter().map(|(k, v)| (k.to_lowercase(), v)).collect();
        let path = options.remove("path").ok_or_else(|| ParseError::syntax("the option path is missing", position))?;
        options.extend(columns.map(|columns| ("schema".to_owned(), columns.text)));
        add_source_defaults(&format, &mut options);
        options.insert("format".to_owned(), format);
        // An escape string reads the same under every setting that the view may be stored with.
        let quoted = |text: &str| format!("E{}", quote_string(text, &Syntax::default()));
        let named = options.iter().map(|(key, value)| format!("{} => {}", quote_identifier(key), quoted(value)));
        let arguments: Vec<_> = std::iter::once(quoted(&path)).chain(named).collect();
        let text = format!("SELECT * FROM read_files({})", arguments.join(", "));
        Ok(Source { ast: crate::parse_query(&text, &Syntax::default())?.ast, text, offset: 0 })
    }

    pub(super) fn list_files(&mut self) -> Result<Statement> {
        Ok(Statement::Show(Show::Files { path: self.source_path()?, limit: self.row_limit()? }))
    }

    pub(super) fn create_volume(&mut self, is_external: bool) -> Result<Statement> {
        let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.name()?);
        let (mut location, mut comment) = (None, None);
        loop {
            if self.eat("LOCATION") {
                self.once(&mut location, "LOCATION", Self::string)?;
            } else if self.eat("COMMENT") {
                self.once(&mut comment, "COMMENT", Self::string)?;
            } else if is_external != location.is_some() {
                let message = "a volume has a LOCATION if and only if it is EXTERNAL";
                return Err(ParseError::syntax(message, name.position));
            } else {
                return Ok(Statement::CreateVolume(CreateVolume { name, if_not_exists, location, comment }));
            }
        }
    }
}
