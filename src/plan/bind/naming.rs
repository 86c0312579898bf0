//! What each dialect calls a result column that has no alias.

use tarn_sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArguments};

use super::{Binder, Scope};

impl Binder {
    pub(super) fn column_name(&self, expr: &ast::Expr, scope: &Scope) -> String {
        if !self.is_postgres() {
            return result_name(expr, scope);
        }
        telling_name(expr, scope).or_else(|| fallback_name(expr)).unwrap_or_else(|| "?column?".to_owned())
    }
}

/// The column or function that PostgreSQL names a result after, through any casts.
fn telling_name(expr: &ast::Expr, scope: &Scope) -> Option<String> {
    use ast::Expr as Sql;
    let name = match expr {
        Sql::Nested(inner) | Sql::Cast { expr: inner, .. } | Sql::Collate { expr: inner, .. } => {
            return telling_name(inner, scope);
        }
        Sql::Case { else_result, .. } => return telling_name(else_result.as_ref()?, scope),
        Sql::CompoundFieldAccess { root, access_chain } => {
            let field = access_chain.iter().rev().find_map(|step| match step {
                ast::AccessExpr::Dot(Sql::Identifier(field)) => Some(field.value.clone()),
                _ => None,
            });
            return field.or_else(|| telling_name(root, scope));
        }
        Sql::Subquery(query) => {
            return match query.body.as_select()?.projection.first()? {
                ast::SelectItem::ExprWithAlias { alias, .. } => Some(alias.value.clone()),
                ast::SelectItem::UnnamedExpr(inner) => telling_name(inner, scope).or_else(|| fallback_name(inner)),
                _ => None,
            };
        }
        Sql::Function(function) if function.name.to_string().eq_ignore_ascii_case("trim") => "btrim",
        Sql::Function(function) => return Some(function.name.0.last()?.as_ident()?.value.to_lowercase()),
        Sql::Trim { trim_where: Some(ast::TrimWhereField::Leading), .. } => "ltrim",
        Sql::Trim { trim_where: Some(ast::TrimWhereField::Trailing), .. } => "rtrim",
        Sql::Trim { .. } => "btrim",
        Sql::Array(_) => "array",
        Sql::AtTimeZone { .. } => "timezone",
        Sql::Exists { negated: false, .. } => "exists",
        Sql::Extract { .. } => "extract",
        Sql::Overlay { .. } => "overlay",
        Sql::Position { .. } => "position",
        Sql::Substring { .. } => "substring",
        Sql::Tuple(_) => "row",
        _ => return own_name(expr, scope),
    };
    Some(name.to_owned())
}

fn fallback_name(expr: &ast::Expr) -> Option<String> {
    use ast::Expr as Sql;
    match expr {
        Sql::Nested(inner) => fallback_name(inner),
        Sql::Cast { data_type, .. } | Sql::TypedString(ast::TypedString { data_type, .. }) => {
            Some(type_name(data_type))
        }
        Sql::Case { .. } => Some("case".to_owned()),
        Sql::Interval(_) => Some("interval".to_owned()),
        _ => None,
    }
}

/// As `pg_type` has it.
fn type_name(data_type: &ast::DataType) -> String {
    use ast::DataType as Name;
    use ast::TimezoneInfo::{Tz, WithTimeZone};
    let name = match data_type {
        Name::Array(ast::ArrayElemTypeDef::SquareBracket(element, _)) => return type_name(element),
        Name::Boolean => "bool",
        Name::SmallInt(_) => "int2",
        Name::Int(_) | Name::Integer(_) => "int4",
        Name::BigInt(_) => "int8",
        Name::Real => "float4",
        Name::DoublePrecision => "float8",
        Name::Decimal(_) | Name::Dec(_) => "numeric",
        Name::Char(_) | Name::Character(_) => "bpchar",
        Name::CharVarying(_) | Name::CharacterVarying(_) => "varchar",
        Name::Timestamp(_, Tz | WithTimeZone) => "timestamptz",
        other => return other.to_string().to_lowercase().replace(['`', '"'], "").split(['(', ' ']).take(1).collect(),
    };
    name.to_owned()
}

/// The name of the column or struct field that an expression only refers to.
pub fn own_name(expr: &ast::Expr, scope: &Scope) -> Option<String> {
    let spelt = |names: &[ast::Ident]| {
        let parts: Vec<_> = names.iter().map(|name| name.value.clone()).collect();
        match scope.find(&parts) {
            Ok(Some((column, []))) => Some(column.name.clone()),
            _ => parts.last().cloned(),
        }
    };
    match expr {
        ast::Expr::Identifier(name) => spelt(std::slice::from_ref(name)),
        ast::Expr::CompoundIdentifier(names) => spelt(names),
        ast::Expr::CompoundFieldAccess { access_chain, .. } => match access_chain.last()? {
            ast::AccessExpr::Dot(ast::Expr::Identifier(field)) => Some(field.value.clone()),
            _ => None,
        },
        ast::Expr::Nested(inner) => own_name(inner, scope),
        _ => None,
    }
}

pub fn result_name(expr: &ast::Expr, scope: &Scope) -> String {
    let through_cast = match expr {
        ast::Expr::Cast { expr, .. } => expr,
        other => other,
    };
    own_name(through_cast, scope).unwrap_or_else(|| pretty(expr))
}

fn pretty(expr: &ast::Expr) -> String {
    match expr {
        ast::Expr::Nested(inner) => pretty(inner),
        ast::Expr::Identifier(name) => name.value.clone(),
        ast::Expr::CompoundIdentifier(names) => names.last().map(|name| name.value.clone()).unwrap_or_default(),
        ast::Expr::Value(value) => value.value.clone().into_string().unwrap_or_else(|| value.to_string()),
        ast::Expr::BinaryOp { left, op, right } => format!("({} {op} {})", pretty(left), pretty(right)),
        ast::Expr::IsNull(inner) => format!("({} IS NULL)", pretty(inner)),
        ast::Expr::IsNotNull(inner) => format!("({} IS NOT NULL)", pretty(inner)),
        ast::Expr::Subquery(_) => "scalarsubquery()".to_owned(),
        ast::Expr::Function(function) if function.over.is_none() && function.filter.is_none() => {
            let name = function.name.to_string().to_lowercase();
            let FunctionArguments::List(list) = &function.args else { return format!("{name}()") };
            let argument = |argument: &FunctionArg| match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => pretty(value),
                FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if name == "count" => "1".to_owned(),
                other => other.to_string(),
            };
            let distinct =
                if list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct) { "DISTINCT " } else { "" };
            format!("{name}({distinct}{})", list.args.iter().map(argument).collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}
