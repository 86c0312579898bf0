//! CREATE POLICY and DROP POLICY: a filter or mask for every table whose tags match.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use tarn_catalog::{Change, ColumnMatch, Kind, Namespace, Object, Policy, PolicyEffect, Returns, TagCondition};
use tarn_sql::ast::{CreateMode, CreatePolicy, Name, PolicyArgument, PolicyKind, Securable};
use tarn_sql::sqlparser::ast::{self, BinaryOperator, Expr, UnaryOperator};

use super::Cx;
use super::masks::{constant, not_boolean, policy_function};
use super::names::{already_exists, if_exists, securable};
use super::show_create::literal;
use crate::error::Result;
use crate::plan::{Frame, stored_type};
use crate::{bail, err};

pub fn create(cx: &mut Cx, create: &CreatePolicy) -> Result<()> {
    let holder = securable(&cx.frame, create.on.kind, &create.on.name)?;
    cx.frame.access().require_manage(&holder)?;
    let function = policy_function(cx, &create.call.function)?;
    let is_filter = matches!(create.kind, PolicyKind::RowFilter);
    check_signature(&function, create.call.arguments.len() + usize::from(!is_filter), is_filter)?;
    let principals = |names: &[Name]| {
        names.iter().map(|name| Ok(cx.catalog.principal_named(name.last())?.id)).collect::<Result<Vec<_>>>()
    };
    let argument = |argument: &PolicyArgument| match argument {
        PolicyArgument::Column(alias) => Ok(tarn_catalog::PolicyArgument::Alias(alias.last().to_owned())),
        PolicyArgument::Constant(source) => constant(cx, source).map(tarn_catalog::PolicyArgument::Constant),
    };
    let matched = create.match_columns.iter().map(|matched| {
        Ok(ColumnMatch { condition: tag_condition(&matched.condition.ast)?, alias: matched.alias.clone() })
    });
    let kind = Kind::Policy(Policy {
        effect: match &create.kind {
            PolicyKind::RowFilter => PolicyEffect::RowFilter,
            PolicyKind::ColumnMask { on_column } => PolicyEffect::ColumnMask { on_column: on_column.last().to_owned() },
        },
        function: function.id,
        to: principals(&create.to)?,
        except: principals(&create.except)?,
        when: create.when.as_ref().map(|when| tag_condition(&when.ast)).transpose()?,
        match_columns: matched.collect::<Result<_>>()?,
        using: create.call.arguments.iter().map(argument).collect::<Result<_>>()?,
    });
    match cx.catalog.child(holder.id, Namespace::Policy, create.name.last()).cloned() {
        Some(existing) if create.mode == CreateMode::OrReplace => {
            cx.change(Change::Redefine { id: existing.id, kind: Box::new(kind) })?;
            cx.change(Change::SetComment { id: existing.id, comment: create.comment.clone() })
        }
        Some(existing) => already_exists(cx, create.mode == CreateMode::IfNotExists, &existing),
        None => cx.change(Change::Create(Box::new(Object {
            comment: create.comment.clone(),
            ..cx.new_object(holder.id, create.name.last(), kind)
        }))),
    }
}

/// The columns' types are not known until the policy meets a table, but the number of arguments is.
fn check_signature(object: &Object, arguments: usize, is_filter: bool) -> Result<()> {
    let Some(tarn_catalog::Function { parameters, returns: Returns::Scalar(returns), .. }) = object.as_function()
    else {
        bail!(WrongObjectType, "{} is not a scalar function", object.name);
    };
    if !(parameters.iter().filter(|parameter| parameter.default.is_none()).count()..=parameters.len())
        .contains(&arguments)
    {
        bail!(
            UndefinedFunction,
            "function {} takes {} argument(s), and the policy gives it {arguments}",
            object.name,
            parameters.len()
        );
    }
    if is_filter && stored_type(returns)? != DataType::Boolean { Err(not_boolean()) } else { Ok(()) }
}

fn tag_condition(expr: &Expr) -> Result<TagCondition> {
    let invalid = || {
        err!(
            SyntaxError,
            "a policy's condition is made of has_tag('key'), has_tag_value('key', 'value'), AND, OR and NOT"
        )
    };
    Ok(match expr {
        Expr::Nested(inner) => tag_condition(inner)?,
        Expr::UnaryOp { op: UnaryOperator::Not, expr } => TagCondition::Not(Box::new(tag_condition(expr)?)),
        Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
            TagCondition::And(vec![tag_condition(left)?, tag_condition(right)?])
        }
        Expr::BinaryOp { left, op: BinaryOperator::Or, right } => {
            TagCondition::Or(vec![tag_condition(left)?, tag_condition(right)?])
        }
        Expr::Function(ast::Function { name, args: ast::FunctionArguments::List(list), .. }) => {
            let text = |argument: &ast::FunctionArg| match argument {
                ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(Expr::Value(value))) => {
                    value.value.clone().into_string()
                }
                ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(Expr::Identifier(word)))
                    if word.quote_style == Some('"') =>
                {
                    Some(word.value.clone())
                }
                _ => None,
            };
            let arguments = list.args.iter().map(text).collect::<Option<Vec<_>>>().ok_or_else(invalid)?;
            match (name.to_string().to_lowercase().replace('_', "").as_str(), arguments.as_slice()) {
                ("hastag", [key]) => TagCondition::HasTag(key.clone()),
                ("hastagvalue", [key, value]) => TagCondition::HasTagValue(key.clone(), value.clone()),
                _ => return Err(invalid()),
            }
        }
        _ => return Err(invalid()),
    })
}

pub fn find(frame: &Frame, name: &Name, on: &Securable) -> Result<Arc<Object>> {
    let holder = securable(frame, on.kind, &on.name)?;
    frame.access().require_manage(&holder)?;
    frame
        .env
        .catalog
        .child(holder.id, Namespace::Policy, name.last())
        .cloned()
        .ok_or_else(|| err!(UndefinedObject, "policy {name} does not exist"))
}

pub fn drop_policy(cx: &mut Cx, name: &Name, on: &Securable, said_if_exists: bool) -> Result<()> {
    let found = if_exists(cx, said_if_exists, find(&cx.frame, name, on))?;
    found.iter().try_for_each(|policy| {
        cx.change(Change::Drop { id: policy.id, cascade: false, at: tarn_catalog::Timestamp::now() })
    })
}

/// A condition as SQL.
pub fn condition_text(condition: &TagCondition) -> String {
    let joined =
        |all: &[TagCondition], word| format!("({})", all.iter().map(condition_text).collect::<Vec<_>>().join(word));
    match condition {
        TagCondition::HasTag(key) => format!("has_tag({})", literal(key)),
        TagCondition::HasTagValue(key, value) => format!("has_tag_value({}, {})", literal(key), literal(value)),
        TagCondition::Not(inner) => format!("NOT {}", condition_text(inner)),
        TagCondition::And(all) => joined(all, " AND "),
        TagCondition::Or(any) => joined(any, " OR "),
    }
}
