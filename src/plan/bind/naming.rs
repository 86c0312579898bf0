//! What Spark calls a result column that has no alias.

use tarn_sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArguments};

use super::Scope;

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
