//! Operators, literals and types.

use std::ops::ControlFlow;

use tarn_sql::sqlparser::ast::{DataType, Expr, visit_expressions_mut};
use tarn_sql::{Syntax, field_comment, field_is_not_null, parse_data_type, parse_expr, parse_schema};

use crate::{bind, postgres};

/// An expression with brackets around every binary operation.
#[track_caller]
fn shape(text: &str, syntax: &Syntax) -> String {
    let mut expr = parse_expr(text, syntax).unwrap_or_else(|error| panic!("{text}: {error}")).ast;
    let _ = visit_expressions_mut(&mut expr, |expr| {
        if matches!(expr, Expr::BinaryOp { .. } | Expr::IsDistinctFrom(..) | Expr::IsNull(_)) {
            *expr = Expr::Nested(Box::new(expr.clone()));
        }
        ControlFlow::<()>::Continue(())
    });
    expr.to_string()
}

#[track_caller]
fn check(syntax: &Syntax, cases: &[(&str, &str)]) {
    for (text, expected) in cases {
        assert_eq!(shape(text, syntax), *expected, "{text}");
    }
}

#[test]
fn operators_bind_as_in_spark() {
    check(
        &Syntax::default(),
        &[
            ("a DIV 2 + 1", "((a DIV 2) + 1)"),
            ("a || b + c * d", "((a || b) + (c * d))"),
            ("a | b ^ c & d << 1 >>> 2 >> 3", "(a | (b ^ (c & (((d << 1) >>> 2) >> 3))))"),
            ("a IS DISTINCT FROM b AND c", "((a IS DISTINCT FROM b) AND c)"),
            ("a == b IS NULL", "((a = b) IS NULL)"),
            ("!a <=> b OR c AND d AND e", "(NOT (a <=> b) OR ((c AND d) AND e))"),
            ("a NOT BETWEEN 1 AND 2 AND b NOT RLIKE 'x'", "(a NOT BETWEEN 1 AND 2 AND b NOT RLIKE 'x')"),
            ("-a::int * 2", "(-a::INT * 2)"),
            ("a NOT ILIKE ALL ('x', 'y')", "a !~~* ALL(ARRAY['x', 'y'])"),
        ],
    );
}

#[test]
fn operators_bind_as_in_postgres() {
    check(
        &postgres(),
        &[
            ("a || b + c ^ 2", "(a || (b + (c ^ 2)))"),
            ("doc -> 'a' ->> 'b' = 'c'", "(((doc -> 'a') ->> 'b') = 'c')"),
            ("doc ?| b AND doc ? 'k'", "((doc ?| b) AND (doc ? 'k'))"),
            ("a OPERATOR(pg_catalog.~) 'x' COLLATE pg_catalog.default", "(a ~ 'x' COLLATE pg_catalog.default)"),
            ("a = ANY ('{1}'::pg_catalog.int4[])", "a = ANY('{1}'::INT4[])"),
            ("(ARRAY[[1], [2]])[i:j][:2]", "(ARRAY[[1], [2]])[i:j][:2]"),
        ],
    );
}

#[test]
fn sparks_own_forms_are_read() {
    check(
        &Syntax::default(),
        &[
            ("doc :user :langs[1].x::int = 1", "(doc:user.langs[1].x::INT = 1)"),
            ("a?::int", "TRY_CAST(a AS INT)"),
            ("aggregate(a, 0, (s, x) -> s + x, s -> s)", "aggregate(a, 0, (s, x) -> (s + x), s -> s)"),
            ("struct(a AS x, b y, *)", "STRUCT(a AS x, b AS y, *)"),
            ("exists(a, x -> x) AND NOT exists (SELECT 1)", "(exists(a, x -> x) AND NOT EXISTS (SELECT 1))"),
            (
                "f(NOT value, CASE value WHEN 1 THEN 2 END, k => 1)",
                "f(NOT value, CASE value WHEN 1 THEN 2 END, k => 1)",
            ),
            ("trim(LEADING FROM a) || trim('x', a)", "(TRIM(LEADING a) || trim('x', a))"),
            ("position('@' IN a) + position('@', a)", "(POSITION('@' IN a) + position('@', a))"),
            ("count(*) FILTER (WHERE a) OVER (ORDER BY b)", "count(*) FILTER (WHERE a) OVER (ORDER BY b)"),
            ("((SELECT 1) + 1)", "(((SELECT 1) + 1))"),
            ("SELECT 1", "(SELECT 1)"),
        ],
    );
}

#[test]
fn intervals_and_typed_strings_are_literals() {
    check(
        &Syntax::default(),
        &[
            ("INTERVAL -1 days + 1", "(INTERVAL '-1' DAY + 1)"),
            ("INTERVAL -'-1-2' YEAR TO MONTH", "INTERVAL '1-2' YEAR TO MONTH"),
            ("INTERVAL '1 day'", "INTERVAL '1 day'"),
            ("INTERVAL 1 WEEK '2' HOURS -3 SECOND", "INTERVAL '1 WEEK 2 HOUR -3 SECOND'"),
            ("INTERVAL '90' DAY (3)", "INTERVAL '90' DAY"),
            ("interval - 1", "(interval - 1)"),
            (r#"DATE"2024-01-31""#, "DATE '2024-01-31'"),
            ("TIMESTAMP_NTZ'2024'", "TIMESTAMP_NTZ '2024'"),
            ("TIMESTAMP_LTZ '2024'", "TIMESTAMP WITH TIME ZONE '2024'"),
            ("timestamp(1)", "timestamp(1)"),
        ],
    );
}

#[test]
fn types_nest() {
    for (text, expected) in [
        ("array<map<long, array<short>>>", "ARRAY<Map(BIGINT, ARRAY<SMALLINT>)>"),
        ("STRUCT<a: BYTE, `b c` VARIANT, d STRUCT<>>", "STRUCT<a TINYINT, `b c` VARIANT, d STRUCT>"),
        ("interval day to second", "INTERVAL DAY TO SECOND"),
        ("numeric(10, 2)[]", "NUMERIC(10,2)[]"),
    ] {
        assert_eq!(parse_data_type(text, &Syntax::default()).unwrap().to_string(), expected);
    }
    bind!(
        DataType::Struct(fields, _) = parse_schema("a: INT NOT NULL COMMENT 'c', b INT", &Syntax::default()).unwrap()
    );
    let options: Vec<_> = fields.iter().map(|field| (field_is_not_null(field), field_comment(field))).collect();
    assert_eq!(options, [(true, Some("c")), (false, None)]);
}
