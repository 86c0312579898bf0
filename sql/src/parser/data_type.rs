//! Types. sqlparser reads the scalar ones; the nested ones are read here, where their depth is bounded.

use sqlparser::ast::{ArrayElemTypeDef, DataType, ExactNumberInfo, StructBracketKind, StructField, TimezoneInfo};
use sqlparser::tokenizer::Token;

use super::Parser;
use super::keywords::{self, NOT_A_COLUMN};
use crate::error::Result;
use crate::nodes::field_options;

impl Parser<'_, '_> {
    pub(crate) fn data_type(&mut self) -> Result<DataType> {
        self.nested(|parser| {
            let mut data_type = parser.element_type()?;
            while parser.at("[ ]") || (parser.is_postgres() && parser.at("[") && parser.is_ahead(2, "]")) {
                parser.advance();
                let size = (!parser.at("]")).then(|| parser.number("the size of the array")).transpose()?;
                parser.expect("]")?;
                parser.grow(1)?;
                data_type = DataType::Array(ArrayElemTypeDef::SquareBracket(Box::new(data_type), size));
            }
            if parser.at("ARRAY") && !parser.is_ahead(1, "<") {
                parser.advance();
                data_type = DataType::Array(ArrayElemTypeDef::SquareBracket(Box::new(data_type), None));
            }
            Ok(data_type)
        })
    }

    fn element_type(&mut self) -> Result<DataType> {
        self.eat("PG_CATALOG .");
        let data_type = if self.eat("ARRAY") {
            self.expect("<")?;
            DataType::Array(ArrayElemTypeDef::AngleBracket(Box::new(self.data_type()?)))
        } else if self.eat("MAP") {
            self.expect("<")?;
            let key = self.data_type()?;
            self.expect(",")?;
            DataType::Map(Box::new(key), Box::new(self.data_type()?))
        } else if self.eat_any(&["STRUCT <>", "STRUCT < >"]) {
            return Ok(DataType::Struct(Vec::new(), StructBracketKind::AngleBrackets));
        } else if self.eat("STRUCT") {
            self.expect("<")?;
            self.fields()?
        } else {
            return self.scalar_type();
        };
        self.expect(">")?;
        Ok(data_type)
    }

    fn scalar_type(&mut self) -> Result<DataType> {
        let synonyms = [
            ("BYTE", DataType::TinyInt(None)),
            ("SHORT", DataType::SmallInt(None)),
            ("TIMESTAMP_LTZ", DataType::Timestamp(None, TimezoneInfo::WithTimeZone)),
        ];
        if let Some(data_type) = self.choose(&synonyms) {
            return Ok(data_type);
        }
        let is_word = matches!(self.peek(0), Token::Word(_));
        if !is_word || keywords::contains(NOT_A_COLUMN, self.text(0)) || self.at_any(&["TABLE", "NOT", "NULL"]) {
            return Err(self.expected("a type"));
        }
        let data_type = self.delegate(|sql| sql.parse_data_type())?;
        Ok(if self.is_postgres() { as_postgres_means(data_type) } else { data_type })
    }

    /// The fields of a struct, without its brackets.
    pub(crate) fn fields(&mut self) -> Result<DataType> {
        Ok(DataType::Struct(self.list(Self::field)?, StructBracketKind::AngleBrackets))
    }

    fn field(&mut self) -> Result<StructField> {
        let name = self.ident()?;
        self.eat(":");
        let field_type = self.data_type()?;
        let not_null = self.eat("NOT NULL");
        let comment = self.clause("COMMENT", Self::string)?;
        Ok(StructField { field_name: Some(name), field_type, options: field_options(not_null, comment) })
    }
}

/// Respells the names that Spark gives to other types.
fn as_postgres_means(data_type: DataType) -> DataType {
    match data_type {
        DataType::Timestamp(digits, TimezoneInfo::None) => DataType::Timestamp(digits, TimezoneInfo::WithoutTimeZone),
        DataType::Float(ExactNumberInfo::None) => DataType::Float8,
        DataType::Decimal(ExactNumberInfo::None) | DataType::Dec(ExactNumberInfo::None) => {
            DataType::Numeric(ExactNumberInfo::None)
        }
        DataType::Interval { .. } => DataType::Interval { fields: None, precision: None },
        other => other,
    }
}
